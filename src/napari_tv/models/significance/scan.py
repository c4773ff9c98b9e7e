"""Finding the atoms that correlate most with a residual r.

An *atom* ψ is a small test pattern, a blob or a ridge. It is a Gaussian convolved with a *comb*:
one point for a blob, and a line of weighted points for a ridge. The atoms of a *family* share their
Gaussian and differ in the comb's direction (see ``dictionary``). With K the blur, an atom's *score*
at a pixel is

    |⟨r, Kψ⟩| / (‖Kψ‖ · the standard deviation of that product under the noise).

So r is correlated with the PSF, then with each family's Gaussian, and then with its combs. The
local maxima of the scores are the *candidates*. Wide blobs vary slowly, so their scores are
computed on a Gaussian pyramid (Burt and Adelson 1983). The scan only proposes: ``Band.put_back``
scores each candidate exactly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from napari_tv.core import filters, threads
from napari_tv.core.arrays import Array, read_only
from napari_tv.core.kernels import atoms
from napari_tv.core.kernels.atoms import Candidates, Rule, Window
from napari_tv.models.significance.dictionary import Dictionary, Family

_LEAST_WIDTH_IN_STEPS = 2
"""Chosen: a blob this many steps wide loses at most 3% of its score between the pyramid's
pixels."""
_COVERING_GRID = 1.5
"""Chosen, in widths of the Gaussian: atoms this far apart add up to a flat intensity."""
_SPARSER_UNDER_BLUR = 2
"""Chosen: under a blur, a misfit that fills a region comes mostly from an inexact PSF. A sparser
grid puts back less of it, and bounds the time that this takes."""
_MOST_SIDE_BY_SIDE = 1 << 20
"""Tuned, in pixels: in a larger image, one family is scanned at a time, by all threads. That bounds
the memory."""
_CACHED_SIDE = 32
"""Tuned: candidates are taken in squares of this side, whose pixels then stay in the cache."""
_USUAL_CANDIDATES = 1 / 32
"""Tuned, for each pixel: with more than that, the search runs again with a larger buffer."""


@dataclass(frozen=True)
class Band:
    """One colour band of a residual, with all that its scores need. Arrays are float32.

    Attributes
    ----------
    residual
        ``(Z, Y, X)``, divided by the noise's standard deviation at each pixel.
    valid
        1 at the pixels that count, and 0 at the others. If all count, it is one row of ones.
    skewness
        Gives the skewness of the noise at these places ``(n, 3)``.
    levels
        The standard deviation of each atom's noise.
    """

    residual: Array
    valid: Array
    skewness: Callable[[Array], Array]
    levels: Array
    dictionary: Dictionary

    def contrasts(self, result: Array, found: Candidates) -> Array:
        """The signed score of each candidate in a result, above its local background."""
        flat, valid, patches = read_only(result), read_only(self.valid), self.dictionary.observed

        z, y, x = found.places.T
        order = np.lexsort((z, x // _CACHED_SIDE, y // _CACHED_SIDE))
        out = np.empty_like(found.scores)

        def fill(span: tuple[int, int]) -> None:
            part = order[slice(*span)]
            out[part] = atoms.contrasts(
                flat, valid, result.shape, patches, found.chosen(part), self.levels
            )

        pixels_an_atom = len(patches.values) // len(self.levels)
        threads.run(fill, threads.strips(len(order), pixels_an_atom))
        return out

    def put_back(self, added: Array, found: Candidates, held: Array, rule: Rule) -> Array:
        """Move what is significant under the ``rule`` from the residual to ``added``, in place, the
        highest score first. ``held`` is each candidate's ``contrasts`` in the result.

        Returns the exact score of each candidate that was put back, and 0 for the others.
        """
        order, moved = np.argsort(-found.scores, kind="stable"), np.empty_like(held)
        moved[order] = atoms.put_back(
            self.residual.reshape(-1),
            added.reshape(-1),
            read_only(self.valid),
            added.shape,
            self.dictionary.observed,
            self.dictionary.scene,
            found.chosen(order),
            held[order],
            rule,
        )
        return moved


class _Smoothed(NamedTuple):
    """The residual in a frame of zeros, under a Gaussian of these ``widths`` along y and x.
    ``pixels`` holds every ``step``-th row and column of it. All lengths are in the residual's
    pixels."""

    pixels: Array
    margins: tuple[int, ...]
    widths: tuple[float, ...] = (0.0, 0.0)
    step: int = 1

    def widened(self, family: Family) -> "_Smoothed":
        widths, step = family.widths[1:], _step(family)
        if widths == self.widths:
            return self
        skipped = step // self.step
        added = np.sqrt(np.square(widths) - np.square(self.widths)) / step
        pixels = filters.gaussian(self.pixels[:, ::skipped, ::skipped], added.tolist())
        return _Smoothed(pixels, self.margins, widths, step)


def _step(family: Family) -> int:
    """Between the pixels at which the family is scored, along y and x: a power of 2."""
    steps = min(family.widths[1:]) / _LEAST_WIDTH_IN_STEPS
    return 2 ** int(math.log2(steps)) if family.is_blob and steps >= 2 else 1


def _framed(image: Array, families: Sequence[Family]) -> _Smoothed:
    """The image in a frame of zeros, which is wide enough for the combs.

    The filters mirror an array at its ends. A frame of half their radius, with its mirror image,
    keeps them from reaching a mirrored pixel of the image.
    """
    reaches = [np.abs(family.offsets[..., 1:]).max(axis=(0, 1)) for family in families]
    reaches += [np.multiply(family.widths[1:], filters.GAUSSIAN_RADIUS / 2) for family in families]
    step = max(map(_step, families))
    margins = step * (np.max(reaches, axis=0) // step + 1).astype(int)
    framed = np.zeros((len(image), *(image.shape[1:] + 2 * margins)), np.float32)
    framed[:, margins[0] : -margins[0], margins[1] : -margins[1]] = image
    return _Smoothed(framed, tuple(margins.tolist()))


def _window(array: Array, corner: Sequence[int], shape: Sequence[int]) -> Window:
    _, height, pitch = array.shape
    first = (corner[0] * height + corner[1]) * pitch + corner[2]
    return Window(first, shape[0], shape[1], shape[2], pitch=pitch, plane=height * pitch)


def _best_combs(source: Array, offsets: Array, weights: Array, window: Window) -> Array:
    best = np.zeros_like(source)
    threads.run(
        lambda rows: atoms.best_comb(best, source, offsets, weights, window.rows(*rows)),
        threads.strips(window.height, window.depth * window.width),
    )
    return best


def _peaks(values: Array, window: Window, least: float, above: float, grid: Array) -> Array:
    room, count = 0, int(_USUAL_CANDIDATES * len(values)) + 1
    while count > room:
        found = np.empty(room := count, np.intp)
        count = atoms.peaks(found, values, window, least, above, grid)
    return found[:count]


def _in_family(
    band: Band, smoothed: _Smoothed, least: Array, above: Array, index: int
) -> Candidates:
    dictionary, step = band.dictionary, smoothed.step
    family, numbers = dictionary.families[index], np.flatnonzero(dictionary.family_of == index)
    gains = 1 / (dictionary.norms[numbers] * band.levels[numbers])  # From products to scores.
    depth, *sides = band.residual.shape
    shape = (depth, *(-(-side // step) for side in sides))
    pixels, along_z = smoothed.pixels, int(np.abs(family.offsets[..., 0]).max())
    if family.widths[0]:
        pixels = filters.correlated(pixels, filters.bell(family.widths[0]), 0, is_mirrored=False)
    if along_z:
        pixels = np.pad(pixels, [(along_z, along_z), (0, 0), (0, 0)])
    window = _window(pixels, (along_z, *(margin // step for margin in smoothed.margins)), shape)
    source = products = pixels.reshape(-1)
    offsets = family.offsets @ (window.plane, window.pitch, 1)
    weights, gain = np.outer(gains, family.weights).astype(np.float32), float(gains[0])
    if len(family.weights) > 1:
        products, gain = _best_combs(source, offsets, weights, window), 1.0
    observed_widths = np.hypot(family.widths, dictionary.focus_widths)
    grid = np.round(observed_widths * _COVERING_GRID / (1, step, step)).clip(1)
    if dictionary.psf is not None:
        grid *= _SPARSER_UNDER_BLUR
    limits = float(least[numbers[0]] / gain), float(above[numbers[0]] / gain)
    at = _peaks(products, window, *limits, grid.astype(np.intp))
    places = np.stack(np.unravel_index(at - window.first, pixels.shape), axis=1) * (1, step, step)
    responses = [
        source[at[:, None] + comb] @ taps for comb, taps in zip(offsets, weights, strict=True)
    ]
    chosen = numbers[np.abs(responses).argmax(axis=0)]
    return Candidates(
        atoms=chosen,
        places=places,
        scores=np.abs(products[at]) * np.float32(gain),
        # The skewness of a weighted sum of pixels is that of one pixel, times Σψ³.
        skewness=band.skewness(places) * dictionary.cubes[chosen],
    )


def _chains(dictionary: Dictionary, families: Sequence[int]) -> list[list[int]]:
    """The families in runs that can be scanned in parallel. Within a run, each family's image is
    smoothed further from that of the one before. Blobs must come first, in order of width, and the
    first must be narrow enough to need no pyramid."""
    chains: list[list[int]] = []
    for index in families:
        family = dictionary.families[index]
        before = chains and dictionary.families[chains[-1][-1]]
        if before and (_step(family) > 1 or family.widths[1:] == before.widths[1:]):
            chains[-1].append(index)
        else:
            chains.append([index])
    return chains


def candidates(band: Band, least: Array, above: Array, families: Sequence[int]) -> Candidates:
    """The atoms of these families whose score has a local maximum over ``least``.

    A long or wide structure has few maxima. So wherever the score is ``above``, the atoms on a grid
    are candidates too. Both limits have an entry for each atom, and are equal within a family.
    """
    image, dictionary = band.residual * band.valid, band.dictionary
    if dictionary.psf is not None:
        image = signal.fftconvolve(image, np.flip(dictionary.psf), "same")
    framed = _framed(image, [dictionary.families[index] for index in families])
    del image

    def in_chain(chain: Sequence[int]) -> list[Candidates]:
        smoothed, found = framed, []
        for index in chain:
            smoothed = smoothed.widened(dictionary.families[index])
            found.append(_in_family(band, smoothed, least, above, index))
        return found

    # The last runs take longest, and so start first.
    chains = _chains(dictionary, families)[::-1]
    is_small = band.residual.size <= _MOST_SIDE_BY_SIDE
    by_chain = threads.run(in_chain, chains) if is_small else list(map(in_chain, chains))
    by_family = [found for chain in by_chain for found in chain]
    return Candidates(*(np.concatenate(part) for part in zip(*by_family, strict=True)))
