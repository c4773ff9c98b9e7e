"""Finding the atoms that correlate most with a residual."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import signal

from napari_tv.core import filters, threads
from napari_tv.core.arrays import Array, read_only
from napari_tv.core.kernels import atoms
from napari_tv.core.kernels.atoms import Candidates, Rule
from napari_tv.core.kernels.simd import LANES
from napari_tv.models.significance.dictionary import Dictionary, Family


@dataclass(frozen=True)
class Band:
    """One colour band of a residual, with all that its scores need. Arrays are float32.

    Attributes
    ----------
    residual
        ``(Z, Y, X)``, divided by the noise's standard deviation at each pixel.
    valid
        1 at the pixels that count, and 0 at the others.
    skewness
        Of each pixel's noise.
    levels
        The standard deviation of each atom's noise.
    """

    residual: Array
    valid: Array
    skewness: Array
    levels: Array
    dictionary: Dictionary

    def _arguments(self, image: Array, found: Candidates) -> tuple[object, ...]:
        patches = self.dictionary.observed
        return read_only(image), read_only(self.valid), image.shape, patches, found, self.levels

    def scores(self, found: Candidates) -> Array:
        """The signed score of each candidate in the residual."""
        return atoms.scores(*self._arguments(self.residual, found))

    def contrasts(self, result: Array, found: Candidates) -> Array:
        """The signed score of each candidate in a result, above its local background."""
        return atoms.contrasts(*self._arguments(result, found))

    def put_back(self, added: Array, found: Candidates, held: Array, rule: Rule) -> Array:
        """``atoms.put_back`` on the candidates in the order of their scores. It changes the
        residual."""
        order, moved = np.argsort(-np.abs(self.scores(found)), kind="stable"), np.empty_like(held)
        moved[order] = atoms.put_back(
            self.residual.reshape(-1),
            added.reshape(-1),
            read_only(self.valid),
            added.shape,
            self.dictionary.observed,
            self.dictionary.scene,
            Candidates(*(part[order] for part in found)),
            held[order],
            rule,
        )
        return moved


def _smoothed(image: Array, family: Family, margins: Array) -> Array:
    """The correlation with the family's Gaussian, on the image with these margins. Outside the
    image, the residual is zero."""
    radii = [len(filters.bell(width)) // 2 for width in family.widths]
    # The filter mirrors the image at its ends. Half its radius of zeros makes that harmless.
    padding = np.maximum(margins, -(-np.array(radii) // 2))
    smooth = filters.gaussian(np.pad(image, [(p, p) for p in padding]), family.widths)
    return smooth[
        tuple(slice(e, n - e) for e, n in zip(padding - margins, smooth.shape, strict=True))
    ]


def _strongest(image: Array, family: Family, gains: Array) -> tuple[Array, Array | None]:
    """At each pixel the largest magnitude of a score, and which of the family's atoms has it.
    ``gains`` turn the atoms' correlations into scores."""
    margins = np.abs(family.offsets).max(axis=(0, 1))
    smooth = _smoothed(image, family, margins)
    if family.is_blob:
        return np.abs(smooth) * np.float32(gains[0]), None
    _, height, pitch = smooth.shape
    flat = np.concatenate([smooth.ravel(), np.zeros(LANES, np.float32)])
    strides = np.array([height * pitch, pitch, 1])
    z, y = np.indices(image.shape[:2]).reshape(2, -1)
    rows = z * strides[0] + y * pitch + margins @ strides
    best, which = np.empty((2, *image.shape), np.float32)
    weights = np.outer(gains, family.weights).astype(np.float32)
    atoms.best_comb(
        best.reshape(-1), which.reshape(-1), flat, family.offsets @ strides, weights, rows
    )
    return best, which


def _in_family(band: Band, image: Array, least: Array, above: Array, index: int) -> Candidates:
    dictionary = band.dictionary
    family, own = dictionary.families[index], np.flatnonzero(dictionary.family_of == index)
    sizes, which = _strongest(image, family, 1 / (dictionary.norms[own] * band.levels[own]))
    strides = np.maximum(np.round(np.multiply(family.widths, 1.5)), 1).astype(np.intp)
    at = atoms.peaks(sizes, float(least[own[0]]), float(above[own[0]]), strides)
    chosen = np.full(len(at), own[0]) + (0 if which is None else which.flat[at].astype(np.intp))
    return Candidates(
        atoms=chosen,
        places=np.stack(np.unravel_index(at, image.shape), axis=1),
        skewness=band.skewness.flat[at] * dictionary.cubes[chosen],
    )


def candidates(band: Band, least: Array, above: Array, families: Sequence[int]) -> Candidates:
    """Of these families: the atoms whose score peaks over ``least``, and enough of those ``above``
    to cover them. Both limits are given for each atom."""
    image, psf = band.residual * band.valid, band.dictionary.psf
    if psf is not None:
        image = signal.fftconvolve(image, np.flip(psf), "same")
    found = threads.run(partial(_in_family, band, image, least, above), families[::-1])
    return Candidates(*(np.concatenate(part) for part in zip(*found, strict=True)))
