"""What each axis of an array means, and views of it in the solvers' order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from napari_tv.core.arrays import Array, Shape

SPATIAL = "ZYX"


_WORDS = {
    "T": ("t", "time", "times", "timepoint", "timepoints", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels"),
    "Z": ("z", "depth", "plane", "planes", "slice", "slices"),
    "Y": ("y", "row", "rows"),
    "X": ("x", "col", "cols", "column", "columns"),
}
_SAMPLE_WORDS = ("s", "rgb", "rgba")


def letter_for(name: str) -> str | None:
    """The letter of an axis with this name, if it is one of T, C, Z, Y and X."""
    return next((letter for letter, words in _WORDS.items() if name.strip().lower() in words), None)


def axes_named(names: Sequence[Any]) -> str | None:
    """The letters of axes with these names, or None if no name is a known one.

    An unknown name becomes Q, whose entries are separate images. But if neither Y nor X is named,
    as in ("time", "lat", "lon"), the last unknown axes are taken for them.
    """
    letters: list[str] = []
    for name in map(str, names):
        letter = "S" if name.lower() in _SAMPLE_WORDS else letter_for(name)
        letters.append("Q" if letter is None or letter in letters else letter)
    if set(letters) <= {"Q"}:
        return None
    if not {"Y", "X"} & set(letters):
        unknown = [axis for axis, letter in enumerate(letters) if letter == "Q"]
        for axis, letter in zip(reversed(unknown), "XY", strict=False):
            letters[axis] = letter
    return "".join(letters)


def stated_axes(image: Any, axes: str | None) -> str | None:
    """The caller's ``axes``, or else those that the ``dims`` of an ``xarray.DataArray`` name.

    A one-dimensional signal is smoothed along its only axis, whatever that is called.
    """
    dims = getattr(image, "dims", None)
    if axes is not None or not isinstance(dims, tuple | list) or len(dims) < 2:
        return axes
    return axes_named(dims)


def guessed_axes(shape: Shape, rgb: bool | None = None) -> str:
    """The likeliest axes of an array that does not name them."""
    if rgb is None:
        rgb = len(shape) > 2 and shape[-1] in (3, 4)
    if rgb and len(shape) > 2:
        return guessed_axes(shape[:-1], False) + "S"
    return "TZYX"[-len(shape) :] if len(shape) < 5 else "TCZYX".rjust(len(shape), "Q")


def default_axes(shape: Shape) -> str:
    """The guessed axes, for up to three. Beyond that a wrong guess is too likely."""
    if len(shape) > 3:
        raise ValueError(
            f"An image of shape {shape} needs its axes named, for example "
            f"axes={guessed_axes(shape)!r}."
        )
    return guessed_axes(shape)


@dataclass(frozen=True)
class Layout:
    """The meaning of each axis of an array: one letter in ``axes`` for each entry of ``shape``.

    Z, Y and X are the spatial axes, which are smoothed together. S holds colour samples, which
    share their edges. All other axes are independent: each index along them is a separate image.
    """

    axes: str
    shape: Shape

    @classmethod
    def of(cls, shape: Shape, axes: Any) -> "Layout":
        if axes is None:
            return cls(default_axes(shape), shape)
        if not isinstance(axes, str):
            raise TypeError(f"axes must be a string of letters such as 'ZYX', not {axes!r}.")
        letters = axes.upper()
        if len(letters) != len(shape) or not (letters.isascii() and letters.isalpha()):
            raise ValueError(
                f"axes={axes!r} does not fit an image of shape {shape}: give one letter for each "
                f"of its {len(shape)} axes, from T, C, Z, Y, X and S."
            )
        # tifffile calls every axis that it knows nothing of Q.
        if repeated := [a for a in letters if letters.count(a) > 1 and a != "Q"]:
            raise ValueError(
                f"axes={axes!r} names {repeated[0]} twice. Each letter may appear once."
            )
        if not set(letters) & set(SPATIAL):
            raise ValueError(f"axes={axes!r} has nothing to smooth along: include Z, Y or X.")
        return cls(letters, shape)

    @property
    def spatial(self) -> list[int]:
        return [i for i, letter in enumerate(self.axes) if letter in SPATIAL]

    @property
    def independent(self) -> list[int]:
        """The axes that index images, C first."""
        others = [i for i, letter in enumerate(self.axes) if letter not in SPATIAL + "S"]
        return sorted(others, key=lambda i: self.axes[i] != "C")

    def channel(self, image: tuple[int, ...]) -> int:
        """The channel of the image that has this index along the independent axes."""
        return image[0] if "C" in self.axes else 0

    def length(self, letter: str) -> int:
        return self.shape[self.axes.index(letter)] if letter in self.axes else 1

    @property
    def colours(self) -> int:
        """The number of samples that are restored. The last of two or of four is alpha."""
        samples = self.length("S")
        return samples - 1 if samples in (2, 4) else samples

    @property
    def pixels(self) -> int:
        """The number of pixels in one image."""
        return math.prod(self.shape[i] for i in self.spatial)

    def images(self, array: Array) -> Array:
        """A view ``(*independent, S, Z, Y, X)`` of an array with these axes, without alpha."""
        sample = [self.axes.index("S")] if "S" in self.axes else []
        view = array.transpose(*self.independent, *sample, *self.spatial)
        samples = slice(self.colours) if sample else None
        return view[
            ..., samples, *[None] * (3 - len(self.spatial)), *[slice(None)] * len(self.spatial)
        ]
