"""Coarse grids in the planes of a volume, for what varies slowly there.

A smooth plane is held as its values at *knots*, a few pixels apart along y and x, and is linearly
interpolated between them. With the matrices Tᵧ and Tₓ of that interpolation, a plane is
Tᵧᵀ · knots · Tₓ.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.convolution import each_slab
from napari_tv.core.kernels.convolution import add_mixed_rows


def interpolation(length: int, pitch: int, origin: int = 0) -> Array:
    """The matrix ``(knots, length)`` for knots ``pitch`` apart, one of them at ``origin``."""
    places = (np.arange(length) - origin) / pitch
    knots = np.arange(math.floor(places[0]), math.ceil(places[-1]) + 1)
    return np.maximum(1 - np.abs(knots[:, None] - places), 0).astype(np.float32)


def _banded(matrix: Array) -> tuple[Array, Array]:
    """The matrix, and the range of columns in which each of its rows is not zero."""
    used = matrix != 0
    stops = (matrix.shape[1] - used[:, ::-1].argmax(axis=1)) * used.any(axis=1)
    return np.ascontiguousarray(matrix), np.array([used.argmax(axis=1), stops])


class Knots:
    """A coarse grid, from its ``interpolation`` matrices along y and x. Images and knots both have
    the axes ``(S, Z, Y, X)``."""

    def __init__(self, along_y: Array, along_x: Array) -> None:
        self.shape = len(along_y), len(along_x)
        self._to_knots, self._to_pixels = _banded(along_y), _banded(along_y.T)
        self._along_x = along_x

    @classmethod
    def regular(cls, sides: Sequence[int], pitch: int) -> "Knots":
        return cls(*(interpolation(n, pitch) for n in sides))

    def sums(self, image: Array) -> Array:
        """The adjoint of interpolation: each knot's weighted sum of the pixels round it."""
        planes = np.ascontiguousarray(image).reshape(-1, *image.shape[2:])
        out = np.empty((len(planes), *self.shape), image.dtype)

        def work(slab: slice) -> None:
            rows = np.zeros((len(planes[slab]), self.shape[0], planes.shape[2]), image.dtype)
            add_mixed_rows(rows, *self._to_knots, planes[slab])
            np.matmul(rows, self._along_x.T, out=out[slab])

        each_slab(work, planes.shape)
        return out.reshape(*image.shape[:2], *self.shape)

    def add_interpolated(self, image: Array, knots: Array) -> Array:
        """Add the interpolated ``knots`` to a contiguous image, in place, and return that."""
        assert image.flags.c_contiguous
        planes, values = image.reshape(-1, *image.shape[2:]), knots.reshape(-1, *self.shape)

        def work(slab: slice) -> None:
            rows = np.matmul(values[slab], self._along_x, dtype=image.dtype)
            add_mixed_rows(planes[slab], *self._to_pixels, rows)

        each_slab(work, planes.shape)
        return image
