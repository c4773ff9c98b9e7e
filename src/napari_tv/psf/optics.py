"""The PSFs of microscopes."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from napari_tv.core.arrays import Array
from napari_tv.psf.checks import normalised, positive, shape_of


def _optics(
    na: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None,
    planes: int,
) -> tuple[Callable[[float], Array], list[float], tuple[int, ...]]:
    """A function from a wavelength to the intensity around the focus, on a grid that is finer
    than the pixels where they are coarse; the grid's steps; and the PSF's shape."""
    import psfmodels

    na, wavelength = positive("na", na), positive("wavelength", wavelength)
    index = positive("refractive_index", refractive_index)
    steps = [positive("spacing", step) for step in spacing]
    if na >= index:
        raise ValueError(
            f"na={na!r} must be below the refractive index of the immersion, {index!r}."
        )
    if len(steps) not in (2, 3):
        raise ValueError(f"spacing must be (y, x) or (z, y, x), not {spacing!r}.")
    radius, depth = 0.61 * wavelength / na, wavelength / (index - math.sqrt(index**2 - na**2))
    if not 1e-2 < radius / steps[-1] < 50:
        raise ValueError(
            f"wavelength={wavelength!r} and spacing={spacing!r} must be in the same unit, such as "
            f"micrometres: as given, the focus would be {radius / steps[-1]:.3g} pixels wide."
        )
    if shape is None:
        across = 4 * radius
        if len(steps) == 3:  # Wide enough for most of the cone of light in the farthest plane.
            across += 0.4 * planes * depth * na / math.sqrt(index**2 - na**2)
        extents = [planes * depth, across, across][-len(steps) :]
        shape = [
            2 * min(math.ceil(e / step), 64) + 1 for e, step in zip(extents, steps, strict=True)
        ]
    sides = shape_of(shape, len(steps))
    fine = [min(2 * math.ceil(2 * step / radius) - 1, 15) for step in steps[-2:]]
    axes = [
        (np.arange(n * k) - k // 2 - n // 2 * k) * step / k
        for n, k, step in zip(sides[-2:], fine, steps[-2:], strict=True)
    ]
    distance = np.hypot(axes[0][:, None], axes[1])
    z = (np.arange(sides[0]) - sides[0] // 2) * steps[0] if len(steps) == 3 else np.zeros(1)

    def intensity(light: float) -> Array:
        # psfmodels works in micrometres and on square pixels. Diffraction has no scale of its
        # own, so compute for green light, and read the profile along one radius.
        unit, step = 0.5 / light, radius / 16
        count = math.ceil(distance.max() / step) + 2
        planes = psfmodels.vectorial_psf(
            z * unit,
            nx=2 * count + 1,
            dxy=step * unit,
            wvl=0.5,
            normalize=False,
            params={"NA": na, "ni": index, "ni0": index, "ns": index},
        )
        profiles = planes[:, count, count:]
        return np.array([np.interp(distance / step, np.arange(count + 1), p) for p in profiles])

    return intensity, [step / k for step, k in zip(steps[-2:], fine, strict=True)], sides


def _binned(fine: Array, sides: tuple[int, ...]) -> Array:
    height, width = sides[-2:]
    pixels = fine.reshape(len(fine), height, fine.shape[1] // height, width, -1).sum(axis=(2, 4))
    return normalised(pixels.reshape(sides))


def widefield(
    na: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None = None,
) -> Array:
    """A widefield microscope without aberrations, by the vectorial model of ``psfmodels``.

    ``wavelength`` is that of the emission, in the unit of ``spacing``, which is (y, x) or
    (z, y, x). By default the PSF spans the focus and the first of its out-of-focus cone.
    """
    intensity, _, sides = _optics(na, wavelength, refractive_index, spacing, shape, planes=3)
    return _binned(intensity(wavelength), sides)


def confocal(
    na: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None = None,
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
) -> Array:
    """A confocal microscope: the excitation's focus times the emission's, seen through a pinhole.

    ``pinhole`` is a diameter in Airy units. ``excitation`` is by default 0.92 of ``wavelength``.
    """
    intensity, steps, sides = _optics(na, wavelength, refractive_index, spacing, shape, planes=2)
    radius = positive("pinhole", pinhole) * 0.61 * wavelength / na
    y, x = np.ix_(*(np.arange(-(r := math.ceil(radius / step)), r + 1) * step for step in steps))
    hole = np.clip((radius - np.hypot(y, x)) / min(steps) + 0.5, 0, 1)
    seen = ndimage.convolve(intensity(wavelength), hole[None], mode="constant")
    lit = intensity(0.92 * wavelength if excitation is None else positive("excitation", excitation))
    return _binned(seen * lit, sides)
