"""Images that lack planes, because the acquisition stopped early or skipped some.

Libraries return such planes as zeros, which would be restored as if they had been recorded.

An acquisition is a nest of loops, one for each axis outside the plane, such as T, Z and C. A *step*
is all the planes at one index along one such axis: a time point, a slice or a channel.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.io.catalogue import Refusal, check_claim
from napari_tv.io.formats.arrays import PlaneArray
from napari_tv.io.image import StoredImage

# A header that plans more planes than the file holds is either false, or that of an acquisition
# that was stopped. Only the numbers can tell which, and the next three limits are chosen.
_USUAL_MISSING = 100_000
"""So many missing planes are accepted in any file."""
_MOST_MISSING = 5_000_000
"""No file may lack more planes. Users plan for up to a million time points when they mean to stop
by hand, and this allows for five planes in each of them."""
_MOST_PLANNED_PER_RECORDED = 10_000
"""Between those two limits, the ratio decides. A million time points may stop after a hundred."""
_SPARSEST = 1000
"""Chosen: an image with fewer than one in so many of its planes has a damaged directory."""


def check_plan(planned: int, found: int) -> None:
    """Refuse a count of planes that no stopped acquisition explains."""
    most_missing = min(max(_MOST_PLANNED_PER_RECORDED * found, _USUAL_MISSING), _MOST_MISSING)
    if planned - found > most_missing:
        raise Refusal(
            f"its header claims {planned} planes, but it holds no more than {found}: it is "
            "damaged, or its acquisition stopped at the very start"
        )


@dataclass(frozen=True)
class _Recorded(PlaneArray):
    """The leading part of ``source``, with NaN in the planes that are not ``present``. A plane
    spans the last ``inner`` axes, and ``present`` spans the others."""

    source: Any
    present: Array

    def plane(self, place: Shape, window: tuple[Any, ...]) -> Array | float:
        return np.asarray(self.source[(*place, *window)]) if self.present[place] else math.nan


def _leading(lengths: Sequence[int]) -> tuple[slice, ...]:
    return tuple(map(slice, lengths))


def _extent(present: Array) -> list[int]:
    """Along each axis, the length up to the last plane."""
    return [int(along.max()) + 1 for along in np.nonzero(present)]


def stopped_early(present: Array) -> bool:
    """Whether nested loops over the axes would visit all the present planes before any missing one.
    The file does not say which loop was the outermost, so every order of the axes is tried."""
    present = np.squeeze(present)
    orders = itertools.permutations(range(present.ndim))
    return any(present.transpose(order).ravel()[: present.sum()].all() for order in orders)


def _finished(whole: Array, axes: str) -> list[int] | None:
    """The lengths without the step in which the acquisition stopped, or None if planes are missing
    elsewhere too. If the last steps of several axes could be that one, a time point is preferred,
    and otherwise the step whose removal keeps the most planes."""
    choices = {}
    for axis, length in enumerate(whole.shape):
        steps = np.moveaxis(whole, axis, 0)
        if length > 1 and steps[:-1].all() and stopped_early(steps[-1]):
            choices[axis] = [n - (k == axis) for k, n in enumerate(whole.shape)]
    return choices.get(axes.find("T")) or max(choices.values(), key=math.prod, default=None)


def recorded(image: StoredImage, present: Array, whole: Array | None = None) -> StoredImage:
    """The image without the planes that its file lacks, and with a remark on them.

    ``present`` has a flag for each index along the leading axes. If a plane can be there in part,
    as in a mosaic, ``whole`` flags the complete ones. Where the acquisition stopped, the image ends
    with its last finished step. Planes that are missing in between become NaN, which every model
    takes for missing pixels. A plane that lacks only some tiles keeps the zeros in their place, and
    the remark says so. The pyramid is dropped, since its levels would not have the cut or the NaN.
    """
    whole = present if whole is None else whole
    if whole.all():
        return image
    if not present.any():
        raise Refusal("it holds no whole plane of this image: it is truncated, or was never filled")
    check_plan(present.size, int(present.sum()))
    lengths = _extent(present)
    if not whole[_leading(lengths)].all():
        lengths = _finished(whole[_leading(lengths)], image.axes) or lengths
    kept = present[_leading(lengths)]
    remark = (
        "it is incomplete: the acquisition stopped early or skipped planes, or files of its set "
        f"are missing. {kept.sum()} of its {present.size} planes are read"
    )
    if unfinished := present.sum() - kept.sum():
        remark += f", and {unfinished} of the unfinished last step are left out"
    if not kept.all():
        remark += f", and the {(~kept).sum()} that are missing among them are NaN"
    if partial := (kept & ~whole[_leading(lengths)]).sum():
        remark += f", and {partial} lack tiles, which are 0"
    shape, dtype = (*lengths, *image.data.shape[present.ndim :]), image.data.dtype
    plane_bytes = math.prod(shape[present.ndim :]) * dtype.itemsize
    # This refuses a large image that would be almost all NaN.
    check_claim(kept.size * plane_bytes, int(kept.sum()) * plane_bytes, compression=_SPARSEST)
    data = _Recorded(
        shape=shape,
        dtype=dtype if kept.all() else np.promote_types(dtype, np.float32),
        inner=len(shape) - present.ndim,
        source=image.data,
        present=kept,
    )
    channels = image.channels[: shape[image.axes.index("C")] if "C" in image.axes else None]
    return replace(image, data=data, levels=(), channels=channels).remarked(remark)
