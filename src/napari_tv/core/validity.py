"""The mask of valid pixels: those that hold a measurement.

A measurement has noise. So a region of exactly one value holds none if the pixels round it are
noisy and the scene cannot explain that value. There are three such kinds of region:

- *Padding* is zero, large, and begins abruptly: the borders of registration, stitching or
deskewing.
- A *marker* lies far outside the values round it: a no-data value, a label or a scale bar.
- *Saturation* lies above all the pixels that it touches.

The zeros of photon counting are none of these, since they thin out gradually. Neither are the
regions of a drawing, since no noise surrounds them. Each region is judged by the pixels next to it,
so a tile finds the same mask as the whole image. NaN and infinite pixels are invalid too.
"""

import numpy as np
from scipy import ndimage

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.regions import COLUMNS, describe_regions

_SEED_RUN = 5
"""Chosen: a region is examined if it has this many pixels in a row, as a letter's stroke does."""
_LEAST_MARKER, _LEAST_PADDING = 8, 64
"""Chosen, in pixels. Rounding makes regions of up to about 30 pixels in quiet 8-bit noise."""
_LEAST_EXTREMA = 0.15
"""Chosen: 2/3 of white noise's pixels are extrema along a line, and 1/4 after a blur of 1.5."""
_MOST_EQUAL = 0.25
"""Chosen: round padding or a marker, a smaller share of the pixels has its value."""
_ABRUPT, _STEEP = 0.6, 0.1
"""Chosen: the step to the first pixel outside, over the step to the third. It is 1 round padding
and about 1/4 round a saturated spot. A blurred plateau levels off, and has less than 0.1."""
_MARKER_JUMP = 6
"""Chosen: the step to a marker, over the mean step between the pixels round it."""
_ONE_SIDED = 0.95
"""Chosen: a marker lies above nearly all of the pixels that it touches, or below nearly all."""
_SOLID = 5
"""Chosen: noise that is merely clipped here and there fills no square of this side."""
_NO_DATA = np.array([3.4e38, 3.403e38, 1.79e308])
"""Programs write the end of float32's range, between the first two of these magnitudes, or of
float64's, beyond the third, for missing data."""
_CHUNK = 1 << 20
"""Tuned: this many values are searched for seeds at once."""


def _seeds(planes: Array) -> Array:
    """Where a run of equal pixels starts along y or x, in ``(S, Z, Y, X)``."""
    seeds = np.zeros(planes.shape[1:], bool)
    for image, found in ((planes, seeds), (planes.swapaxes(2, 3), seeds.swapaxes(1, 2))):
        if (starts := image.shape[3] - _SEED_RUN + 1) > 0:
            same = image[0, ..., 1:] == image[0, ..., :-1]
            for sample in image[1:]:
                same &= sample[..., 1:] == sample[..., :-1]
            run = same[..., :starts] & same[..., 1 : starts + 1]
            for offset in range(2, _SEED_RUN - 1):
                run &= same[..., offset : offset + starts]
            found[..., :starts] |= run
    return seeds


def _grey(plane: Array) -> Array:
    """``(Y, X)`` from ``(S, Y, X)``. Unequal weights keep different colours apart."""
    weights = np.sqrt(1 + np.arange(len(plane)) / np.pi) / len(plane)
    return np.asarray(sum(w * s.astype(np.float64) for w, s in zip(weights, plane, strict=True)))


def _unmeasured(plane: Array, seeds: Array, missing: Array) -> Array | bool:
    """The padding, markers and saturation in one plane ``(S, Y, X)``."""
    grey = np.ascontiguousarray(_grey(np.where(missing, 0, plane) if missing.any() else plane))
    labels = np.zeros(grey.shape, np.int32)
    seeds, missing = np.ascontiguousarray(seeds), np.ascontiguousarray(missing)
    table = describe_regions(labels, grey, seeds, missing, _LEAST_MARKER)
    region = dict(zip(COLUMNS, table.T, strict=True))
    amid_noise = region["extrema"] > _LEAST_EXTREMA * np.maximum(region["triples"], region["rays"])
    is_abrupt = amid_noise & (region["near"] > _ABRUPT * region["far"])
    is_abrupt &= region["equal"] < _MOST_EQUAL * region["rays"]
    values = grey.flat[region["first"].astype(int)]
    is_padding = is_abrupt & (values == 0) & (region["size"] >= _LEAST_PADDING)
    is_one_sided = np.abs(2 * region["below"] - region["rays"]) > _ONE_SIDED * region["rays"]
    is_marker = is_abrupt & is_one_sided & (region["near"] > _MARKER_JUMP * region["step"])
    is_saturated = amid_noise & (region["below"] == region["rays"])
    is_saturated &= (region["near"] > _STEEP * region["far"]) & (region["size"] >= _SOLID**2)
    if not (is_marker | is_padding | is_saturated).any():
        return False

    def pixels(chosen: Array) -> Array:
        return np.pad(chosen, 1)[labels]

    found = pixels(is_marker | is_padding)
    if is_saturated.any():
        saturated = pixels(is_saturated)
        cores = ndimage.minimum_filter(saturated, _SOLID)
        found |= saturated & ndimage.maximum_filter(cores, 2 * _SOLID - 1)
    if is_marker.any():
        # A marker's value that no measurement comes near marks single pixels too.
        levels = np.unique(grey[~missing])
        steps = np.diff(levels)
        gaps = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
        gaps = gaps[np.searchsorted(levels, values[is_marker])]
        jumps = region["near"][is_marker] / region["rays"][is_marker]
        is_isolated = gaps > np.maximum(jumps / 2, _MARKER_JUMP * np.median(steps))
        found |= np.isin(grey, values[is_marker][is_isolated])
    return found


def _mark_planes(invalid: Array, image: Array) -> None:
    """Add to ``invalid`` ``(Z, Y, X)`` what each plane of the image shows."""
    together = max(1, _CHUNK // image[:, 0].size)
    for first in range(0, image.shape[1], together):
        seeds = _seeds(image[:, first : first + together])
        for k in np.flatnonzero(seeds.any(axis=(1, 2))):
            invalid[first + k] |= _unmeasured(image[:, first + k], seeds[k], invalid[first + k])


def valid_pixels(image: Array, is_volume: bool = True) -> Array | None:
    """``(Z, Y, X)`` for an image ``(S, Z, Y, X)``; or None if all pixels are valid.

    Unless the image ``is_volume``, its planes are unrelated.
    """
    invalid = np.zeros(image.shape[1:], bool)
    if image.dtype.kind == "f" and not max(-float(image.min()), float(image.max())) < _NO_DATA[0]:
        for sample, z in np.ndindex(image.shape[:2]):  # NaN is sorted last, as infinity is.
            invalid[z] |= np.searchsorted(_NO_DATA, np.abs(image[sample, z]), "right") % 2 == 1
    _mark_planes(invalid, image)
    if is_volume and image.shape[1] > 1:
        # A blank plane has no surroundings of its own. Sections along z show them.
        corners = image[:, :, :1, :1]
        maybe = np.flatnonzero((image[:, :, -1:] == corners).all(axis=(0, 2, 3)))
        if blank := [z for z in maybe if (image[:, z] == corners[:, z]).all()]:
            sections = np.zeros_like(invalid)
            _mark_planes(sections.swapaxes(0, 1), image.swapaxes(1, 2))
            invalid[blank] |= (sections[blank].mean(axis=(1, 2)) > 0.5)[:, None, None]
    return ~invalid if invalid.any() else None


def all_valid(images: Array) -> bool:
    """Whether every pixel of the images ``(count, S, Z, Y, X)`` is valid."""
    if images.shape[2] > 1:
        return all(valid_pixels(image) is None for image in images)
    return valid_pixels(images[:, :, 0].swapaxes(0, 1), is_volume=False) is None


def with_nan(image: Array) -> Array:
    """The image ``(S, Z, Y, X)`` with NaN at its invalid pixels, as the estimates take it."""
    valid = valid_pixels(image)
    return image if valid is None else np.where(valid, image, np.float32(np.nan))
