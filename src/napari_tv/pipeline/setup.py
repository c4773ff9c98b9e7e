"""Fitting a recipe to an image, and turning images into problems for the solvers."""

import math
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from napari_tv.core import threads, validity
from napari_tv.core.arrays import Array, Shape, aligned
from napari_tv.core.blur import is_wide
from napari_tv.core.problem import Problem
from napari_tv.models.base import Model
from napari_tv.pipeline.axes import SPATIAL, Layout
from napari_tv.pipeline.recipe import Recipe
from napari_tv.psf import beads, choice
from napari_tv.psf.microscope import FittedOptics, Optics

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
        if recipe.model.frame_reach() and recipe.axes is None and "Z" in layout.axes:
            raise ValueError("temporal=True needs to know the time axis: give axes, such as 'TYX'.")
        self.frame_reach = recipe.model.frame_reach() if layout.length("T") > 1 else 0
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
        self.sides = tuple(layout.shape[axis] for axis in layout.spatial)
        self._given = choice.each_channel(recipe.psf, layout.length("C"), len(self.letters))
        self._arrays = {id(p): self._fit_psf(p) for p in self._given if isinstance(p, np.ndarray)}
        self._channel = 0
        self.psf_shape = self._widest_psf()

    def for_channel(self, channel: int) -> "Setup":
        """The same, with that channel's ``psf``."""
        other = copy(self)
        other._channel = channel
        return other

    @property
    def optics(self) -> Optics | None:
        given = self._given[self._channel]
        return given if isinstance(given, Optics) else None

    @property
    def psf(self) -> Array | None:
        """``(Z, Y, X)``, with sum 1: the first channel's, unless another was chosen."""
        if self.optics is None:
            return self._arrays.get(id(self._given[self._channel]))
        psf = self.optics.render(*self._in_optical_order())
        psf = psf.transpose(self._optical_axes())
        return None if psf.size == 1 else psf[(None,) * (3 - psf.ndim)]

    def _optical_axes(self) -> list[int]:
        """For each spatial axis, its place in the order Z, Y, X."""
        return [sorted(self.letters, key=SPATIAL.index).index(letter) for letter in self.letters]

    def _in_optical_order(self) -> tuple[list[int], list[float]]:
        """The sides and the spacing along Z, Y and X."""
        if not {"Y", "X"} <= set(self.letters):
            raise ValueError(f"Optics need the axes Y and X, but the image has {self.letters}.")
        if self.recipe.spacing is None:
            raise ValueError("Optics need the pixel sizes: give spacing, in the wavelength's unit.")
        order = np.argsort(self._optical_axes())
        return [self.sides[k] for k in order], [self.spacing[k] for k in order]

    def _widest_psf(self) -> Shape:
        """Along three axes, over all channels. Nothing is rendered for this."""
        shapes = [psf.shape for psf in self._arrays.values() if psf is not None]
        for optics in {given for given in self._given if isinstance(given, Optics)}:
            sides = optics.sides(*self._in_optical_order())
            shapes.append((1, *(sides[k] for k in self._optical_axes()))[-3:])
        return tuple(np.max([(1, 1, 1), *shapes], axis=0).tolist())

    @property
    def is_blurred(self) -> bool:
        return max(self.psf_shape) > 1

    def remarks(self) -> tuple[str, ...]:
        if self.recipe.model.frame_reach() and "T" not in self.layout.axes:
            return (
                f"The axes {self.layout.axes} have no T, so temporal does nothing.",
                *self._psf_remarks(),
            )
        return self._psf_remarks()

    def _psf_remarks(self) -> tuple[str, ...]:
        found = [
            given.sampling_remark(self._in_optical_order()[1])
            for given in self._given
            if isinstance(given, Optics)
        ]
        raw = [beads.offset_remark(psf) for psf in self._arrays.values() if psf is not None]
        haze = [self.recipe.model.haze_remark()] if is_wide(self.psf_shape) else []
        return tuple(next(filter(None, kind)) for kind in (found, raw, haze) if any(kind))

    def for_parts(self, recipe: Recipe) -> Recipe:
        """With optics that a part of the data renders as the whole does."""
        if not any(isinstance(given, Optics) for given in self._given):
            return recipe
        extent = tuple(np.multiply(*self._in_optical_order()).tolist())
        psfs: list[choice.Psf] = [
            FittedOptics(**given.values(), extent=extent) if type(given) is Optics else given
            for given in self._given
        ]
        return replace(recipe, psf=choice.joined(psfs))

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
        converted = aligned(images.shape, dtype)
        threads.copy(converted, images)
        return converted

    def describe(self, image: Array, peak: float, valid: Array | None = None) -> Problem:
        periodic = self.recipe.boundary == "periodic"
        return Problem(image, self.scales, periodic, self.psf, valid, self.recipe.tol, peak)

    def problem(self, image: Array, measured_only: bool = False) -> Problem:
        """The problem of one image ``(S, Z, Y, X)``. A pixel is missing if any sample is not
        finite; with ``measured_only``, also if ``core.validity`` finds no measurement there."""
        low, high, valid = float(image.min()), float(image.max()), None
        if measured_only:
            valid = validity.valid_pixels(image)
        elif not math.isfinite(high - low):
            valid = np.asarray(np.isfinite(image).all(axis=0))
        if valid is not None:
            image = (
                validity.filled(image, valid) if valid.any() else np.zeros(image.shape, self.dtype)
            )
            low, high = float(image.min()), float(image.max())
        return self.describe(self.working_copy(image, low, high), max(abs(low), abs(high)), valid)
