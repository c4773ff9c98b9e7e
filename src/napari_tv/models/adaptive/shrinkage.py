"""Shrinking groups of similar blocks all over an image, under the noise's own spectrum.

Colour is taken to luminance and differences, which share the luminance's groups. In a volume a
block reaches through a slab of planes, and is grouped with others of the same slab.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tv.core import filters, threads
from napari_tv.core.arrays import Array, aligned
from napari_tv.core.kernels import groups, matching
from napari_tv.core.kernels.groups import Basis, Estimates, Planes, Rule
from napari_tv.core.kernels.matching import STEP, Groups, Search
from napari_tv.models.adaptive import bases, references
from napari_tv.models.adaptive.bases import Density
from napari_tv.models.adaptive.references import LARGE, Task, Thinning
from napari_tv.noise.spectrum import cosine

SLAB_STEP = 2
_OUTER_PLANES = 1 / 3
"""Derived: with this weight, flat slabs of four planes join into a straight slope."""


class Blocks(NamedTuple):
    """Groups of ``members`` blocks of this ``side``, in a basis of this ``kind``. Their estimates
    count for ``share``."""

    side: int
    members: int
    kind: str
    rule: Rule
    thinning: Thinning
    share: float = 1.0


class Pass(NamedTuple):
    """Blocks are sought within ``radius``, on the pilot with the share ``grain`` of what it
    removed. The first of the ``sizes`` is LARGE, and a second one SMALL."""

    radius: int
    grain: float
    sizes: tuple[Blocks, ...]


def _padded(planes: Array, radius: int, outside: float = 0) -> Array:
    """``(..., Y, X)`` filled up to whole blocks, in a frame of the search's radius."""
    inner = planes.shape[-2:]
    height, width = (max(n + -n % STEP, LARGE) for n in inner)
    out = aligned((*planes.shape[:-2], height + 2 * radius + 2, width + 2 * radius), np.float32)
    out[..., :radius, :] = out[..., radius + height :, :] = outside
    out[..., :radius] = out[..., radius + width :] = outside
    body = out[..., radius : radius + height, radius : radius + width]
    body[..., : inner[0], : inner[1]] = planes
    for view, length in ((body, inner[0]), (body.swapaxes(-1, -2), inner[1])):
        extra = view.shape[-2] - length
        mirrored = bases.extent(LARGE, length) == LARGE
        view[..., length:, :] = (
            view[..., length - extra : length, :][..., ::-1, :] if mirrored else 0
        )
    return out


def _block_means(planes: Array, side: int) -> Array:
    """Of the block that starts at each pixel."""
    taps = np.full(side, 1 / side)
    return filters.correlated(filters.correlated(planes, taps, -1, 0), taps, -2, 0)


class _Slab(NamedTuple):
    """``image`` and ``pilot`` are ``(bands, layers, Y, X)``, ``variance`` is ``(Y, X)``, and
    ``base`` ``(bands, Y, X)``. Slabs of different ``parity`` thin out different blocks."""

    image: Array
    pilot: Array
    variance: Array
    base: Array | None
    parity: int


def _planes(slab: _Slab, image: Array, pilot: Array, blocks: Blocks, radius: int) -> list[Planes]:
    """For each band, from the padded ``image`` and ``pilot``."""
    bands, layers, height, pitch = image.shape
    levels = _padded(_block_means(slab.variance, blocks.side), radius, 1)
    np.maximum(levels, slab.variance.min(), out=levels)
    means: Array = np.zeros((bands, 0), np.float32)
    if slab.base is not None:
        extents = (bases.extent(blocks.side, n) for n in slab.variance.shape)
        means = _padded(_block_means(slab.base, blocks.side), radius)
        means *= math.sqrt(math.prod(extents))
    flat = [
        (image[k].ravel(), pilot[k].ravel(), levels.ravel(), means[k].ravel()) for k in range(bands)
    ]
    return [Planes(*own, layers=layers, plane=height * pitch, pitch=pitch) for own in flat]


def _guide(slab: _Slab, step: Pass) -> Array:
    guide = slab.image[0, 0] - slab.pilot[0, 0]
    guide *= step.grain
    guide += slab.pilot[0, 0]
    return _padded(guide, step.radius, matching.OUTSIDE)


def _matched(guide: Array, search: Search, wanted: Sequence[Array], step: Pass) -> list[Groups]:
    """Of each size, the groups that any band wants."""
    found = [
        Groups(np.empty((*own.shape[1:], blocks.members), np.int32), own.max(axis=0))
        for own, blocks in zip(wanted, step.sizes, strict=True)
    ]
    none = Groups(found[0].members, np.zeros((search.columns + 1, search.rows + 1), np.int32))
    matching.match(guide.reshape(-1), search, found[0], found[1] if found[1:] else none)
    return found


def _run_pass(slab: _Slab, step: Pass, band_bases: Sequence[Sequence[Basis]]) -> Estimates:
    """``band_bases`` are for each size of block, and each band."""
    radius, (height, width) = step.radius, slab.variance.shape
    guide, image, pilot, variance = threads.together(
        lambda: _guide(slab, step),
        lambda: _padded(slab.image, radius),
        lambda: _padded(slab.pilot, radius),
        lambda: _padded(slab.variance, radius, 1),
    )
    body = np.s_[..., radius : -radius - 2, radius:-radius]
    contrasts, *planes = threads.together(
        partial(references.contrasts, pilot[body], variance[body]),
        *(partial(_planes, slab, image, pilot, blocks, radius) for blocks in step.sizes),
    )
    sums, weights = (aligned(a.shape, np.float32, zero=True) for a in (image, image[:, :1]))
    chosen = [references.chosen(contrasts[b.side], b.thinning, slab.parity) for b in step.sizes]

    def restore(task: Task) -> None:
        wanted = [task.part(own, b.side) for own, b in zip(chosen, step.sizes, strict=True)]
        found = _matched(guide, task.search, wanted, step)
        for size, band in np.ndindex(len(step.sizes), len(image)):
            blocks, (members, counts) = step.sizes[size], found[size]
            groups.filter_groups(
                planes[size][band],
                members.reshape(-1, blocks.members),
                (counts * wanted[size][band]).ravel(),
                band_bases[size][band],
                blocks.rule,
                blocks.share,
                Estimates(sums[band].reshape(-1), weights[band].reshape(-1)),
            )

    for tasks in references.rounds(contrasts[LARGE].shape[1:], radius, guide.shape[1]):
        threads.run(restore, tasks)
    inside = np.s_[..., radius : radius + height, radius : radius + width]
    return Estimates(sums[inside], weights[inside])


def _mixed(matrix: Array, array: Array, axis: int) -> Array:
    """The matrix applied along the samples, axis 0, or along z, axis 1."""
    if matrix.size == 1:
        return array
    weights, (samples, depth, *plane) = matrix.astype(np.float32), array.shape
    if axis == 0:
        return (weights @ array.reshape(samples, -1)).reshape(-1, depth, *plane)
    return (weights @ array.reshape(samples, depth, -1)).reshape(samples, -1, *plane)


def _overlap(layers: int, depth: int) -> tuple[int, Array]:
    """The planes from one slab to the next, and the weights ``(layers, 1)`` of a slab's planes.
    Slabs overlap and fade into each other, or planes would pair up into stairs along Z."""
    window = np.ones((layers, 1), np.float32)
    if layers <= SLAB_STEP:
        return 1, window
    if depth > layers:
        window[[0, -1]] = _OUTER_PLANES
    return SLAB_STEP, window


def shrink(
    image: Array,
    pilot: Array,
    variance: Array,
    density: Density,
    step: Pass,
    layers: int,
    base: Array | None = None,
) -> Array:
    """Denoise ``image`` ``(S, Z, Y, X)``, guided by ``pilot``, in slabs of so many ``layers``.

    A coefficient's noise is the mean of ``variance`` ``(Z, Y, X)`` over its group, times its share
    of the ``density``. A group's mean is kept, or shrunk toward that of ``base``.

    Work is in float32, so the noise should be of order 1.
    """
    samples, depth = image.shape[:2]
    colour, along_z = cosine(samples), bases.across_planes(layers)
    image, pilot = _mixed(colour, image, 0), _mixed(colour, pilot, 0)
    base = None if base is None else _mixed(colour, base, 0)
    prepared = [
        bases.for_bands(density, b.kind, b.side, layers, image.shape[2:]) for b in step.sizes
    ]
    stride, window = _overlap(layers, depth)

    def restore(planes: slice) -> Estimates:
        slab = _Slab(
            image=_mixed(along_z, image[:, planes], 1),
            pilot=_mixed(along_z, pilot[:, planes], 1),
            variance=_mixed(np.full((1, layers), 1 / layers), variance[None, planes], 1)[0, 0],
            base=None if base is None else _mixed(along_z[:1], base[:, planes], 1)[:, 0],
            parity=planes.start // stride,
        )
        found = _run_pass(slab, step, prepared)
        return Estimates(_mixed(along_z.T * window, found.sums, 1), found.weights)

    firsts = sorted({*range(0, depth - layers, stride), depth - layers})
    slabs = [slice(first, first + layers) for first in firsts]
    if len(slabs) == 1:
        return _mixed(colour.T, np.divide(*restore(slabs[0])), 0)
    sums, weights = np.zeros((2, *image.shape), np.float32)
    for start in range(0, len(slabs), threads.count()):
        batch = slabs[start : start + threads.count()]
        for planes, found in zip(batch, threads.run(restore, batch), strict=True):
            sums[:, planes] += found.sums
            weights[:, planes] += found.weights * window[..., None]
    return _mixed(colour.T, np.divide(sums, weights, out=sums), 0)
