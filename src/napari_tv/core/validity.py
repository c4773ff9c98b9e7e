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

``kernels.regions`` measures each region along *rays*, which run outward from its border.
``_classified`` has the rules that turn those measurements into the three kinds.
"""

import numpy as np
from scipy import ndimage

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.core.kernels import regions

_SEED_LENGTH = 5
"""Chosen: a region is examined if it has this many pixels in a row, as a letter's stroke does."""
_LEAST_REGION_SIZE, _LEAST_PADDING_SIZE = 8, 64
"""Chosen, in pixels. Padding must be larger than the regions of up to about 30 pixels that rounding
makes in weak 8-bit noise."""
_LEAST_EXTREMA_FRACTION = 0.15
"""Chosen: the pixels round a region are noisy if this fraction are extrema along their ray. It is
2/3 for white noise, and 1/4 after a Gaussian blur of 1.5 pixels."""
_MOST_EQUAL_FRACTION = 0.25
"""Chosen: if this fraction of the rays meet the region's value again, the region thins out
gradually, and is neither padding nor a marker."""
_ABRUPT_STEP_RATIO, _SATURATED_STEP_RATIO = 0.6, 0.1
"""Chosen: lower limits for the step from a region to the first pixel outside, over the step to the
third. That ratio is 1 for padding, about 1/4 for a saturated spot, and below 0.1 for a blurred
plateau, which is part of the scene."""
_MARKER_STEP_RATIO = 6
"""Chosen: the step to a marker is at least this many times the steps between other pixels."""
_LEAST_ONE_SIDEDNESS = 0.95
"""Chosen: a marker lies above nearly all of the pixels that it touches, or below nearly all. The
two fractions must differ by this much."""
_SATURATED_SIDE = 5
"""Chosen: saturation fills a square of this side, which noise that is merely clipped does not."""
_NO_DATA_BOUNDS = np.array([3.4e38, 3.403e38, 1.79e308])
"""Derived: programs write the largest float32 or float64 for missing data, often rounded. Such a
magnitude lies between the first two of these bounds, or beyond the third."""
_CHUNK_SIZE = 1 << 18
"""Tuned: this many values are searched for seeds at once."""


def _seeds(image: Array) -> Array:
    """``(Z, Y, X)``: where a run of equal pixels starts along y or x, in ``(S, Z, Y, X)``."""
    seeds = np.zeros(image.shape[1:], bool)
    for rows, row_seeds in ((image, seeds), (image.swapaxes(2, 3), seeds.swapaxes(1, 2))):
        if (starts := rows.shape[3] - _SEED_LENGTH + 1) > 0:
            equals_next = rows[0, ..., 1:] == rows[0, ..., :-1]
            for sample in rows[1:]:
                equals_next &= sample[..., 1:] == sample[..., :-1]
            is_run = equals_next[..., :starts] & equals_next[..., 1 : starts + 1]
            for offset in range(2, _SEED_LENGTH - 1):
                is_run &= equals_next[..., offset : offset + starts]
            row_seeds[..., :starts] |= is_run
    return seeds


def _grey(plane: Array) -> Array:
    """``(Y, X)`` from ``(S, Y, X)``. Irrational weights give different colours different greys."""
    weights = np.sqrt(1 + np.arange(len(plane)) / np.pi) / len(plane)
    return np.asarray(sum(w * s.astype(np.float64) for w, s in zip(weights, plane, strict=True)))


def _classified(table: Array, values: Array) -> tuple[Array, Array, Array]:
    """Whether each region is padding, whether it is a marker, and whether it is saturated.

    ``table`` comes from ``describe_regions``, and ``values`` has each region's grey value.
    """
    column = table.T
    size, rays, below = column[regions.SIZE], column[regions.RAYS], column[regions.BELOW]
    near_step, far_step = column[regions.NEAR_STEP], column[regions.FAR_STEP]

    triples = np.maximum(column[regions.TRIPLES], rays)
    is_amid_noise = column[regions.EXTREMA] > _LEAST_EXTREMA_FRACTION * triples
    is_abrupt = is_amid_noise & (near_step > _ABRUPT_STEP_RATIO * far_step)
    is_abrupt &= column[regions.EQUAL] < _MOST_EQUAL_FRACTION * rays

    is_padding = is_abrupt & (values == 0) & (size >= _LEAST_PADDING_SIZE)

    is_marker = is_abrupt & (np.abs(2 * below - rays) > _LEAST_ONE_SIDEDNESS * rays)
    is_marker &= near_step > _MARKER_STEP_RATIO * column[regions.OUTER_STEP]

    is_saturated = is_amid_noise & (below == rays) & (size >= _SATURATED_SIDE**2)
    is_saturated &= near_step > _SATURATED_STEP_RATIO * far_step
    return is_padding, is_marker, is_saturated


def _isolated_values(all_values: Array, marker_values: Array, marker_steps: Array) -> Array:
    """Those of the markers' values that no other value in the plane comes near.

    ``marker_steps`` has the mean step from each marker to the pixels that it touches.
    """
    distinct = np.unique(all_values)
    gaps = np.diff(distinct)
    nearest_gaps = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    marker_gaps = nearest_gaps[np.searchsorted(distinct, marker_values)]
    least_gaps = np.maximum(marker_steps / 2, _MARKER_STEP_RATIO * np.median(gaps))
    return marker_values[marker_gaps > least_gaps]


def _invalid_regions(plane: Array, seeds: Array, missing: Array) -> Array | bool:
    """The mask of padding, markers and saturation in a plane ``(S, Y, X)``, or False for none."""
    grey = np.ascontiguousarray(_grey(np.where(missing, 0, plane) if missing.any() else plane))
    labels = np.zeros(grey.shape, np.int32)
    seeds, missing = np.ascontiguousarray(seeds), np.ascontiguousarray(missing)
    table = regions.describe_regions(labels, grey, seeds, missing, _LEAST_REGION_SIZE)
    values = grey.flat[table[:, regions.SEED].astype(int)]
    is_padding, is_marker, is_saturated = _classified(table, values)
    if not (is_marker | is_padding | is_saturated).any():
        return False

    def pixels_of(is_chosen: Array) -> Array:
        # The labels 0 and −1 belong to no row of the table, and index the two added entries.
        return np.pad(is_chosen, 1)[labels]

    invalid = pixels_of(is_marker | is_padding)
    if is_saturated.any():
        # Only the pixels near a solid square count. A region's thin branches are clipped noise.
        saturated = pixels_of(is_saturated)
        solid = ndimage.minimum_filter(saturated, _SATURATED_SIDE)
        invalid |= saturated & ndimage.maximum_filter(solid, 2 * _SATURATED_SIDE - 1)
    if is_marker.any():
        # A value that no measurement comes near is a no-data value, even in a single pixel.
        steps = table[is_marker, regions.NEAR_STEP] / table[is_marker, regions.RAYS]
        invalid |= np.isin(grey, _isolated_values(grey[~missing], values[is_marker], steps))
    return invalid


def _mark_planes(invalid: Array, image: Array) -> None:
    """Add the invalid regions of each plane of ``(S, Z, Y, X)`` to ``invalid`` ``(Z, Y, X)``."""
    planes_per_chunk = max(1, _CHUNK_SIZE // image[:, 0].size)

    def mark(first: int) -> None:
        seeds = _seeds(image[:, first : first + planes_per_chunk])
        for k in np.flatnonzero(seeds.any(axis=(1, 2))):
            z = first + k
            invalid[z] |= _invalid_regions(image[:, z], seeds[k], missing=invalid[z])

    threads.run(mark, range(0, image.shape[1], planes_per_chunk))


def _mark_blank_planes(invalid: Array, image: Array) -> None:
    """Add those planes of a volume to ``invalid`` that have one value and hold no measurement.

    Such a plane has no pixels round it to be judged by. So it is judged in the volume's xz
    sections, and is invalid if most of it is invalid there.
    """
    corners = image[:, :, :1, :1]
    # Comparing only the last row with the first pixel rules out most planes cheaply.
    candidates = np.flatnonzero((image[:, :, -1:] == corners).all(axis=(0, 2, 3)))
    if blank := [z for z in candidates if (image[:, z] == corners[:, z]).all()]:
        in_sections = np.zeros_like(invalid)
        _mark_planes(in_sections.swapaxes(0, 1), image.swapaxes(1, 2))
        invalid[blank] |= (in_sections[blank].mean(axis=(1, 2)) > 0.5)[:, None, None]


def valid_pixels(image: Array, is_volume: bool = True) -> Array | None:
    """Return the mask ``(Z, Y, X)`` of an image ``(S, Z, Y, X)``, or None if all pixels are valid.

    With ``is_volume=False``, the planes are unrelated images.
    """
    invalid = np.zeros(image.shape[1:], bool)
    if image.dtype.kind == "f":
        largest = max(-float(image.min()), float(image.max()))
        if not largest < _NO_DATA_BOUNDS[0]:  # This also holds if there is a NaN.
            for sample, z in np.ndindex(image.shape[:2]):
                # A no-data value has passed one bound or all three. So have NaN and infinity.
                passed = np.searchsorted(_NO_DATA_BOUNDS, np.abs(image[sample, z]), "right")
                invalid[z] |= passed % 2 == 1
    _mark_planes(invalid, image)
    if is_volume and image.shape[1] > 1:
        _mark_blank_planes(invalid, image)
    return ~invalid if invalid.any() else None


def all_valid(images: Array) -> bool:
    """Whether every pixel of the images ``(count, S, Z, Y, X)`` is valid."""
    if images.shape[2] > 1:
        return all(valid_pixels(image) is None for image in images)
    return valid_pixels(images[:, :, 0].swapaxes(0, 1), is_volume=False) is None


def filled(image: Array, valid: Array) -> Array:
    """A copy of ``(S, Z, Y, X)`` in which each invalid pixel has the value of the nearest valid
    one.

    That one lies at most a pixel outside the box that holds all invalid pixels.
    """
    out = image.copy()
    for tight in ndimage.find_objects((~valid).view(np.uint8)):
        box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in tight)
        nearest = ndimage.distance_transform_edt(
            ~valid[box], return_distances=False, return_indices=True
        )
        out[:, *box] = image[:, *box][:, *nearest]
    return out


def with_nan(image: Array) -> Array:
    """The image ``(S, Z, Y, X)`` with NaN at its invalid pixels, which the estimates then skip."""
    valid = valid_pixels(image)
    return image if valid is None else np.where(valid, image, np.float32(np.nan))
