"""A folder of numbered files as one stack."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.io.catalogue import Catalogue, Refusal
from napari_tv.io.formats import gaps
from napari_tv.io.formats.arrays import PlaneArray
from napari_tv.io.image import StoredImage
from napari_tv.pipeline.axes import letter_for

Reader = Callable[[Path], StoredImage]
_NUMBER = re.compile(r"(\d+)")


@dataclass(frozen=True)
class _Files(PlaneArray):
    paths: dict[Shape, Path]
    read: Reader

    def plane(self, place: Shape, window: tuple[Any, ...]) -> Array:
        data = self.read(self.paths[place]).data
        if (data.shape, data.dtype) != (self.shape[-self.inner :], self.dtype):
            raise Refusal(
                f"{self.paths[place].name} is {data.dtype} {data.shape}, unlike the first file."
            )
        return np.asarray(data[window])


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
    gaps.check_plan(math.prod(lengths), len(paths))
    present = np.zeros(lengths, bool)
    present[tuple(zip(*places, strict=True))] = True
    if len(places) < len(paths) or not gaps.stopped_early(present):
        raise Refusal(
            f"its {len(paths)} files do not fill the grid {lengths} that their numbers span"
        )
    first = read(places[(0,) * len(varying)])
    remarks = [f"of {paths[0].name}, {remark}" for remark in first.remarks]
    if any(len(set(np.diff(values[k]))) > 1 for k in varying):
        remarks.append(f"the numbers of {'#'.join(pattern)} have gaps, which are closed")
    outer, guessed = _letters([pattern[k] for k in varying], first.axes)
    shape = lengths + tuple(first.data.shape)
    data = _Files(
        shape=shape, dtype=first.data.dtype, inner=len(first.axes), paths=places, read=read
    )
    image = replace(
        first,
        data=data,
        remarks=tuple(remarks),
        axes=outer + first.axes,
        levels=(),
        note={},
        guessed=guessed + first.guessed,
    )
    return gaps.recorded(image, present)


def catalogue(paths: Sequence[Path], read: Reader) -> Catalogue:
    """Files whose names differ only in their numbers form a series. Each number that varies is an
    axis, and a letter before it such as t, z or c says which."""
    groups = defaultdict(list)
    for path in paths:
        groups[tuple(_NUMBER.split(path.name)[::2])].append(path)
    patterns = sorted(groups, key=lambda pattern: (-len(groups[pattern]), pattern))
    if not patterns or len(groups[patterns[0]]) < 2:
        raise Refusal("it is a folder, but holds no numbered images to stack")
    return Catalogue(
        names=["#".join(pattern) for pattern in patterns],
        read=lambda series: _stack(groups[patterns[series]], patterns[series], read),
    )
