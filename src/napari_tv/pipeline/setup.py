"""Fitting a recipe to an image, and turning images into problems for the solvers."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_tv.core import threads
from napari_tv.core.arrays import Array, aligned
from napari_tv.core.problem import Problem
from napari_tv.models.base import Model
from napari_tv.pipeline.axes import SPATIAL, Layout
from napari_tv.pipeline.recipe import Recipe

_SINGLE_PEAK_PER_STEP = 3e4
"""Derived from float32's 24 bits: it resolves tol · range to 1 part in 500 while the peak is at
most this many times that."""
_SINGLE_PEAKS = (1e-10, 1e12)
"""Derived: between these, sums of squares stay well inside float32's range."""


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
        image = np.ma.filled(image.astype(result_dtype(image.dtype)), np.nan)
    return np.asarray(image)


def is_lazy(image: Any) -> bool:
    """Whether this is an array that is read on demand, such as dask's or zarr's."""
    if isinstance(image, np.ndarray) or not hasattr(image, "shape"):
        return False
    return getattr(image, "chunks", None) is not None


def result_dtype(dtype: Any) -> np.dtype:
    double = np.dtype(dtype).kind == "f" and np.dtype(dtype).itemsize >= 8
    return np.dtype(np.float64 if double else np.float32)


class Setup:
    """A recipe fitted to an image's shape."""

    def __init__(self, image: Any, recipe: Recipe) -> None:
        check_image(image)
        self.recipe = recipe
        self.layout = layout = Layout.of(tuple(image.shape), recipe.axes)
        for name, value in recipe.model.values().items():
            if isinstance(value, tuple) and len(value) != layout.length("C"):
                raise ValueError(
                    f"{name} has {len(value)} values, one for each channel, but the image "
                    f"({layout.axes}) has {layout.length('C')} along C."
                )
        self.dtype = result_dtype(image.dtype)
        self.letters = "".join(letter for letter in layout.axes if letter in SPATIAL)
        spacing = (1.0,) * len(self.letters) if recipe.spacing is None else recipe.spacing
        if len(spacing) != len(self.letters):
            raise ValueError(
                f"spacing={spacing!r} has {len(spacing)} entries, but axes {layout.axes!r} have "
                f"{len(self.letters)} spatial ones: give one for each of {self.letters}."
            )
        self.spacing = spacing
        self.scales = (1.0, 1.0, 1.0, *(min(spacing) / step for step in spacing))[-3:]
        self.psf = None if recipe.psf is None else self._fit_psf(recipe.psf)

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

    def resolved(self, model: Model) -> Recipe:
        return replace(self.recipe, model=model, axes=self.layout.axes, spacing=self.spacing)

    def working_copy(self, images: Array, low: float, high: float) -> Array:
        """``images`` as a contiguous array in the precision that the tolerance needs: float32
        cannot resolve small steps on a large offset, nor square extreme values."""
        peak, tol = max(abs(low), abs(high)), self.recipe.tol or Recipe.tol
        least, most = _SINGLE_PEAKS
        delicate = peak > _SINGLE_PEAK_PER_STEP * tol * (high - low) or not least < peak < most
        dtype = np.float64 if delicate and high > low else self.dtype
        if images.dtype == dtype and images.flags.c_contiguous and images.flags.aligned:
            return images
        copy = aligned(images.shape, dtype)
        threads.copy(copy, images)
        return copy

    def describe(self, image: Array, peak: float, valid: Array | None = None) -> Problem:
        periodic = self.recipe.boundary == "periodic"
        return Problem(image, self.scales, periodic, self.psf, valid, self.recipe.tol, peak)

    def problem(self, image: Array) -> Problem:
        """The problem of one image ``(S, Z, Y, X)``. A pixel is missing if any sample is."""
        low, high, valid = float(image.min()), float(image.max()), None
        if not math.isfinite(high - low):
            valid = np.asarray(np.isfinite(image).all(axis=0))
            if valid.any():
                nearest = ndimage.distance_transform_edt(
                    ~valid, return_distances=False, return_indices=True
                )
                image = image[:, *nearest]
            else:
                image = np.zeros(image.shape, self.dtype)
            low, high = float(image.min()), float(image.max())
        return self.describe(self.working_copy(image, low, high), max(abs(low), abs(high)), valid)
