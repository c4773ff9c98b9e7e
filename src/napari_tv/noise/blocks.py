"""Blocks of 8×8 pixels from all over an image, in which the noise is measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_tv.core.arrays import Array
from napari_tv.noise.spectrum import cosine

SIDE = 8
_ATOMS = np.ascontiguousarray(np.kron(cosine(SIDE), cosine(SIDE)).T, np.float32)
_PIXELS_A_BLOCK = 24
"""Chosen: blocks that overlap more than this tell little that is new."""


@dataclass(frozen=True)
class Blocks:
    """Blocks that hold no missing pixel and are not constant.

    Attributes
    ----------
    pixels
        ``(samples, count, 64)``.
    companions
        The same blocks in the companion planes, where those exist.
    constant_fraction
        The fraction of the sampled blocks that were left out for being constant.
    independent
        About how many of the blocks would fit side by side.
    mean
        The mean intensity of all sampled blocks, the constant ones too.
    """

    pixels: Array
    companions: Array | None
    constant_fraction: float
    independent: float
    mean: float

    def __len__(self) -> int:
        return int(self.pixels.shape[1])

    @cached_property
    def brightness(self) -> Array:
        """The mean of each block, over all its samples."""
        return np.asarray(means(self.pixels).mean(axis=0))


def means(blocks: Array) -> Array:
    """Of blocks ``(..., 64)``. A matrix product is several times faster than ``mean``."""
    return blocks @ np.full(SIDE * SIDE, 1 / SIDE**2, np.float32)


def deviations(pixels: Array) -> Array:
    """Blocks ``(samples, count, 64)`` less their means, in colour bands in place of samples."""
    centred = pixels - means(pixels)[..., None]
    if len(pixels) == 1:
        return centred
    return np.tensordot(cosine(len(pixels)).astype(np.float32), centred, 1)


def coefficients(blocks: Array) -> Array:
    """The orthonormal two-dimensional DCT of blocks ``(..., 64)``."""
    return (blocks.reshape(-1, SIDE * SIDE) @ _ATOMS).reshape(blocks.shape)


def corners(shape: Sequence[int], most: int) -> tuple[Array, Array]:
    """The first row and column of blocks in a plane of this shape.

    They follow the R2 low-discrepancy sequence (Roberts 2018). It covers the plane evenly, and
    unlike a grid it does not line up with the blocks of a JPEG file or with a colour mosaic.
    """
    room = [max(n - SIDE + 1, 0) for n in shape]
    count = min(most, -(-room[0] * room[1] // _PIXELS_A_BLOCK))
    plastic = 1.324717957244746
    rows, columns = (
        ((0.5 + np.arange(count) / plastic**power) % 1 * length).astype(np.intp)
        for power, length in enumerate(room, 1)
    )
    return rows, columns


def cut(plane: Array, rows: Array, columns: Array) -> Array:
    """``(samples, count, 64)`` from a plane ``(samples, Y, X)``."""
    if not len(rows):
        return np.zeros((len(plane), 0, SIDE * SIDE), plane.dtype)
    windows = sliding_window_view(plane, (SIDE, SIDE), axis=(1, 2))
    return np.stack([sample[rows, columns].reshape(len(rows), -1) for sample in windows])


def usable(pixels: Array) -> tuple[Array, Array]:
    """Which blocks have no missing pixel, and which of those are not constant."""
    complete = np.isfinite(means(pixels).sum(axis=0))
    return complete, complete & (pixels != pixels[..., :1]).any(axis=(0, 2))


def sample(planes: Sequence[Array], companions: Sequence[Array] | None, most: int) -> Blocks:
    """At most so many blocks of these planes ``(samples, Y, X)``, in which NaN means missing."""
    places = [corners(plane.shape[1:], most // len(planes)) for plane in planes]

    def gathered(some: Sequence[Array]) -> Array:
        return np.concatenate([cut(p, *own) for p, own in zip(some, places, strict=True)], axis=1)

    pixels, others = gathered(planes), None
    complete, varying = usable(pixels)
    if companions is not None:
        others = np.nan_to_num(gathered(companions)[:, varying], copy=False)
    room = sum(plane[0].size for plane in planes) / SIDE**2
    return Blocks(
        pixels=pixels[:, varying],
        companions=others,
        constant_fraction=float(1 - varying.sum() / max(complete.sum(), 1)),
        independent=float(varying.sum() * min(room / max(len(varying), 1), 1)),
        mean=float(means(pixels)[:, complete].mean()) if complete.any() else 0.0,
    )
