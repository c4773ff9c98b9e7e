"""Keeping NumPy's matrix products on one thread.

After each product, BLAS's threads busy-wait for longer than one of this package's tasks lasts, and
so take the cores from its thread pool. The products here are too small to gain from those threads.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # Making a controller scans all the loaded libraries.
_lock, _limits = threading.Lock(), ExitStack()
_open_contexts = 0


@contextmanager
def serial() -> Iterator[None]:
    """Limit BLAS to one thread, as a context manager or a decorator.

    The limit holds for the whole process. So the open contexts of all threads are counted, and the
    last one to close restores the earlier setting.
    """
    global _open_contexts
    with _lock:
        if _open_contexts == 0:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _open_contexts += 1
    try:
        yield
    finally:
        with _lock:
            _open_contexts -= 1
            if _open_contexts == 0:
                _limits.close()
