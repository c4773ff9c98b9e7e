"""One pass of collaborative filtering over an image, as in BM3D (Dabov et al. 2007).

For each reference block, similar blocks are found (``core.kernels.matching``), and the group is
filtered (``core.kernels.groups``). The result at a pixel x is the weighted mean of all estimates:

    u(x) = Σ_b w_b · k(x − b) · estimate_b(x) / Σ_b w_b · k(x − b),

over the blocks b that cover x, with w_b the weight of the block's group and k a Kaiser window.

Colour is taken to luminance and two differences, the *bands*, which share the luminance's groups.
A volume is cut into overlapping *slabs* of a few planes. A block reaches through its slab, and is
grouped with others of the same slab. The slab's planes are transformed into *layers* first, of
which the first is proportional to their mean.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tv.core import filters, threads
from napari_tv.core.arrays import Array, aligned
from napari_tv.core.kernels import groups, matching
from napari_tv.core.kernels.groups import Basis, Planes, Rule
from napari_tv.core.kernels.matching import STEP, Groups
from napari_tv.models.adaptive import bases, references
from napari_tv.models.adaptive.bases import Density
from napari_tv.models.adaptive.references import LARGE, Task, Thinning
from napari_tv.noise.spectrum import cosine

SLAB_STEP = 2
"""The planes from the start of one slab to the start of the next."""
_OUTER_PLANES = 1 / 3
"""Derived: with this weight on their outer planes, flat slabs of four join into a straight
slope."""


class Blocks(NamedTuple):
    """Groups of ``members`` blocks with this ``side``, filtered by the ``rule`` in the basis of
    this ``kind``. Their weights are multiplied by ``importance``. ``bases.atoms`` lists the kinds,
    and ``thinning`` says which blocks are skipped as references, for speed."""

    side: int
    members: int
    kind: str
    rule: Rule
    thinning: Thinning
    importance: float = 1.0


class Pass(NamedTuple):
    """Similar blocks are searched for within ``search_radius`` pixels. They are compared on the
    *guide*, pilot + ``residual_fraction`` · (image − pilot). The first of the ``sizes`` has blocks
    of 8 by 8 pixels, and a second one has blocks of 4 by 4."""

    search_radius: int
    residual_fraction: float
    sizes: tuple[Blocks, ...]


class _Slab(NamedTuple):
    """``image`` and ``pilot`` are ``(bands, layers, Y, X)``, ``variance`` is ``(Y, X)``, and
    ``coarse`` is ``(bands, Y, X)``. Slabs of different ``parity`` thin out different blocks."""

    image: Array
    pilot: Array
    variance: Array
    coarse: Array | None
    parity: int


def _framed(planes: Array, radius: int, outside: float) -> Array:
    """``(..., Y, X)`` filled up to whole blocks, in a frame that is as wide as the search."""
    inner = planes.shape[-2:]
    height, width = (max(n + -n % STEP, LARGE) for n in inner)
    out = aligned((*planes.shape[:-2], height + 2 * radius, width + 2 * radius), np.float32)
    out[..., :radius, :] = out[..., radius + height :, :] = outside
    out[..., :radius] = out[..., radius + width :] = outside
    body = out[..., radius : radius + height, radius : radius + width]
    body[..., : inner[0], : inner[1]] = planes
    for view, length in ((body, inner[0]), (body.swapaxes(-1, -2), inner[1])):
        if extra := view.shape[-2] - length:
            # An axis of up to half a block has a shorter basis, which expects zeros.
            is_mirrored = bases.extent(LARGE, length) == LARGE
            mirror = view[..., length - extra : length, :][..., ::-1, :]
            view[..., length:, :] = mirror if is_mirrored else 0
    return out


def _block_sums(planes: Array, side: int, factor: float) -> Array:
    """The sum over the block that starts at each pixel, times the factor."""
    along_x = filters.correlated(planes, np.ones(side), axis=-1, before=0)
    return filters.correlated(along_x, np.full(side, factor), axis=-2, before=0)


def _kernel_inputs(framed: _Slab, side: int, shape: Sequence[int]) -> list[Planes]:
    """For each band of a framed slab, whose planes had this ``shape``."""
    bands, layers, height, pitch = framed.image.shape
    pixels = math.prod(bases.extent(side, length) for length in shape)
    variance = _block_sums(framed.variance, side, 1 / pixels)
    coarse: Array = np.zeros((bands, 0), np.float32)
    if framed.coarse is not None:
        coarse = _block_sums(framed.coarse, side, pixels**-0.5)
    return [
        Planes(
            image=framed.image[band].ravel(),
            pilot=framed.pilot[band].ravel(),
            variance=variance.ravel(),
            coarse=coarse[band].ravel(),
            layers=layers,
            plane=height * pitch,
            pitch=pitch,
        )
        for band in range(bands)
    ]


def _guide(framed: _Slab, residual_fraction: float) -> Array:
    guide = framed.image[0, 0] - framed.pilot[0, 0]
    guide *= residual_fraction
    guide += framed.pilot[0, 0]
    return guide.reshape(-1)


def _spread(weights: Array, side: int) -> Array:
    """From a weight at the first pixel of each block to Σ_b w_b · k(x − b)."""
    for axis in (-1, -2):
        weights = filters.correlated(weights, bases.window(side), axis, before=side - 1)
    return weights


def _prepared(slab: _Slab, step: Pass) -> tuple[dict[int, Array], list[list[Planes]], Array]:
    """The reference blocks and the kernel's inputs for each size of block, and the guide."""
    radius, shape = step.search_radius, slab.variance.shape
    image, pilot, variance, coarse = threads.together(
        partial(_framed, slab.image, radius, matching.OUTSIDE),
        partial(_framed, slab.pilot, radius, matching.OUTSIDE),
        partial(_framed, slab.variance, radius, 0),
        lambda: None if slab.coarse is None else _framed(slab.coarse, radius, 0),
    )
    framed = slab._replace(image=image, pilot=pilot, variance=variance, coarse=coarse)
    body = np.s_[..., radius:-radius, radius:-radius]
    thinnings = {blocks.side: blocks.thinning for blocks in step.sizes}
    chosen, *inputs = threads.together(
        partial(references.chosen, pilot[body], variance[body], thinnings, slab.parity),
        *(partial(_kernel_inputs, framed, blocks.side, shape) for blocks in step.sizes),
    )
    return chosen, inputs, _guide(framed, step.residual_fraction)


def _accumulated(slab: _Slab, step: Pass, basis: Sequence[Sequence[Basis]]) -> tuple[Array, Array]:
    """What ``filter_groups`` adds up, within the frame: the sums, and the weights of each size."""
    chosen, inputs, guide = _prepared(slab, step)
    bands, pitch = len(slab.image), inputs[0][0].pitch
    framed_shape = (len(guide) // pitch, pitch)
    sums = aligned((*slab.image.shape[:2], *framed_shape), np.float32, zero=True)
    weights = np.zeros((len(step.sizes), bands, 1, *framed_shape), np.float32)

    def run(task: Task) -> None:
        # For each size: 1 for the task's blocks that are references in each band.
        wanted = [task.part(chosen[blocks.side], blocks.side) for blocks in step.sizes]
        found = [
            Groups(np.empty((*by_band.shape[1:], blocks.members), np.int32), by_band.max(axis=0))
            for by_band, blocks in zip(wanted, step.sizes, strict=True)
        ]
        large, *small = found
        none = Groups(large.members, np.zeros(np.add(large.sizes.shape, 1), np.int32))
        matching.match(guide, task.search, large, small[0] if small else none)
        for size, (blocks, (members, counts)) in enumerate(zip(step.sizes, found, strict=True)):
            for band in range(bands):
                groups.filter_groups(
                    inputs[size][band],
                    members.reshape(-1, blocks.members),
                    (counts * wanted[size][band]).ravel(),
                    basis[size][band],
                    blocks.rule,
                    blocks.importance,
                    sums[band].reshape(-1),
                    weights[size, band].reshape(-1),
                )

    _, columns, rows = chosen[LARGE].shape
    # The tasks of one round lie far enough apart never to add to the same pixel.
    for tasks in references.rounds((rows, columns), step.search_radius, pitch):
        threads.run(run, tasks)
    return sums, weights


def _filtered(slab: _Slab, step: Pass, basis: Sequence[Sequence[Basis]]) -> tuple[Array, Array]:
    """The numerator and the denominator of u. There is a ``basis`` for each size and each band."""
    sums, weights = _accumulated(slab, step, basis)
    total, *others = threads.together(
        *(partial(_spread, weights[k], blocks.side) for k, blocks in enumerate(step.sizes))
    )
    rows, columns = (slice(step.search_radius, step.search_radius + n) for n in slab.variance.shape)
    return sums[..., rows, columns], sum(others, total)[..., rows, columns]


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
    coarse: Array | None = None,
) -> Array:
    """Denoise ``image`` ``(S, Z, Y, X)``, guided by ``pilot``, in slabs of so many ``layers``,
    which are at most Z and at most 4.

    The noise has the ``variance`` ``(Z, Y, X)`` at each pixel, and the spectrum ``density``. A
    group's mean is shrunk toward that of the ``coarse`` estimate, or kept if there is none.

    Work is in float32, so the noise should be of order 1.
    """
    samples, depth = image.shape[:2]
    colour, along_z = cosine(samples), bases.across_planes(layers)
    image, pilot = _mixed(colour, image, 0), _mixed(colour, pilot, 0)
    coarse = None if coarse is None else _mixed(colour, coarse, 0)
    basis = [bases.for_bands(density, b.kind, b.side, layers, image.shape[2:]) for b in step.sizes]
    stride, window = _overlap(layers, depth)

    def filtered(planes: slice) -> tuple[Array, Array]:
        slab = _Slab(
            image=_mixed(along_z, image[:, planes], 1),
            pilot=_mixed(along_z, pilot[:, planes], 1),
            variance=_mixed(np.full((1, layers), 1 / layers), variance[None, planes], 1)[0, 0],
            coarse=None if coarse is None else _mixed(along_z[:1], coarse[:, planes], 1)[:, 0],
            parity=planes.start // stride,
        )
        sums, weights = _filtered(slab, step, basis)
        return _mixed(along_z.T * window, sums, 1), weights

    if depth == layers:
        return _mixed(colour.T, np.divide(*filtered(slice(0, depth))), 0)
    sums, weights = (np.zeros(image.shape, np.float32) for _ in range(2))

    def add(first: int) -> None:
        planes = slice(first, first + layers)
        slab_sums, slab_weights = filtered(planes)
        sums[:, planes] += slab_sums
        weights[:, planes] += slab_weights * window[..., None]

    # Only neighbouring slabs overlap, so every other one can add to the sums at the same time.
    firsts = range(0, depth - layers + 1, stride)
    last = [] if depth - layers in firsts else [depth - layers]
    for apart in (firsts[::2], firsts[1::2], last):
        threads.run(add, apart)
    return _mixed(colour.T, np.divide(sums, weights, out=sums), 0)
