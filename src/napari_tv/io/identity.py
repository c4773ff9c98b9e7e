"""Telling whether two paths are one file, and whether a file is what it was."""

import hashlib
import itertools
import os
import stat
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

from napari_tv.core import threads

_BLOCK = 1 << 22


def _keys(path: Path) -> set[Hashable]:
    """Two paths are one file if they share a key. The resolved name is always one. Inode numbers
    only add hard links and other spellings, since some file systems have none or repeat them."""
    keys: set[Hashable] = {os.path.normcase(path)}
    try:
        status = path.stat()
    except OSError:
        return keys
    keys.add((status.st_dev, status.st_ino, str(path).casefold()))
    if status.st_ino and status.st_nlink > 1 and stat.S_ISREG(status.st_mode):
        keys.add((status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns))
    return keys


def _resolved(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Unlike Path.resolve, it never raises on a loop of links.


def is_same(a: Path, b: Path) -> bool:
    return bool(_keys(_resolved(a)) & _keys(_resolved(b)))


class Inputs:
    """Files and stores that no output may be, lie inside, or hold."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._themselves: dict[Hashable, Path] = {}
        folders: dict[Path, Path] = {}
        for path in paths:
            real = _resolved(path)
            self._themselves |= dict.fromkeys(_keys(real), path)
            folders |= dict.fromkeys(real.parents, path)
        self._holders = {key: path for folder, path in folders.items() for key in _keys(folder)}

    def check(self, target: Path) -> None:
        real = _resolved(target)
        clashes = [self._holders.get(key) for key in _keys(real)]
        clashes += [self._themselves.get(key) for p in (real, *real.parents) for key in _keys(p)]
        for source in filter(None, clashes):
            raise ValueError(f"The output {target} would overwrite the input {source}.")


class Outputs:
    """The outputs of a batch so far, each with its input."""

    def __init__(self) -> None:
        self._claimed: dict[str, list[tuple[Path, Path]]] = {}

    def claim(self, target: Path, source: Path) -> None:
        """Refuse another input's output, also where the file system ignores case."""
        alike = self._claimed.setdefault(str(target).casefold(), [])
        for other, owner in alike:
            if owner != source and is_same(other, target):
                raise ValueError(f"{owner} has the same output, {target}.")
        alike.append((target, source))


def _files(path: Path) -> Iterator[tuple[str, Path]]:
    if not path.is_dir():
        yield "", path
        return
    for part in sorted(path.rglob("*")):
        if part.is_file():
            yield part.relative_to(path).as_posix(), part


def digest(paths: Iterable[Path]) -> str:
    """Of all the bytes in these files and stores. Their names and times do not count."""
    hashed = hashlib.sha256()
    for name, path in itertools.chain.from_iterable(map(_files, paths)):
        hashed.update(f"{name} {path.stat().st_size} ".encode(errors="replace"))
        with path.open("rb") as file:
            while block := file.read(_BLOCK):
                threads.check_cancelled()
                hashed.update(block)
    return hashed.hexdigest()
