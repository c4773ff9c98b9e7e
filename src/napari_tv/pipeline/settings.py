"""Checking what the caller gave, and turning images into problems for the solvers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import ndimage

from napari_tv import psf as psfs
from napari_tv.core import threads
from napari_tv.core.arrays import Array, aligned
from napari_tv.core.problem import Problem
from napari_tv.models import Adaptive
from napari_tv.models.base import Model
from napari_tv.pipeline.axes import SPATIAL, Layout

BOUNDARIES = ("open", "periodic")


def check_image(image: Any) -> None:
    """For arrays in memory and lazy ones alike."""
    if np.dtype(image.dtype).kind == "c":
        raise TypeError(
            f"The image is complex ({image.dtype}). Restore its magnitude, or its real and "
            "imaginary parts one by one."
        )
    if np.dtype(image.dtype).kind not in "biuf":
        raise TypeError(f"The image must hold numbers, but its dtype is {image.dtype}.")
    if not image.shape or not all(n > 0 for n in image.shape):
        raise ValueError(
            f"The image is empty or a single number: its shape is {tuple(image.shape)}. It needs "
            "at least one axis, and one pixel along each."
        )


def as_image(image: Any) -> Array:
    if isinstance(image, np.ma.MaskedArray) and image.dtype.kind in "biuf":
        image = image.astype(result_dtype(image.dtype)).filled(np.nan)
    array = np.asarray(image)
    check_image(array)
    return array


def result_dtype(dtype: Any) -> np.dtype:
    double = np.dtype(dtype).kind == "f" and np.dtype(dtype).itemsize >= 8
    return np.dtype(np.float64 if double else np.float32)


def check_model(model: Any, layout: Layout | None = None) -> Model:
    if model is None:
        return Adaptive()
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model such as ROF(weight=10), not {model!r}.")
    for name, value in model.values().items():
        if layout and isinstance(value, tuple) and len(value) != layout.length("C"):
            raise ValueError(
                f"{name} has {len(value)} values, one for each channel, but the image "
                f"({layout.axes}) has {layout.length('C')} along C."
            )
    return model


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _check_spacing(spacing: Any) -> tuple[float, ...]:
    if not np.iterable(spacing) or not all(map(_is_number, steps := list(spacing))):
        raise TypeError(f"spacing must be one number for each spatial axis, not {spacing!r}.")
    if not all(0 < step < math.inf for step in steps):
        raise ValueError(f"spacing must be positive and finite, not {spacing!r}.")
    return tuple(map(float, steps))


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of ``restore`` besides the image and the model, checked as far as they can be
    without an image."""

    psf: Array | None = None
    axes: str | None = None
    spacing: Sequence[float] | None = None
    boundary: str = "open"
    tol: float = 1e-3
    max_iter: int | None = None

    def __post_init__(self) -> None:
        if not (self.axes is None or isinstance(self.axes, str)):
            raise TypeError(f"axes must be a string of letters such as 'ZYX', not {self.axes!r}.")
        if not isinstance(self.boundary, str) or self.boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be 'open' or 'periodic', not {self.boundary!r}.")
        if not _is_number(self.tol):
            raise TypeError(f"tol must be a number such as 1e-3, not {self.tol!r}.")
        if not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be 0 or more and finite, not {self.tol!r}.")
        object.__setattr__(self, "tol", float(self.tol))
        if self.max_iter is not None:
            if not _is_number(self.max_iter, Integral):
                raise TypeError(f"max_iter must be a whole number or None, not {self.max_iter!r}.")
            if self.max_iter < 1:
                raise ValueError(f"max_iter must be 1 or more, not {self.max_iter!r}.")
            object.__setattr__(self, "max_iter", int(self.max_iter))
        if self.spacing is not None:
            object.__setattr__(self, "spacing", _check_spacing(self.spacing))
        if self.psf is not None:
            object.__setattr__(self, "psf", psfs.checked(self.psf))


class Setup:
    """Settings fitted to an image's shape."""

    def __init__(self, image: Any, settings: Settings) -> None:
        self.settings = settings
        self.layout = layout = Layout.of(tuple(image.shape), settings.axes)
        self.dtype = result_dtype(image.dtype)
        self.letters = "".join(letter for letter in layout.axes if letter in SPATIAL)
        spacing = (1.0,) * len(self.letters) if settings.spacing is None else settings.spacing
        if len(spacing) != len(self.letters):
            raise ValueError(
                f"spacing={spacing!r} has {len(spacing)} entries, but axes {layout.axes!r} have "
                f"{len(self.letters)} spatial ones: give one for each of {self.letters}."
            )
        self.scales = (1.0, 1.0, 1.0, *(min(spacing) / step for step in spacing))[-3:]
        self.psf = None if settings.psf is None else self._fit_psf(settings.psf)

    def _fit_psf(self, psf: Array) -> Array | None:
        count = len(self.letters)
        if psf.ndim > count:
            raise ValueError(
                f"The PSF has {psf.ndim} dimensions, shape {psf.shape}, but the image has only "
                f"{count} spatial axes ({self.letters}). Give a PSF with at most {count}."
            )
        # A PSF with fewer axes leaves out Z first, then Y.
        absent = sorted(self.letters, key=SPATIAL.index)[: count - psf.ndim]
        psf = np.expand_dims(psf, [self.letters.index(letter) for letter in absent])
        return None if psf.size == 1 else psf[(None,) * (3 - count)] / psf.sum()

    def working_copy(self, images: Array, low: float, high: float) -> Array:
        """``images`` as a contiguous array in the precision that the tolerance needs: float32
        cannot resolve small steps on a large offset, nor square extreme values."""
        peak, tol = max(abs(low), abs(high)), self.settings.tol or 1e-3
        delicate = peak > 3e4 * tol * (high - low) or not 1e-10 < peak < 1e12
        dtype = np.float64 if delicate and high > low else self.dtype
        if images.dtype == dtype and images.flags.c_contiguous and images.flags.aligned:
            return images
        copy = aligned(images.shape, dtype)
        threads.copy(copy, images)
        return copy

    def describe(self, image: Array, peak: float, valid: Array | None = None) -> Problem:
        periodic = self.settings.boundary == "periodic"
        return Problem(image, self.scales, periodic, self.psf, valid, self.settings.tol, peak)

    def problem(self, image: Array) -> Problem:
        """The problem of one image ``(S, Z, Y, X)``. A pixel is missing if any sample is."""
        low, high, valid = float(image.min()), float(image.max()), None
        if not math.isfinite(high - low):
            valid = np.isfinite(image).all(axis=0)
            if valid.any():
                nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
                image = image[:, *nearest]
            else:
                image = np.zeros(image.shape, self.dtype)
            low, high = float(image.min()), float(image.max())
        return self.describe(self.working_copy(image, low, high), max(abs(low), abs(high)), valid)
