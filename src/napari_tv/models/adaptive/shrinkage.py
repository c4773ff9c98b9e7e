"""Shrinking groups of similar blocks all over an image, under the noise's own spectrum.

Colour is taken to luminance and differences, which share the luminance's groups. In a volume a
block reaches through a slab of planes, and is grouped with others of the same slab.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_tv.core import threads
from napari_tv.core.arrays import Array, aligned
from napari_tv.core.kernels import groups, matching
from napari_tv.core.kernels.groups import Basis, Estimates, Planes, Rule
from napari_tv.core.kernels.matching import STEP
from napari_tv.models.adaptive import bases
from napari_tv.models.adaptive.bases import Density
from napari_tv.noise.spectrum import cosine

SLAB_STEP = 2
_TILE = (16, 64)
"""Reference blocks in a task. Derived: tasks that are one apart never write to the same pixel."""


class Pass(NamedTuple):
    """Groups of ``members`` blocks of this ``side``, from within ``radius``, in a basis of this
    ``kind``. They are matched on the pilot with the share ``grain`` of what it removed."""

    side: int
    members: int
    radius: int
    kind: str
    grain: float
    rule: Rule
    share: float = 1.0


def _padded(planes: Array, step: Pass, outside: float) -> Array:
    """``(..., Y, X)`` filled up to whole blocks, in a frame of the search's radius."""
    radius, inner = step.radius, planes.shape[-2:]
    height, width = (max(n + -n % STEP, step.side) for n in inner)
    out = aligned((*planes.shape[:-2], height + 2 * radius + 2, width + 2 * radius), np.float32)
    out[...] = outside
    body = out[..., radius : radius + height, radius : radius + width]
    body[..., : inner[0], : inner[1]] = planes
    for view, length in ((body, inner[0]), (body.swapaxes(-1, -2), inner[1])):
        extra = view.shape[-2] - length
        mirrored = bases.extent(step.side, length) == step.side
        view[..., length:, :] = (
            view[..., length - extra : length, :][..., ::-1, :] if mirrored else 0
        )
    return out


def _tasks(shape: tuple[int, ...], step: Pass) -> list[list[matching.Search]]:
    """Four rounds of tasks. Those of one round can add to the same sums at once."""
    radius, pitch = step.radius, shape[1]
    rows, columns = ((n - 2 * radius - step.side) // STEP + 1 for n in shape)
    tall, wide = _TILE
    return [
        [
            matching.Search(
                side=step.side,
                first=(radius + row * STEP) * pitch + radius + column * STEP,
                rows=min(tall, rows - row),
                columns=min(wide, columns - column),
                radius=radius,
                pitch=pitch,
            )
            for row in range(top, rows, 2 * tall)
            for column in range(left, columns, 2 * wide)
        ]
        for top, left in itertools.product((0, tall), (0, wide))
    ]


def _block_means(planes: Array, step: Pass) -> Array:
    sides, origin = (step.side, step.side), -(step.side // 2)
    means = ndimage.uniform_filter(planes, sides, mode="nearest", origin=origin, axes=(-2, -1))
    return _padded(means, step, 0)


def _run_pass(
    image: Array,
    pilot: Array,
    variance: Array,
    base: Array | None,
    step: Pass,
    band_bases: Sequence[Basis],
) -> Estimates:
    """On one slab ``(bands, layers, Y, X)``. ``variance`` is ``(Y, X)``."""
    height, width = image.shape[-2:]
    guide = pilot[0, 0] + np.float32(step.grain) * (image[0, 0] - pilot[0, 0])
    guide = _padded(guide, step, matching.OUTSIDE)
    image, pilot = _padded(image, step, 0), _padded(pilot, step, 0)
    levels = np.maximum(_block_means(variance, step), variance.min()).reshape(-1)
    means: Array = np.zeros((len(image), 0), np.float32)
    if base is not None:
        atom_sum = math.sqrt(math.prod(bases.extent(step.side, n) for n in (height, width)))
        means = atom_sum * _block_means(base[:, 0], step)
    sums, weights = np.zeros_like(image), np.zeros_like(image[:, :1])
    rule = Rule(*map(np.float32, step.rule))

    def restore(search: matching.Search) -> None:
        found = np.empty((search.columns, search.rows, step.members), np.int32)
        sizes = np.empty(found.shape[:2], np.int32)
        matching.match(guide.reshape(-1), search, found, sizes)
        for band, basis in enumerate(band_bases):
            flat = image[band].reshape(-1), pilot[band].reshape(-1), levels, means[band].reshape(-1)
            planes = Planes(*flat, layers=image.shape[1], plane=guide.size, pitch=search.pitch)
            out = Estimates(sums[band].reshape(-1), weights[band].reshape(-1))
            members = found.reshape(-1, step.members)
            groups.filter_groups(planes, members, sizes.reshape(-1), basis, rule, out)

    for tasks in _tasks(guide.shape, step):
        threads.run(restore, tasks)
    inside = np.s_[..., step.radius : step.radius + height, step.radius : step.radius + width]
    return Estimates(step.share * sums[inside], step.share * weights[inside])


def _mixed(matrix: Array, array: Array, axis: int) -> Array:
    """The matrix applied along the samples, axis 0, or along z, axis 1."""
    if len(matrix) == 1:
        return array
    return np.einsum(("ij,jzyx->izyx", "ij,sjyx->siyx")[axis], matrix.astype(np.float32), array)


def shrink(
    image: Array,
    pilot: Array,
    variance: Array,
    density: Density,
    passes: Sequence[Pass],
    layers: int,
    base: Array | None = None,
) -> Array:
    """Denoise ``image`` ``(S, Z, Y, X)``, guided by ``pilot``, in slabs of so many ``layers``.

    A coefficient's noise is the mean of ``variance`` ``(Z, Y, X)`` over its group, times its share
    of the ``density``. A group's mean is kept, or shrunk toward that of ``base``.

    Work is in float32, so the noise should be of order 1.
    """
    samples, depth = image.shape[:2]
    colour, along_z = cosine(samples), cosine(layers)
    image, pilot = _mixed(colour, image, 0), _mixed(colour, pilot, 0)
    base = None if base is None else _mixed(colour, base, 0)
    prepared = [bases.for_bands(density, p.kind, p.side, along_z, image.shape[2:]) for p in passes]
    sums, weights = np.zeros((2, *image.shape), np.float32)

    def restore(slab: slice) -> Estimates:
        own, guide = _mixed(along_z, image[:, slab], 1), _mixed(along_z, pilot[:, slab], 1)
        level = variance[slab].mean(axis=0, dtype=np.float32)
        means = None if base is None else _mixed(along_z, base[:, slab], 1)
        found = [
            _run_pass(own, guide, level, means, step, band_bases)
            for step, band_bases in zip(passes, prepared, strict=True)
        ]
        total, weight = map(sum, zip(*found, strict=True))
        return Estimates(_mixed(along_z.T, total, 1), weight)  # type: ignore[arg-type]

    firsts = sorted({*range(0, depth - layers, min(SLAB_STEP, layers)), depth - layers})
    slabs = [slice(first, first + layers) for first in firsts]
    for start in range(0, len(slabs), threads.count()):
        batch = slabs[start : start + threads.count()]
        for slab, found in zip(batch, threads.run(restore, batch), strict=True):
            sums[:, slab] += found.sums
            weights[:, slab] += found.weights
    return _mixed(colour.T, sums / weights, 0)
