"""The one thread pool, and cancellation.

numba's own ``parallel=True`` is not used: under its ``workqueue`` layer two threads that enter
parallel kernels abort the process, and napari runs such kernels on threads of its own. Kernels
are serial and release the GIL, and the caller works through the tasks together with the pool.
"""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np

from napari_tv.core.arrays import Array

T = TypeVar("T")
R = TypeVar("R")

# Tuned for speed, in values of an array.
_LONGEST_TASK = 1 << 22  # A longer one would delay cancelling.
_SHORTEST_TASK = 1 << 15  # A shorter one takes less time than handing it over.
LEAST_SHARED = 1 << 19  # One thread copies, filters or transforms a smaller array faster than two.
_CACHED = 1 << 16  # A few arrays of this size fit a core's cache.
_LEAST_SHARED_ROWS = 8
_LEAST_WORKERS = 8
"""Several runs may use the pool at once, however few the cores."""

_limit: ContextVar[int | None] = ContextVar("limit", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


class Cancelled(Exception):
    """Raised inside a computation whose ``cancel_on`` event was set."""


def count() -> int:
    """Threads that this computation may use: ``NUMBA_NUM_THREADS``, by default all cores."""
    return _limit.get() or int(numba.config.NUMBA_NUM_THREADS)


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def limit(threads: int) -> Iterator[None]:
    """Use this many threads in the block."""
    with _setting(_limit, threads):
        yield


@contextmanager
def cancel_on(event: threading.Event) -> Iterator[None]:
    """Raise ``Cancelled`` in the block, between two tasks, once ``event`` is set."""
    with _setting(_stop, event):
        yield


def cancellation() -> threading.Event | None:
    """The event that cancels this computation."""
    return _stop.get()


def cancel_thread_on(event: threading.Event) -> None:
    """Like ``cancel_on``, for the rest of this thread's life."""
    _stop.set(event)


def check_cancelled() -> None:
    event = _stop.get()
    if event is not None and event.is_set():
        raise Cancelled


class _Pool(ThreadPoolExecutor):
    """A pool whose threads keep off the core of the thread that hands them work.

    Linux, above all in a virtual machine, wakes a thread on the core of the thread that woke it,
    and takes longer than a task lasts to move it to an idle one.
    """

    def __init__(self) -> None:
        self._ids: list[int] = []
        self._cores: set[int] = set()
        self._placed = 0
        linux = sys.platform == "linux"
        self._current_core = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if linux else None
        super().__init__(
            max(os.cpu_count() or 1, _LEAST_WORKERS),
            thread_name_prefix="napari-tv",
            initializer=lambda: self._ids.append(threading.get_native_id()),
        )

    def keep_apart(self) -> None:
        if self._current_core is None:
            return
        cores = os.sched_getaffinity(0) - {self._current_core()}
        if cores and (cores, len(self._ids)) != (self._cores, self._placed):
            self._cores, self._placed = cores, len(self._ids)
            with suppress(OSError):  # A sandbox may forbid it, which costs only speed.
                for thread in self._ids:
                    os.sched_setaffinity(thread, cores)


_pool = cache(_Pool)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run(function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """``[function(task) for task in tasks]`` on all threads. Nested calls stay serial."""
    results: dict[int, R] = {}
    pending = iter(range(len(tasks)))
    helpers = min(count(), len(tasks)) - 1
    event = _stop.get()

    def work() -> None:
        for index in pending:
            check_cancelled()
            results[index] = function(tasks[index])

    def share() -> None:
        with _setting(_limit, 1), _setting(_stop, event):
            work()

    if helpers <= 0:
        work()
    else:
        _pool().keep_apart()
        futures = [_pool().submit(share) for _ in range(helpers)]
        try:
            share()
        finally:
            for _ in pending:  # After an error, leave the helpers nothing to start.
                pass
            errors = [future.exception() for future in futures if not future.cancel()]
        for error in filter(None, errors):
            raise error
    return [results[index] for index in range(len(tasks))]


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of several different tasks."""
    return run(lambda task: task(), tasks)


def strips(rows: int, row_size: int, least_rows: int = 1) -> list[tuple[int, int]]:
    """Cut ``rows`` into ranges: one a thread, and more where one would delay cancelling."""
    size = rows * row_size
    wanted = count() * (1 + size // (count() * _LONGEST_TASK))
    parts = max(1, min(wanted, rows // least_rows, size // _SHORTEST_TASK))
    return [(rows * part // parts, rows * (part + 1) // parts) for part in range(parts)]


def bands(shape: Sequence[int]) -> list[slice]:
    """Ranges of the rows of ``(..., Y, X)``, each of which fits a core's cache."""
    rows = max(_CACHED * shape[-2] // math.prod(shape), 1)
    return [slice(first, first + rows) for first in range(0, shape[-2], rows)]


def copy(out: Array, source: Array) -> None:
    """``out[...] = source`` on all threads, which share the cost of touching new memory."""
    if out.size < LEAST_SHARED:
        out[...] = source
        return
    axis = (
        out.ndim - 2
        if out.ndim > 1 and out.shape[-2] > _LEAST_SHARED_ROWS
        else int(np.argmax(out.shape))
    )
    out, source = np.moveaxis(out, axis, 0), np.moveaxis(source, axis, 0)
    spans = [slice(*span) for span in strips(len(out), out[0].size)]
    run(lambda span: np.copyto(out[span], source[span], casting="unsafe"), spans)
