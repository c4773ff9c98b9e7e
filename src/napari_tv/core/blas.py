"""Keeping NumPy's matrix products on one thread.

After each product, BLAS's own threads spin for longer than one of our tasks lasts, and take the
cores from the pool. The products here are too small to gain from them.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock, _limits = threading.Lock(), ExitStack()
_users = 0


@contextmanager
def serial() -> Iterator[None]:
    """The limit holds for the whole process, until the last thread has left such a block."""
    global _users
    with _lock:
        if _users == 0:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limits.close()
