"""Where a residual holds significant structure, given its noise."""

from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.atoms import Rule
from napari_tv.models.significance import constraint, scan, waves
from napari_tv.models.significance.dictionary import Dictionary
from napari_tv.models.significance.residual import Residual
from napari_tv.models.significance.scan import Band

_MARGIN = 0.3
"""Chosen, in standard deviations above the constraint's threshold. A result that meets the
constraint can exceed it by about this much, once the noise is computed again from that result."""
_WHOLLY = 1e-3
"""A ramp so short that every atom above the threshold is taken out whole."""
_MOST_PLACES = 20_000
"""Chosen: more places in one image are of no use to anyone."""


class Findings(NamedTuple):
    """``places`` ``(n, 3)`` and their ``scores``, the strongest first."""

    places: Array
    scores: Array


def _in_atoms(band: Band) -> tuple[Array, Array, Array]:
    """Places, scores, and the widths ``(n, 3)`` of the atoms. Each is taken out of the band in its
    turn, so that one structure does not count again under every atom that touches it."""
    dictionary = band.dictionary
    least = np.full(len(dictionary.family_of), least_score(dictionary))
    found = scan.candidates(band, least, least + np.inf, range(len(dictionary.families)))
    rule = Rule(noise=band.levels, threshold=least, most_held=0 * least, ramp=_WHOLLY)
    held = np.zeros(len(found.atoms), np.float32)
    scores = band.put_back(np.zeros_like(band.residual), found, held, rule)
    widths = np.array([family.widths for family in dictionary.families])[dictionary.family_of]
    return found.places, scores, widths[found.atoms]


def _in_waves(band: Band, power: Array, least: float) -> tuple[Array, Array, Array]:
    found = []
    for z, plane in enumerate(band.residual):
        rows, columns, _, scores = waves.above(plane, power, least)
        y, x = waves.HOP * rows, waves.HOP * columns
        found.append(np.stack([0 * y + z, y, x, scores.max(axis=(1, 2))], axis=1))
    table = np.concatenate(found)
    places = np.minimum(table[:, :3].astype(np.intp), np.subtract(band.residual.shape, 1))
    return places, table[:, 3], np.tile([0, waves.HOP / 4, waves.HOP / 4], (len(table), 1))


def least_score(dictionary: Dictionary) -> float:
    return float(constraint.thresholds(dictionary).max()) + _MARGIN


def false_alarms(residual: Residual, scores: Array) -> Array:
    """How many places of these scores, or higher, noise alone would give in this image."""
    rate = residual.dictionary.false_alarms(scores)
    rate = rate + residual.has_waves * waves.ATOMS_A_PIXEL * np.exp(-np.square(scores) / 2)
    return np.asarray(rate * residual.data.size)


def find(residual: Residual) -> Findings:
    """One place for each structure: an atom is left out if a stronger one covers its centre."""
    found, least = [], least_score(residual.dictionary)
    for index in range(len(residual.data)):
        found.append(_in_atoms(band := residual.band(index)))
        if residual.has_waves:
            power = residual.power(index, *waves.frequencies())
            found.append(_in_waves(band, power, constraint.wave_threshold() + _MARGIN))
    places, scores, widths = (np.concatenate(part) for part in zip(*found, strict=True))
    covered = np.zeros(residual.data.shape[1:], bool) if residual.valid is None else ~residual.valid
    kept: list[int] = []
    for k in np.argsort(-scores, kind="stable"):
        if scores[k] <= least or len(kept) == _MOST_PLACES:
            break
        if not covered[tuple(places[k])]:
            kept.append(k)
            radii = np.ceil(3 * widths[k]).astype(int)
            covered[
                tuple(
                    slice(max(c - r, 0), c + r + 1) for c, r in zip(places[k], radii, strict=True)
                )
            ] = True
    return Findings(places[kept], scores[kept].astype(np.float64))
