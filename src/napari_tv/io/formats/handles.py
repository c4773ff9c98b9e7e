"""Keeping a file open in its format's library, which may take long to parse its directory."""

import io
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any


class _BoundedReader(io.BufferedReader):
    """Python allocates all that ``read`` is asked for, and libraries ask for whatever length a
    header states. This reader never allocates more than the file's size."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > io.DEFAULT_BUFFER_SIZE:
            size = min(size, os.fstat(self.fileno()).st_size)
        return super().read(size)


class Handle:
    """A file that is opened at its first use, and stays open until it is closed or dropped.

    ``opener`` makes the library's object from a binary stream. Threads take turns with that
    object, and another process that receives the handle opens the file for itself.
    """

    def __init__(self, path: Path, opener: Callable[[Any], AbstractContextManager[Any]]) -> None:
        self.path, self._opener = path, opener
        self._file: Any = None
        self._lock, self._stack = threading.RLock(), ExitStack()
        weakref.finalize(self, self._stack.close)

    @contextmanager
    def use(self) -> Iterator[Any]:
        with self._lock:
            if self._file is None:
                with ExitStack() as opening:
                    stream = opening.enter_context(_BoundedReader(io.FileIO(str(self.path))))
                    self._file = opening.enter_context(self._opener(stream))
                    self._stack.push(opening.pop_all())
            yield self._file

    def close(self) -> None:
        with self._lock:
            self._file = None
            self._stack.close()

    def __reduce__(self) -> Any:
        return Handle, (self.path, self._opener)
