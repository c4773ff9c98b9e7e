"""A PSF from the image of one bead, or of several."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, spatial

from napari_tv.core.arrays import Array
from napari_tv.psf import faint_light
from napari_tv.psf.checks import normalised, real_array

# Chosen. Distances are in widths of a bead at half its height.
_FAINTEST = 0.15  # Of the brightest.
_LEAST_SIGNIFICANCE = 4  # Times the noise of a pixel, after smoothing.
_RING_DISTANCE, _RING_HEIGHT = 3, 0.4  # A lower peak that near is a ring of the brighter one.
_CROWDED, _EDGE = 4, 2
_CLUMP_LIGHT, _CLUMP_WIDTH = 1.6, 1.25  # Times that of a usual bead.
_RING_GAP = 3  # In pixels: the dark between two rings is narrower.
_USUAL = 40  # The percentile of a usual bead: clumps only ever add.

# Chosen. In the focal plane of a raw bead these quantiles differ by noise alone, which is a small
# share of the bead's height.
_FLAT_QUANTILES, _FLAT_RISE = (0.2, 0.6), 0.1
_LEAST_RAW_SIDE = 9
_NOTABLE_OFFSET = 0.2  # Of the PSF's sum.


class _Bead(NamedTuple):
    """``widths`` are along each axis, in pixels."""

    centre: Array
    widths: Array
    height: float

    @property
    def width(self) -> float:
        return float(self.widths[-2:].max())

    @property
    def light(self) -> float:
        return self.height * float(self.widths[-2:].prod())


def _without_background(image: Array) -> tuple[Array, float]:
    """The image, and its noise."""
    border = np.ones(image.shape, bool)
    border[tuple(slice(1, -1) if n > 2 else slice(None) for n in image.shape)] = False
    image = image - min(np.median(image), np.median(image[border]))
    return image, float(np.sqrt(2 * np.mean(np.minimum(image, 0) ** 2)))


def _centre(stack: Array) -> Array:
    """Of the brightest spot in ``(Z, Y, X)``."""
    bead = np.maximum(_without_background(stack)[0], 0)
    smooth = ndimage.gaussian_filter(bead, 1.0, mode="nearest")
    peak = np.unravel_index(np.argmax(smooth), bead.shape)
    parts, _ = ndimage.label(smooth >= 0.5 * smooth[peak])
    core = (parts == parts[peak]) * bead
    return np.array(ndimage.center_of_mass(core**4) if core.any() else peak)


def _single(image: Array) -> Array:
    stack = image[(None,) * (3 - image.ndim)]
    centre = _centre(stack)
    bead = faint_light.cleaned(stack, centre)
    if not bead.any():
        raise ValueError(
            "The PSF image has no bead: after its background is removed it sums to zero."
        )
    offsets = [n // 2 - round(float(c)) for n, c in zip(bead.shape, centre, strict=True)]
    return normalised(ndimage.shift(bead, offsets, order=0)).reshape(image.shape)


def offset_remark(psf: Array) -> str:
    """A warning if a PSF ``(Z, Y, X)`` looks like a raw bead: a spot on a level that is flat."""
    if min(psf.shape[1:]) < _LEAST_RAW_SIDE:
        return ""
    plane = psf[np.unravel_index(np.argmax(psf), psf.shape)[0]]
    level, upper = np.quantile(plane, _FLAT_QUANTILES)
    share = level * psf.size / psf.sum()
    is_flat = upper - level < min(level, _FLAT_RISE * (plane.max() - level))
    if share < _NOTABLE_OFFSET or not is_flat:
        return ""
    return (
        f"The PSF looks like a raw image of a bead: a constant level holds about {share:.0%} of "
        "its light, which ruins the result. Pass it through psf.measured first."
    )


def _described(smooth: Array, box: tuple[slice, ...], footprint: Array) -> _Bead:
    """From the moments of what stands above half the peak."""
    box = (*(slice(0, n) for n in smooth.shape[:-2]), *box)
    part = smooth[box] * footprint
    height = float(part.max())
    weights = np.maximum(part - height / 2, 0)
    places = np.indices(part.shape).reshape(part.ndim, -1)
    centre = np.average(places, axis=1, weights=weights.ravel())
    variances = np.average((places.T - centre) ** 2, axis=0, weights=weights.ravel())
    # For a Gaussian, such a top is about five of its standard deviations wide.
    widths = 5 * np.sqrt(variances + 1 / 12)
    return _Bead(centre + [along.start for along in box], widths, height)


def _found(image: Array, noise: float) -> list[_Bead]:
    smooth = ndimage.gaussian_filter(image, 1.0, mode="nearest")
    brightest = smooth.reshape(-1, *smooth.shape[-2:]).max(axis=0)
    least = max(_FAINTEST * brightest.max(), _LEAST_SIGNIFICANCE * noise / 2 ** (image.ndim - 1))
    parts, _ = ndimage.label(brightest > least, np.ones((3, 3)))
    peaks = [
        _described(smooth, box, parts[box] == label)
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


def _usable(beads: list[_Bead], gaps: Array, shape: tuple[int, ...]) -> list[int]:
    """Those that are single, alone and whole. ``gaps`` are the distances to their neighbours."""
    width = np.percentile([bead.width for bead in beads], _USUAL, method="nearest")
    depth = np.median([bead.widths[0] for bead in beads])
    room = np.array([min(depth, shape[0] // 4), _EDGE * width, _EDGE * width])[-len(shape) :]
    whole = [
        k
        for k, bead in enumerate(beads)
        if (bead.centre >= room).all() and (bead.centre <= np.subtract(shape, 1) - room).all()
    ]
    if not whole:
        return []
    light = np.percentile([beads[k].light for k in whole], _USUAL)
    return [
        k
        for k in whole
        if gaps[k] > _CROWDED * width
        and beads[k].width <= _CLUMP_WIDTH * width
        and beads[k].light <= _CLUMP_LIGHT * light
    ]


def _averaged(image: Array, centres: Array, chosen: list[int], radius: int) -> Array:
    """A bead counts where the image has data that lie nearer to it than to any other."""
    sides = [*image.shape[:-2], *(min(2 * radius + 1, n) for n in image.shape[-2:])]
    offsets = np.moveaxis(np.indices(sides), 0, -1) - np.floor_divide(sides, 2)
    spline, nearest = ndimage.spline_filter(image, mode="mirror"), spatial.KDTree(centres[:, -2:])
    sums, weights = np.zeros((2, *sides))
    for k in chosen:
        places = offsets + centres[k]
        values = ndimage.map_coordinates(
            spline, np.moveaxis(places, -1, 0), mode="mirror", prefilter=False
        )
        own = nearest.query(places.reshape(-1, *places.shape[-3:])[0, ..., -2:])[1] == k
        counts = own & ((places > -0.5) & (places < np.subtract(image.shape, 0.5))).all(axis=-1)
        sums += counts * values
        weights += counts * values[*np.floor_divide(sides, 2)]
    return np.divide(sums, weights, out=np.zeros_like(sums), where=weights > 0)


def _without_neighbours(psf: Array) -> Array:
    """Light that is not joined to the bead's came from others."""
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
    beads = _found(image, noise) if raw.ndim > 1 else []
    if len(beads) < 2:
        return _single(raw)
    centres = np.array([bead.centre for bead in beads])
    gaps = spatial.KDTree(centres[:, -2:]).query(centres[:, -2:], 2)[0][:, 1]
    if chosen := _usable(beads, gaps, raw.shape):
        radius = int(np.median(gaps[chosen]) / 2)
        return _without_neighbours(_single(_averaged(image, centres, chosen, radius)))
    warnings.warn(
        f"The PSF image has {len(beads)} spots, but none is a whole bead on its own. They are "
        "taken together as one PSF. If they are beads, crop the image to one.",
        stacklevel=2,
    )
    return _single(raw)
