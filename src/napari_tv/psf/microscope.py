"""A microscope's few numbers, from which its PSF is rendered to fit the data."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from napari_tv.core.arrays import Array, Shape, figure
from napari_tv.psf import diffraction, optics
from napari_tv.psf.checks import positive
from napari_tv.psf.diffraction import Focus

KINDS = ("widefield", "confocal")
_PER_CHANNEL = ("wavelength", "excitation", "pinhole")

# Chosen: how far a rendered PSF extends from its focus.
_MOST_VOXELS = 1 << 25  # 128 MB. What is cut off then is fainter than any background.
_MOST_HALF_DEPTH = 128  # In planes.
_RADII_BEYOND_THE_CONE = 8  # In Airy radii, for a widefield volume.
_PLANE_RADII = 16  # In Airy radii, for a single widefield plane.
_CONFOCAL_RADII, _CONFOCAL_AXIAL_RADII = 4, 3  # For a pinhole of one Airy unit.

# Chosen.
_FOCUS_SEARCH_POINTS = 401  # Along z, to find an aberrated focus.
_DEEPEST = 10_000  # In wavelengths. A greater depth is in another unit.
_UNDERSAMPLED = 2.0  # Times the Nyquist step. Most usable stacks are a little above that.

Several = float | tuple[float, ...]


@dataclass(frozen=True)
class Optics:
    """A microscope, to be given as ``psf=``. Its PSF is rendered to fit the data.

    All lengths are in the unit of the image's ``spacing``.

    Parameters
    ----------
    kind : {"widefield", "confocal"}
        The kind of microscope.
    na : float
        The objective's numerical aperture.
    wavelength : float or tuple of float
        The wavelength of the emission. A tuple holds a value for each channel.
    refractive_index : float
        The refractive index of the immersion, which must exceed ``na``.
    sample_index : float, optional
        The refractive index of the sample. By default it is the immersion's.
    depth : float, default 0
        The distance of the stack's middle from the coverslip. With a ``sample_index`` that differs
        from the immersion's, it causes spherical aberration. Z must grow away from the coverslip.
    excitation : float or tuple of float, optional
        For a confocal: the wavelength of the excitation. By default it is 0.92 of the emission's.
    pinhole : float or tuple of float, default 1
        For a confocal: the pinhole's diameter, in Airy units.

    References
    ----------
    * B. Richards and E. Wolf (1959). Electromagnetic diffraction in optical systems II. Structure
      of the image field in an aplanatic system.
    * S. F. Gibson and F. Lanni (1991). Experimental test of an analytical model of aberration in an
      oil-immersion objective lens used in three-dimensional light microscopy.

    Examples
    --------
    >>> import napari_tv as tv
    >>> optics = tv.Optics("widefield", na=1.4, wavelength=0.52, refractive_index=1.515)
    >>> optics.render(shape=(8, 32, 32), spacing=(0.3, 0.13, 0.13)).shape
    (15, 63, 63)
    """

    kind: str
    na: float
    wavelength: Several
    refractive_index: float
    _: KW_ONLY
    sample_index: float | None = None
    depth: float = 0.0
    excitation: Several | None = None
    pinhole: Several = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise ValueError(f"kind must be 'widefield' or 'confocal', not {self.kind!r}.")
        for name, value in self.values().items():
            if name == "kind" or (value is None and name in ("sample_index", "excitation")):
                continue
            if name in _PER_CHANNEL and isinstance(value, tuple | list | np.ndarray) and len(value):
                value = tuple(positive(name, entry) for entry in value)
            else:
                value = positive(name, value, zero=name == "depth")
            object.__setattr__(self, name, value)
        shortest = float(np.min(self.wavelength))
        optics.checked_focus(self.na, shortest, self.refractive_index)
        if self.depth > _DEEPEST * shortest:
            raise ValueError(f"depth={self.depth!r} must be in the unit of the wavelength.")
        if self.excitation and not 0.2 < np.mean(self.excitation) / shortest < 5:
            raise ValueError(f"excitation={self.excitation!r} must be in the wavelength's unit.")
        if np.max(self.pinhole) > optics.WIDEST_PINHOLE:
            raise ValueError(f"pinhole={self.pinhole!r} must be in Airy units, such as 1.")
        if len(set(self._counts())) > 1:
            raise ValueError(f"{', '.join(_PER_CHANNEL)} must have equally many values, or one.")

    def values(self) -> dict[str, Any]:
        """The fields by name."""
        return {field.name: getattr(self, field.name) for field in fields(Optics)}

    def _counts(self) -> list[int]:
        return [len(value) for value in self.values().values() if isinstance(value, tuple)]

    def channels(self) -> tuple[Self, ...]:
        """The optics of each channel; or an empty tuple, if no field holds several values."""
        several = {k: v for k, v in self.values().items() if isinstance(v, tuple)}
        rows = zip(*several.values(), strict=True)
        return tuple(replace(self, **dict(zip(several, row, strict=True))) for row in rows)

    def _focus(self) -> Focus:
        if self._counts():
            raise ValueError("These optics hold several channels. Take one of their channels().")
        assert isinstance(self.wavelength, float)
        sample = self.sample_index or self.refractive_index
        return Focus(
            na=self.na,
            wavelength=self.wavelength,
            immersion_index=self.refractive_index,
            sample_index=sample,
            depth=self.depth,
        )

    def render(self, shape: Sequence[int], spacing: Sequence[float]) -> Array:
        """The PSF for data of a given shape, with all the light that one pixel can send to another.

        Parameters
        ----------
        shape : sequence of int
            The spatial shape of the data, as (Y, X) or (Z, Y, X).
        spacing : sequence of float
            The pixel size along the same axes.

        Returns
        -------
        ndarray
            The PSF, with sum 1. It is read-only.
        """
        steps = optics.checked_steps(self._focus(), spacing)
        if len(shape) != len(steps):
            raise ValueError(f"shape={shape!r} and spacing={spacing!r} must be equally long.")
        return _rendered(Optics(**self.values()), self.sides(shape, steps), tuple(steps))

    def sides(self, shape: Sequence[int], spacing: Sequence[float]) -> Shape:
        """The shape of what ``render`` gives."""
        focus = self._focus()
        *axial, step_y, step_x = optics.checked_steps(focus, spacing)
        planes = min(shape[0] - 1, _MOST_HALF_DEPTH) if axial else 0
        radius = _PLANE_RADII * focus.airy_radius
        if self.kind == "confocal":
            pinhole = max(float(np.max(self.pinhole)), 1)
            radius = _CONFOCAL_RADII * pinhole * focus.airy_radius
            half_depth = _CONFOCAL_AXIAL_RADII * pinhole * focus.axial_radius
            half_depth += _aberration_length(focus)
            planes = min(planes, math.ceil(half_depth / axial[0])) if axial else 0
        elif planes:
            radius = _RADII_BEYOND_THE_CONE * focus.airy_radius
            radius += (planes * axial[0] + _aberration_length(focus)) * focus.cone_slope
        most = int(math.sqrt(_MOST_VOXELS / (2 * planes + 1))) // 2
        halves = [
            min(math.ceil(radius / step), n - 1, most)
            for step, n in zip((step_y, step_x), shape[-2:], strict=True)
        ]
        return tuple(2 * half + 1 for half in ([planes] if axial else []) + halves)

    def sampling_remark(self, spacing: Sequence[float]) -> str:
        """A warning if the voxels are much larger than the Nyquist criterion allows."""
        focus = self._focus()
        lateral = focus.wavelength / (4 * focus.aperture)
        limits = {"along Z": focus.axial_radius / 2, "in the plane": lateral}
        steps = spacing[0] if len(spacing) == 3 else 0, max(spacing[-2:])
        complaints = [
            f"{figure(step)} {where}, where {figure(limit, 2)} would hold all detail"
            for (where, limit), step in zip(limits.items(), steps, strict=True)
            if step > _UNDERSAMPLED * limit
        ]
        if not complaints:
            return ""
        listed = ", and ".join(complaints)
        return f"The image is undersampled: its step is {listed}. Expect less gain."


@dataclass(frozen=True)
class FittedOptics(Optics):
    """Optics for a part of the data, rendered as for the whole, whose spatial ``extent`` this is.
    The PSF's size sets the result's brightness, so all parts must have the same."""

    extent: Sequence[float] = ()

    def sides(self, shape: Sequence[int], spacing: Sequence[float]) -> Shape:
        whole = [max(round(e / step), 1) for e, step in zip(self.extent, spacing, strict=True)]
        return super().sides(whole, spacing)


def _aberration_length(focus: Focus) -> float:
    """About how far along z a mismatch of the indices spreads the focus."""
    return focus.depth * abs(focus.immersion_index / focus.sample_index - 1)


def _focal_shift(focus: Focus) -> float:
    """How far the brightest point of an aberrated focus lies from the paraxial focus. The PSF is
    centred on that point, so that deconvolution does not move the image along z.
    """
    if not _aberration_length(focus):
        return 0.0
    reach = 2 * _aberration_length(focus) + focus.axial_radius
    z = np.linspace(-1, 1, _FOCUS_SEARCH_POINTS) * reach
    return float(z[np.argmax(diffraction.profiles(focus, z, np.zeros(1)))])


@lru_cache(maxsize=2)
def _rendered(described: Optics, sides: Shape, steps: tuple[float, ...]) -> Array:
    focus, excitation = described._focus(), None
    if described.kind == "confocal":
        excitation = float(np.mean(described.excitation or optics.STOKES_RATIO * focus.wavelength))
    pinhole = float(np.mean(described.pinhole))
    psf = optics.rendered(
        focus, steps, sides, excitation, pinhole, shift=_focal_shift(focus), dtype=np.float32
    )
    psf.flags.writeable = False
    return psf
