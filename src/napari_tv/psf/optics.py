"""The PSFs of microscopes, on the pixels of an image.

``diffraction`` gives the intensity I(z, r; λ) round a focus. From it, the PSF is

    widefield:  I(z, r; emission)
    confocal:   I(z, r; excitation) · (I(z, r; emission) convolved with the pinhole's disc),

summed over the area of each pixel.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import Array, Shape
from napari_tv.psf import diffraction
from napari_tv.psf.checks import check_size, positive, shape_of
from napari_tv.psf.diffraction import Focus

STOKES_RATIO = 0.92
"""Chosen: a usual dye's excitation wavelength over its emission's."""
WIDEST_PINHOLE = 50
"""Chosen, in Airy units: a larger figure is in micrometres."""

# Chosen, for entries that are right to a fraction of a percent.
_SAMPLES_AN_AIRY_RADIUS = 24
_MOST_SUBPIXELS = 15

# Chosen. Outside these ranges, the wavelength and the spacing must be in different units.
_AIRY_PIXELS = (1e-2, 50)  # The Airy radius, in pixels.
_AXIAL_PLANES = (0.025, 300)  # The axial radius, in planes.
_METRE_SLIP = 1e5  # A focus of more samples than this suggests a spacing in metres.
_WIDEST = 4096  # The longest side of a PSF, in pixels.

# Chosen: how far a PSF extends from its focus when no shape is given.
_DEFAULT_AIRY_RADII = 4  # In the plane. A volume adds a share of the cone's radius to that.
_DEFAULT_SHARE_OF_CONE = 0.4
_WIDEFIELD_AXIAL_RADII, _CONFOCAL_AXIAL_RADII = 3, 2
_LONGEST_HALF_SIDE = 64  # In pixels.


def checked_focus(na: float, wavelength: float, refractive_index: float) -> Focus:
    index = positive("refractive_index", refractive_index)
    if positive("na", na) >= index:
        raise ValueError(
            f"na={na!r} must be below the refractive index of the immersion, {index!r}."
        )
    return Focus(
        na=float(na),
        wavelength=positive("wavelength", wavelength),
        immersion_index=index,
        sample_index=index,
    )


def checked_steps(focus: Focus, spacing: Sequence[float]) -> list[float]:
    """The spacing as floats. It is refused if the focus would span far too few or many pixels."""
    steps = [positive("spacing", step) for step in spacing]
    if len(steps) not in (2, 3):
        raise ValueError(f"spacing must be (y, x) or (z, y, x), not {spacing!r}.")
    least, most = _AIRY_PIXELS
    for step in steps[-2:]:
        if not least < (pixels := focus.airy_radius / step) < most:
            raise ValueError(
                f"wavelength={focus.wavelength!r} and spacing={spacing!r} must be in the same "
                f"unit, such as micrometres: the focus would be {pixels:.3g} pixels wide. "
                + _likely_slip("the pixel size", "the wavelength", pixels)
            )
    least, most = _AXIAL_PLANES
    if len(steps) == 3 and not least < (planes := focus.axial_radius / steps[0]) < most:
        raise ValueError(
            f"All of spacing={spacing!r} must be in the same unit as wavelength="
            f"{focus.wavelength!r}: the focus would be {planes:.3g} planes deep. "
            + _likely_slip("the Z step", "the pixel size", planes)
        )
    return steps


def _likely_slip(step: str, other: str, samples: float) -> str:
    """A question that names the likely wrong unit. The focus would span this many ``samples`` of
    ``step``, where a few are usual.
    """
    if samples < 1:
        return f"Is {step} in nanometres, and {other} in micrometres?"
    if samples < _METRE_SLIP:
        return f"Is {step} in micrometres and {other} in nanometres, or {step} in millimetres?"
    return f"Is {step} in metres?"


def _sides(
    focus: Focus, steps: Sequence[float], shape: Sequence[int] | None, axial_radii: int
) -> Shape:
    """The given ``shape``, checked; or else one that extends so many ``axial_radii`` along z."""
    if shape is not None:
        sides = shape_of(shape, len(steps))
        check_size(sides, _WIDEST)
        return sides
    depth, across = axial_radii * focus.axial_radius, _DEFAULT_AIRY_RADII * focus.airy_radius
    if len(steps) == 3:
        across += _DEFAULT_SHARE_OF_CONE * depth * focus.cone_slope
    extents = zip([depth, across, across][-len(steps) :], steps, strict=True)
    return tuple(2 * min(math.ceil(e / step), _LONGEST_HALF_SIDE) + 1 for e, step in extents)


def _radii(focus: Focus, longest: float) -> Array:
    """The distances from the axis at which the radial profile is sampled."""
    step = focus.airy_radius / _SAMPLES_AN_AIRY_RADIUS
    return step * np.arange(math.ceil(longest / step) + 2)


def _through_pinhole(profiles: Array, radii: Array, pinhole_radius: float) -> Array:
    """Each radial profile, summed over a disc of ``pinhole_radius`` round each point. Of the ring
    at radius ρ, the disc at r holds the arc whose half-angle the cosine rule gives."""
    r, ring = radii[:, None], radii + radii[1] / 2
    arcs = np.arccos(
        np.clip((r**2 + ring**2 - pinhole_radius**2) / np.maximum(2 * r * ring, 1e-300), -1, 1)
    )
    between = (profiles + np.pad(profiles[:, 1:], [(0, 0), (0, 1)])) / 2
    return between @ (arcs * ring).T


def rendered(
    focus: Focus,
    steps: Sequence[float],
    sides: Shape,
    excitation: float | None = None,
    pinhole: float = 1.0,
    shift: float = 0.0,
    dtype: type = np.float64,
) -> Array:
    """The light that each pixel gathers, with the middle plane at ``shift`` from the paraxial
    focus. With an ``excitation`` wavelength it is confocal."""
    planes = sides[0] if len(sides) == 3 else 1
    z = shift + (np.arange(planes) - planes // 2) * steps[0]
    subpixels = [
        min(2 * math.ceil(2 * s / focus.airy_radius) - 1, _MOST_SUBPIXELS) for s in steps[-2:]
    ]
    # The PSF is symmetric, so one quadrant is computed and then mirrored.
    y, x = (
        (np.arange((n // 2 + 1) * k) - k // 2) * step / k
        for n, k, step in zip(sides[-2:], subpixels, steps[-2:], strict=True)
    )
    distance, pinhole_radius = np.hypot(y[:, None], x), pinhole * focus.airy_radius
    radii = _radii(focus, distance.max() + (pinhole_radius if excitation else 0))
    profiles = diffraction.profiles(focus, z, radii)
    if excitation:
        illumination = diffraction.profiles(focus._replace(wavelength=excitation), z, radii)
        profiles = illumination * _through_pinhole(profiles, radii, max(pinhole_radius, radii[1]))
    # Each subpixel interpolates the radial profile between two of its samples.
    below, fraction = np.divmod(distance / radii[1], 1)
    below = below.astype(np.intp)
    mirrored = np.ix_(*(np.abs(np.arange(n) - n // 2) for n in sides[-2:]))
    psf: Array = np.empty((planes, *sides[-2:]), dtype)
    for plane, profile in zip(psf, profiles, strict=True):
        threads.check_cancelled()
        quadrant = profile[below] + fraction * np.diff(profile)[below]
        pixels = quadrant.reshape(len(y) // subpixels[0], subpixels[0], -1, subpixels[1]).sum(
            axis=(1, 3)
        )
        plane[...] = pixels[mirrored]
    psf /= psf.sum(dtype=np.float64)
    return psf.reshape(sides)


def widefield(
    na: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None = None,
) -> Array:
    """The PSF of a widefield microscope without aberrations, by the vectorial model.

    An array that is smaller than the stack leaves the haze in the result. To deconvolve a stack,
    prefer ``Optics``, which is rendered to fit the data.

    Parameters
    ----------
    na : float
        The objective's numerical aperture.
    wavelength : float
        The wavelength of the emission, in the unit of ``spacing``.
    refractive_index : float
        The refractive index of the immersion, which must exceed ``na``.
    spacing : sequence of float
        The pixel size, as (y, x) or (z, y, x).
    shape : sequence of int, optional
        The shape of the PSF. By default it spans the focus and the start of the out-of-focus cone.

    Returns
    -------
    ndarray
        The light that each pixel gathers, with sum 1 and the focus at index ``n // 2``.

    Raises
    ------
    ValueError
        If the wavelength and the spacing are evidently in different units.

    References
    ----------
    * B. Richards and E. Wolf (1959). Electromagnetic diffraction in optical systems II. Structure
      of the image field in an aplanatic system.

    Examples
    --------
    >>> import napari_tv as tv
    >>> psf = tv.psf.widefield(1.4, 0.52, 1.515, spacing=(0.3, 0.13, 0.13), shape=(9, 21, 21))
    >>> bool(psf[4, 10, 10] == psf.max())
    True
    """
    focus = checked_focus(na, wavelength, refractive_index)
    steps = checked_steps(focus, spacing)
    return rendered(focus, steps, _sides(focus, steps, shape, _WIDEFIELD_AXIAL_RADII))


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
    """The PSF of a confocal microscope without aberrations, by the vectorial model.

    It is the focus of the excitation, times the focus of the emission summed over the pinhole.

    Parameters
    ----------
    na : float
        The objective's numerical aperture.
    wavelength : float
        The wavelength of the emission, in the unit of ``spacing``.
    refractive_index : float
        The refractive index of the immersion, which must exceed ``na``.
    spacing : sequence of float
        The pixel size, as (y, x) or (z, y, x).
    shape : sequence of int, optional
        The shape of the PSF. By default it spans the focus and its first rings.
    excitation : float, optional
        The wavelength of the excitation. By default it is 0.92 of ``wavelength``.
    pinhole : float, default 1
        The pinhole's diameter, in Airy units.

    Returns
    -------
    ndarray
        The light that each pixel gathers, with sum 1 and the focus at index ``n // 2``.

    Raises
    ------
    ValueError
        If the wavelength and the spacing are evidently in different units.

    References
    ----------
    * B. Richards and E. Wolf (1959). Electromagnetic diffraction in optical systems II. Structure
      of the image field in an aplanatic system.

    Examples
    --------
    >>> import napari_tv as tv
    >>> numbers = 1.4, 0.52, 1.515, (0.15, 0.05, 0.05), (9, 21, 21)
    >>> bool(tv.psf.confocal(*numbers).max() > tv.psf.widefield(*numbers).max())
    True
    """
    focus = checked_focus(na, wavelength, refractive_index)
    steps = checked_steps(focus, spacing)
    excitation = (
        STOKES_RATIO * wavelength if excitation is None else positive("excitation", excitation)
    )
    sides = _sides(focus, steps, shape, _CONFOCAL_AXIAL_RADII)
    if positive("pinhole", pinhole) > WIDEST_PINHOLE:
        raise ValueError(f"pinhole={pinhole!r} must be in Airy units, such as 1.")
    return rendered(focus, steps, sides, excitation, pinhole)
