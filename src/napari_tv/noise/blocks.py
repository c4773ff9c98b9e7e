"""Small blocks from all over an image, in the cosine basis: what the noise is measured in."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_tv.core.arrays import Array, Shape
from napari_tv.noise.spectrum import cosine, slope_free

SQUARE, LINE = (8, 8), (1, 16)
_MOST = 4096
"""Chosen: a quarter of them gives a variance to half a percent."""
_LEAST_NOISY = 0.6
"""Chosen: if fewer of the blocks that vary do so along all their edges, the light is sparse."""


@dataclass(frozen=True)
class Blocks:
    """``pixels`` is ``(count, S, y, x)``, and ``next_plane`` the same a plane further, if there is
    one. ``independent`` is the share of them that would fit side by side."""

    pixels: Array
    next_plane: Array | None
    independent: float

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def shape(self) -> Shape:
        return self.pixels.shape[2:]

    @cached_property
    def means(self) -> Array:
        return self.pixels.mean(axis=(1, 2, 3))

    @cached_property
    def energies(self) -> Array:
        """The squared coefficients, ``(bands, count, coefficients)``. The mean's is 0."""
        found = coefficients(self.pixels)
        return np.square(found, out=found)

    @cached_property
    def mean_energies(self) -> Array:
        """Over the bands."""
        return self.energies[0] if len(self.energies) == 1 else self.energies.mean(axis=0)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The second and the third of each block's pixels, about the mean of each sample."""
        count, samples = self.pixels.shape[:2]
        pixels = self.pixels.reshape(count, samples, -1)
        centred = (pixels - pixels.mean(axis=2, keepdims=True)).reshape(count, -1)
        squares = centred * centred
        return squares.mean(axis=1), np.einsum("nk,nk->n", squares, centred) / centred.shape[1]

    @cached_property
    def radius(self) -> Array:
        """The frequency of each coefficient, in units of the Nyquist frequency."""
        return np.hypot(*np.ix_(*(np.arange(n) / n for n in self.shape))).ravel()

    @cached_property
    def halves(self) -> tuple[Array, Array]:
        """Two masks of coefficients whose noise is independent. Blocks are picked by one and
        measured on the other: the same would favour blocks where the noise happened to be weak.
        Both hold waves along y alone and along x alone, so that both notice any edge."""
        even = np.add.outer(*map(np.arange, self.shape)).ravel() % 2 == 0
        return even & (self.radius > 0), ~even


@cache
def _atoms(tall: int, wide: int) -> Array:
    """In columns, without the constant one."""
    atoms = np.kron(slope_free(tall), slope_free(wide))
    atoms[0] = 0
    return np.ascontiguousarray(atoms.T)


def coefficients(pixels: Array) -> Array:
    count, samples, tall, wide = pixels.shape
    bands = pixels.swapaxes(0, 1).reshape(samples, -1)
    if samples > 1:
        bands = cosine(samples) @ bands
    return (bands.reshape(samples * count, -1) @ _atoms(tall, wide)).reshape(samples, count, -1)


def _sum(terms: Sequence[Array]) -> Array:
    if len(terms) == 1:
        return terms[0]
    total = terms[0] + terms[1]
    for term in terms[2:]:
        total += term
    return total


def binned(image: Array, factors: Shape) -> Array:
    """The means of boxes along y and x. Pixels that fill no whole box are left out."""
    tall, wide = factors
    height, width = image.shape[-2] // tall * tall, image.shape[-1] // wide * wide
    rows = _sum([image[..., k:height:tall, :width] for k in range(tall)])
    return _sum([rows[..., k::wide] for k in range(wide)]) / (tall * wide)


def _measurable(pixels: Array) -> Array:
    """Not the blocks that are constant even in part: they lie on padding, a mask or a saturated
    area. Sparse photons and clean drawings leave few others, and keep all."""
    finite = np.isfinite(pixels).all(axis=(1, 2, 3))
    edges = [pixels[:, :, 0], pixels[:, :, -1]]
    if pixels.shape[2] > 1:
        edges += [pixels[..., 0], pixels[..., -1]]
    noisy = finite & np.all([(e != e[..., :1]).any(axis=(1, 2)) for e in edges], axis=0)
    varying = finite & (pixels != pixels[:, :, :1, :1]).any(axis=(1, 2, 3))
    return np.asarray(noisy if noisy.sum() > _LEAST_NOISY * varying.sum() else finite)


def _places(image: Array, shape: Shape, most: int) -> tuple[Array, ...]:
    """Where blocks start: one in each cell of a grid, anywhere in it. Blocks on a fixed grid could
    be those of a JPEG file, in which whole coefficients are zero."""
    rng = np.random.default_rng(0)
    is_large = image[0].size >= most * np.prod(shape)
    cell = np.array([1, *(shape if is_large else [max(1, n // 2) for n in shape])])[:, None]
    room = np.subtract(image.shape[1:], (0, shape[0] - 1, shape[1] - 1))[:, None]
    grid = -(-room // cell)
    cells = np.arange(grid.prod())
    if len(cells) > 4 * most:
        cells = np.sort(rng.choice(len(cells), 4 * most, replace=False))
    places = np.array(np.unravel_index(cells, grid.ravel())) * cell
    places = np.minimum(places + rng.integers(cell, size=places.shape), room - 1)
    places = places[:, np.isfinite(image[0][tuple(places)])]
    return tuple(places[:, np.sort(rng.permutation(places.shape[1])[:most])])


def cut(images: Sequence[Array], shape: Shape) -> Blocks | None:
    """From images ``(S, Z, Y, X)``. None if they hold no block to measure."""
    if any(n < side for n, side in zip(images[0].shape[2:], shape, strict=True)):
        return None
    pixels, planes = [], []
    for image in images:
        z, y, x = _places(image, shape, _MOST // len(images))
        windows = sliding_window_view(image, shape, axis=(2, 3))
        pixels.append(np.stack([sample[z, y, x] for sample in windows], axis=1))
        if image.shape[1] > 1:
            planes.append(windows[:, np.abs(z - 1) % image.shape[1], y, x].swapaxes(0, 1))
    found = np.concatenate(pixels)
    keep = _measurable(found)
    if not keep.any():
        return None
    room = sum(np.isfinite(image[0]).sum() for image in images) / np.prod(shape)
    next_plane = np.concatenate(planes)[keep] if images[0].shape[1] > 1 else None
    return Blocks(found[keep], next_plane, min(1.0, room / len(found)))
