"""A PSF from the image of one fluorescent bead, or of several.

A bead is much smaller than the focus, so its image is the PSF plus a background and noise. The
steps are these:

1. Detect spots in the smoothed image, and drop those that are diffraction rings of another.
2. Keep the beads that are single, isolated and clear of the image's edge.
3. Align those to a fraction of a pixel, and average them.
4. Remove the background and denoise the faint voxels: see ``faint_light``.

An image with one spot needs only the last step.
"""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, spatial

from napari_tv.core.arrays import Array
from napari_tv.psf import faint_light
from napari_tv.psf.checks import normalised, real_array

# Chosen. A bead's width is its full width at half maximum.
_LEAST_HEIGHT = 0.15  # A spot must have this share of the brightest spot's height,
_LEAST_SIGNIFICANCE = 4  # and stand this many standard deviations above the smoothed noise.
_RING_DISTANCE = 3  # A spot within this many widths of a bead,
_RING_HEIGHT = 0.4  # and below this share of its height, is one of its diffraction rings.
_LEAST_SEPARATION = 4  # In widths, from a usable bead to the next one,
_LEAST_EDGE_DISTANCE = 2  # and to the image's edge.
_CLUMP_FLUX, _CLUMP_WIDTH = 1.6, 1.25  # A spot that exceeds a typical bead so much is a clump.
_TYPICAL_PERCENTILE = 40  # Below the median, since clumps are always wider and brighter.
_RING_GAP = 3  # The dark gap between two diffraction rings is narrower than this many pixels.

# Chosen, to recognise a bead that still has its background. In its focal plane these two quantiles
# both lie in the background, and so differ by less than this share of the bead's height.
_BACKGROUND_QUANTILES, _MOST_BACKGROUND_SPREAD = (0.2, 0.6), 0.1
_LEAST_RAW_SIDE = 9  # In pixels. A smaller PSF shows no background.
_NOTABLE_OFFSET = 0.2  # A background with less than this share of the PSF's sum gets no remark.


class _Bead(NamedTuple):
    """A detected spot. Its ``centre`` and its ``widths`` along each axis are in pixels."""

    centre: Array
    widths: Array
    height: float

    @property
    def width(self) -> float:
        return float(self.widths[-2:].max())

    @property
    def flux(self) -> float:
        return self.height * float(self.widths[-2:].prod())


def _without_background(image: Array) -> tuple[Array, float]:
    """The image less its median background, and the noise's standard deviation."""
    border = np.ones(image.shape, bool)
    border[tuple(slice(1, -1) if n > 2 else slice(None) for n in image.shape)] = False
    image = image - min(np.median(image), np.median(image[border]))
    return image, faint_light.noise_below_zero(image)


def _brightest_centre(stack: Array) -> Array:
    """The position of the brightest spot in a stack ``(Z, Y, X)``, to a fraction of a pixel."""
    bead = np.maximum(_without_background(stack)[0], 0)
    smooth = ndimage.gaussian_filter(bead, 1.0, mode="nearest")
    peak = np.unravel_index(np.argmax(smooth), bead.shape)
    parts, _ = ndimage.label(smooth >= 0.5 * smooth[peak])
    core = (parts == parts[peak]) * bead
    # The fourth power draws the centre of mass toward the peak of a lopsided bead.
    return np.array(ndimage.center_of_mass(core**4) if core.any() else peak)


def _cleaned_and_centred(image: Array) -> Array:
    """The PSF from an image with one bead."""
    stack = image[(None,) * (3 - image.ndim)]
    centre = _brightest_centre(stack)
    bead = faint_light.cleaned(stack, centre)
    if not bead.any():
        raise ValueError(
            "The PSF image has no bead: after its background is removed it sums to zero."
        )
    offsets = [n // 2 - round(float(c)) for n, c in zip(bead.shape, centre, strict=True)]
    return normalised(ndimage.shift(bead, offsets, order=0)).reshape(image.shape)


def offset_remark(psf: Array) -> str:
    """A warning if a PSF ``(Z, Y, X)`` looks like a raw bead, which is a spot on a flat background.
    Otherwise an empty string.
    """
    if min(psf.shape[1:]) < _LEAST_RAW_SIDE:
        return ""
    plane = psf[np.unravel_index(np.argmax(psf), psf.shape)[0]]
    level, upper = np.quantile(plane, _BACKGROUND_QUANTILES)
    share = level * psf.size / psf.sum()
    is_flat = upper - level < min(level, _MOST_BACKGROUND_SPREAD * (plane.max() - level))
    if share < _NOTABLE_OFFSET or not is_flat:
        return ""
    return (
        f"The PSF looks like a raw image of a bead: a constant level holds about {share:.0%} of "
        "its light, which ruins the result. Pass it through psf.measured first."
    )


def _bead_from_moments(smooth: Array, box: tuple[slice, ...], footprint: Array) -> _Bead:
    """Measure the spot that covers ``footprint`` in the lateral ``box``, by the moments of its part
    above half its peak.
    """
    box = (*(slice(0, n) for n in smooth.shape[:-2]), *box)
    part = smooth[box] * footprint
    height = float(part.max())
    weights = np.maximum(part - height / 2, 0)
    places = np.indices(part.shape).reshape(part.ndim, -1)
    centre = np.average(places, axis=1, weights=weights.ravel())
    variances = np.average((places.T - centre) ** 2, axis=0, weights=weights.ravel())
    # A Gaussian's width at half maximum is about 5 times the standard deviation of these weights.
    # The variance of a position within one pixel is 1/12.
    widths = 5 * np.sqrt(variances + 1 / 12)
    return _Bead(centre=centre + [along.start for along in box], widths=widths, height=height)


def _detected_beads(image: Array, noise: float) -> list[_Bead]:
    """The spots of the maximum projection along z, brightest first, without diffraction rings."""
    smooth = ndimage.gaussian_filter(image, 1.0, mode="nearest")
    brightest = smooth.reshape(-1, *smooth.shape[-2:]).max(axis=0)
    # The smoothing lowers the noise by about half for each axis beyond the first.
    least = max(
        _LEAST_HEIGHT * brightest.max(), _LEAST_SIGNIFICANCE * noise / 2 ** (image.ndim - 1)
    )
    parts, _ = ndimage.label(brightest > least, np.ones((3, 3)))
    peaks = [
        _bead_from_moments(smooth, box, parts[box] == label)
        for label, box in enumerate(ndimage.find_objects(parts), 1)
    ]
    beads: list[_Bead] = []
    for peak in sorted(peaks, key=lambda bead: -bead.height):
        if not any(_is_ring(peak, bead) for bead in beads):
            beads.append(peak)
    return beads


def _is_ring(peak: _Bead, bead: _Bead) -> bool:
    distance = np.hypot(*(peak.centre - bead.centre)[-2:])
    return bool(distance < _RING_DISTANCE * bead.width and peak.height < _RING_HEIGHT * bead.height)


def _usable_beads(beads: list[_Bead], separations: Array, shape: tuple[int, ...]) -> list[int]:
    """The indices of the beads that are no clumps, and lie clear of other beads and of the edge.
    ``separations`` holds each bead's lateral distance to the nearest other.
    """
    width = np.percentile([bead.width for bead in beads], _TYPICAL_PERCENTILE, method="nearest")
    depth = np.median([bead.widths[0] for bead in beads])
    clearance = np.array(
        [min(depth, shape[0] // 4), _LEAST_EDGE_DISTANCE * width, _LEAST_EDGE_DISTANCE * width]
    )[-len(shape) :]
    inside = [
        k
        for k, bead in enumerate(beads)
        if (bead.centre >= clearance).all()
        and (bead.centre <= np.subtract(shape, 1) - clearance).all()
    ]
    if not inside:
        return []
    flux = np.percentile([beads[k].flux for k in inside], _TYPICAL_PERCENTILE)
    return [
        k
        for k in inside
        if separations[k] > _LEAST_SEPARATION * width
        and beads[k].width <= _CLUMP_WIDTH * width
        and beads[k].flux <= _CLUMP_FLUX * flux
    ]


def _averaged(image: Array, centres: Array, chosen: list[int], radius: int) -> Array:
    """The mean of the ``chosen`` beads, aligned by cubic splines, out to a lateral ``radius``.

    Each bead contributes only the pixels that lie nearer to it than to any other bead. The sum at
    each pixel is divided by the summed heights of the beads that contributed there.
    """
    sides = [*image.shape[:-2], *(min(2 * radius + 1, n) for n in image.shape[-2:])]
    offsets = np.moveaxis(np.indices(sides), 0, -1) - np.floor_divide(sides, 2)
    spline, nearest = ndimage.spline_filter(image, mode="mirror"), spatial.KDTree(centres[:, -2:])
    sums, weights = np.zeros((2, *sides))
    for k in chosen:
        places = offsets + centres[k]
        values = ndimage.map_coordinates(
            spline, np.moveaxis(places, -1, 0), mode="mirror", prefilter=False
        )
        is_nearest = nearest.query(places.reshape(-1, *places.shape[-3:])[0, ..., -2:])[1] == k
        is_used = is_nearest & ((places > -0.5) & (places < np.subtract(image.shape, 0.5))).all(
            axis=-1
        )
        sums += is_used * values
        weights += is_used * values[*np.floor_divide(sides, 2)]
    return np.divide(sums, weights, out=np.zeros_like(sums), where=weights > 0)


def _without_neighbours(psf: Array) -> Array:
    """The PSF without light that is not connected to its peak, which came from other beads."""
    parts, _ = ndimage.label(ndimage.maximum_filter(psf, _RING_GAP) > 0)
    return normalised(psf * (parts == parts.flat[np.argmax(psf)]))


def measured(array: ArrayLike) -> Array:
    """Turn an image of beads into a PSF: remove the background, centre, average and normalise.

    The background is measured far from the bead. Over a whole stack its noise would outweigh the
    bead, so faint pixels take the mean of their ring round the optical axis, and are 0 where even
    that does not stand out. A widefield bead thus keeps its cone of out-of-focus light.

    A single bead is centred to the nearest pixel, and the shape is kept. Several, side by side,
    are aligned to a fraction of a pixel and averaged in a box as wide as their usual distance.
    Clumps, close pairs and beads at the edge are left out.

    Parameters
    ----------
    array : array_like
        A line, plane or stack that shows beads, at the pixel size of the data to be restored.

    Returns
    -------
    ndarray
        The PSF, with sum 1, no negative values, and the bead's centre at index ``n // 2``.

    Warns
    -----
    UserWarning
        If there are several spots, but none is a whole bead on its own.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> light = np.pad(20_000 * tv.psf.gaussian(1.5), [(2, 10), (7, 5)])
    >>> bead = np.random.default_rng(0).poisson(light + 100)
    >>> psf = tv.psf.measured(bead)
    >>> psf.shape, bool(psf[12, 12] == psf.max())
    ((25, 25), True)
    """
    raw = real_array(array)
    image, noise = _without_background(raw)
    beads = _detected_beads(image, noise) if raw.ndim > 1 else []
    if len(beads) < 2:
        return _cleaned_and_centred(raw)
    centres = np.array([bead.centre for bead in beads])
    separations = spatial.KDTree(centres[:, -2:]).query(centres[:, -2:], 2)[0][:, 1]
    if chosen := _usable_beads(beads, separations, raw.shape):
        radius = int(np.median(separations[chosen]) / 2)
        return _without_neighbours(_cleaned_and_centred(_averaged(image, centres, chosen, radius)))
    warnings.warn(
        f"The PSF image has {len(beads)} spots, but none is a whole bead on its own. They are "
        "taken together as one PSF. If they are beads, crop the image to one.",
        stacklevel=2,
    )
    return _cleaned_and_centred(raw)
