"""Running a graph of tiles on local threads or on a cluster, with progress and cancellation."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask.threaded

from napari_tv.core import threads

# Chosen.
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at ``address``; or None, which stands for local threads."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("A scheduler needs dask.distributed: pip install distributed.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No dask scheduler answers at {address!r}: {error}") from None
    with client:
        yield client


def locally(tasks: Any, keys: Sequence[Any], callback: tuple[Any, ...]) -> Any:
    """The values of ``keys``, from threads that stop when this one is cancelled. ``callback`` is
    one of dask's."""
    stop = threads.cancellation() or threading.Event()
    with ThreadPoolExecutor(
        threads.count(), initializer=threads.cancel_thread_on, initargs=(stop,)
    ) as pool:
        try:
            return dask.threaded.get(tasks, list(keys), pool=pool, callbacks=[callback])
        except BaseException:
            stop.set()
            raise


def _locally(tasks: Any, keys: Sequence[Any], progress: Callable[[int], None]) -> None:
    left = set(keys)

    def finished(key: Any, *_: Any) -> None:
        left.discard(key)
        progress(len(keys) - len(left))
        threads.check_cancelled()

    locally(tasks, keys, (None, None, None, finished, None))


def _remotely(
    tasks: Any, keys: Sequence[Any], progress: Callable[[int], None], client: Any
) -> None:
    left = client.get(tasks, list(keys), sync=False)
    try:
        while left:
            threads.check_cancelled()
            time.sleep(_POLL_SECONDS)
            for future in left:
                if future.status in ("error", "cancelled"):
                    future.result()
            left = [future for future in left if future.status != "finished"]
            progress(len(keys) - len(left))
    finally:
        client.cancel(left)


def compute(tasks: Any, keys: Sequence[Any], client: Any, progress: Callable[[int], None]) -> None:
    """Run the tasks ``keys`` for their effects. ``progress`` hears how many are done."""
    progress(0)
    if keys and client is None:
        _locally(tasks, keys, progress)
    elif keys:
        _remotely(tasks, keys, progress, client)
