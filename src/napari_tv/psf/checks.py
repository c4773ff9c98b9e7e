"""Checking a PSF, and the arguments of the functions that make one."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_tv.core.arrays import Array

_LEAST_SUM = 1e-6
"""Chosen, as a share of the sum of magnitudes: a smaller sum is zero but for rounding."""
_LARGEST = 1 << 27
"""Chosen: a gigabyte of float64."""


def check_size(sides: Sequence[float], widest: float = math.inf) -> None:
    if math.prod(sides) > _LARGEST or max(sides, default=0) > widest:
        shape = " × ".join(f"{side:.6g}" for side in sides)
        raise ValueError(f"A PSF of {shape} pixels is too large: no image needs one so wide.")


def positive(name: str, value: Any, zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < math.inf or (value == 0 and not zero):
        raise ValueError(
            f"{name} must be {'0 or more' if zero else 'above 0'} and finite, not {value!r}."
        )
    return float(value)


def shape_of(shape: Any, count: int | None = None) -> tuple[int, ...]:
    """A validated shape of ``count`` axes. A single number stands for all axes, by default two."""
    sides = (shape,) * (count or 2) if isinstance(shape, Integral) else tuple(shape)
    if not all(isinstance(n, Integral) and int(n) > 0 for n in sides) or count not in (
        None,
        len(sides),
    ):
        raise ValueError(f"shape must be a positive whole number for each axis, not {shape!r}.")
    check_size([int(n) for n in sides])
    return tuple(map(int, sides))


def real_array(psf: ArrayLike) -> Array:
    array = np.asarray(psf)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"The PSF must be an array of real numbers, but its dtype is {array.dtype}."
        )
    if array.size == 0 or not 1 <= array.ndim <= 3:
        raise ValueError(
            f"The PSF has {array.ndim} dimensions, shape {array.shape}. Give 1 to 3, none empty."
        )
    if not np.isfinite(array).all():
        raise ValueError("The PSF holds NaN or infinite values. Replace them, for example by 0.")
    return array.astype(np.float64)


def checked(psf: ArrayLike) -> Array:
    """A float64 copy of a PSF that can be normalised."""
    array = real_array(psf)
    if array.sum() <= _LEAST_SUM * np.abs(array).sum():
        raise ValueError(
            f"The PSF sums to {array.sum():g}: a sum of zero or less cannot be normalised to 1. "
            "For a bead image, use psf.measured."
        )
    return array


def normalised(psf: ArrayLike) -> Array:
    array = checked(psf)
    return array / array.sum()
