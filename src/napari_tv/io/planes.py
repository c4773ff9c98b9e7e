"""A folder of numbered files as one stack."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.io.formats.arrays import PlaneArray, PlaneReader
from napari_tv.io.image import StoredImage, pick
from napari_tv.pipeline.axes import letter_for

Reader = Callable[[Path], StoredImage]
_NUMBER = re.compile(r"(\d+)")


@dataclass(frozen=True)
class _Files(PlaneArray):
    paths: dict[Shape, Path]
    read: Reader

    def _plane(self, index: Shape) -> Array:
        data = np.asarray(self.read(self.paths[index]).data)
        if (data.shape, data.dtype) != (self.shape[-self.inner :], self.dtype):
            raise ValueError(
                f"{self.paths[index].name} is {data.dtype} {data.shape}, unlike the first file."
            )
        return data

    @contextmanager
    def opened(self) -> Iterator[PlaneReader]:
        yield self._plane


def _letters(words: Sequence[str], inner: str) -> tuple[str, str]:
    """From the text before each number, such as "_t" or "_ch". Returns the guesses too."""
    letters: list[str] = []
    guessed = ""
    for word in words:
        letter = letter_for(re.split("[^A-Za-z]", word.rstrip("_- "))[-1]) or "Q"
        letters.append("Q" if letter in [*letters, *inner] else letter)
    if letters == ["Q"] and (spare := [a for a in "ZT" if a not in inner]):
        letters[0] = guessed = spare[0]
    return "".join(letters), guessed


def _stack(paths: Sequence[Path], pattern: tuple[str, ...], read: Reader) -> StoredImage:
    numbers = np.array([[int(n) for n in _NUMBER.findall(path.name)] for path in paths], object)
    values = [sorted(set(column)) for column in numbers.T]
    varying = [k for k, own in enumerate(values) if len(own) > 1]
    ranks = [{value: rank for rank, value in enumerate(own)} for own in values]
    places = {
        tuple(ranks[k][row[k]] for k in varying): p for row, p in zip(numbers, paths, strict=True)
    }
    lengths = tuple(len(values[k]) for k in varying)
    if not len(places) == len(paths) == np.prod(lengths):
        raise ValueError(
            f"its {len(paths)} files do not fill the grid {lengths} that their numbers span"
        )
    if any(len(set(np.diff(values[k]))) > 1 for k in varying):
        warnings.warn(
            f"The numbers of {'#'.join(pattern)} have gaps, which are closed.", stacklevel=1
        )
    first = read(places[(0,) * len(varying)])
    outer, guessed = _letters([pattern[k] for k in varying], first.axes)
    shape = lengths + tuple(first.data.shape)
    data = _Files(paths[0].parent, shape, first.data.dtype, len(first.axes), places, read)
    return replace(
        first,
        data=data.or_loaded(),
        axes=outer + first.axes,
        levels=(),
        note={},
        guessed=guessed + first.guessed,
    )


def read_folder(paths: Sequence[Path], series: int, read: Reader) -> StoredImage:
    """Files whose names differ only in their numbers form a series. Each number that varies is an
    axis, and a letter before it such as t, z or c says which."""
    groups = defaultdict(list)
    for path in paths:
        groups[tuple(_NUMBER.split(path.name)[::2])].append(path)
    patterns = sorted(groups, key=lambda pattern: (-len(groups[pattern]), pattern))
    if not patterns or len(groups[patterns[0]]) < 2:
        raise ValueError("it is a folder, but holds no numbered images to stack")
    pattern = pick(patterns, series)
    image = _stack(groups[pattern], pattern, read)
    return replace(image, series=["#".join(own) for own in patterns])
