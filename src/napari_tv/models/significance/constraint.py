"""Malgouyres's constraint (2002): nothing that was removed may correlate with an atom.

    |⟨f − Ku, Kψ⟩| ≤ τ · (the standard deviation of that product under the noise)

for the data f, the blur K, the result u, and every atom ψ of ``dictionary`` and ``waves``. The left
side over that deviation is the atom's *score*. The threshold τ follows from a rate of false alarms
a pixel, so it depends on neither the size of the frame nor the tiling.

Atoms are put back greedily, the most significant first, as in matching pursuit. Meeting the bound
exactly would leave a spot of score 7 with under half of its height. So an atom of score s is put
back by the fraction (s − τ) / RAMP of its residual, and wholly from τ + RAMP on: the firm threshold
of Gao and Bruce (1997). A false alarm, which barely exceeds τ, then stays faint. For a blob, what
the result already holds of it counts toward s, since the evidence for a spot is the sum of both.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.core.kernels.atoms import Rule
from napari_tv.models.significance import scan, waves
from napari_tv.models.significance.dictionary import Dictionary
from napari_tv.models.significance.residual import Residual
from napari_tv.models.significance.scan import Band

FALSE_ALARMS = {"blobs": 1.2e-4, "ridges": 1e-5, "waves": 1e-5}
"""Chosen, for each pixel. Spots are what people count, so blobs get most of the rate."""
RAMP = 1.3
"""Chosen, in standard deviations. It must be below τ for the bound to hold."""
_HELD_WIDTHS, _MOST_HELD = (1.4, 5.7), (2.0, 4.0)
"""Chosen: the most that the result's own contrast adds to the score of a blob of each of these
widths, and in between linearly. More would put back noise on every bright object. Wide blobs are
few, and bring little of it."""
_WIDE = 2.5
"""Chosen, in pixels: putting back many small atoms can raise the score of a blob this wide."""
_NEAR_THRESHOLD = 0.85
"""Tuned: a blob whose score in the scan, with what the result holds of it, stays below this
fraction of τ is dropped without being scored exactly."""


@lru_cache(8)
def thresholds(dictionary: Dictionary) -> Array:
    """τ for each atom."""
    blobs = dictionary.threshold(FALSE_ALARMS["blobs"], blobs=True)
    ridges = dictionary.threshold(FALSE_ALARMS["ridges"], blobs=False)
    return np.where(dictionary.is_blob, blobs, ridges)


def wave_threshold(rate: float = FALSE_ALARMS["waves"]) -> float:
    return float(np.sqrt(2 * np.log(waves.ATOMS_A_PIXEL / rate)))


def _put_back_atoms(band: Band, added: Array, result: Array | None, deviation: Array) -> None:
    """``result`` is Ku in this band, or None if atoms are judged by the residual alone."""
    dictionary, bound = band.dictionary, thresholds(band.dictionary)
    widths = np.array([family.widths[-1] for family in dictionary.families])[dictionary.family_of]
    most_held = np.interp(widths, _HELD_WIDTHS, _MOST_HELD)
    most_held *= dictionary.is_blob & (result is not None)

    def put_back(families: Sequence[int], most_held: Array) -> bool:
        found = scan.candidates(band, bound - most_held, bound, families)
        held = np.zeros(len(found.atoms), np.float32)
        if result is not None and most_held.any():
            held = band.contrasts(result, found) / deviation[*found.places.T]
            evidence = found.scores + np.minimum(np.abs(held), most_held[found.atoms])
            is_near = evidence > _NEAR_THRESHOLD * bound[found.atoms]
            found, held = found.chosen(is_near), held[is_near]
        rule = Rule(noise=band.levels, threshold=bound, most_held=most_held, ramp=RAMP)
        return bool(band.put_back(added, found, held, rule).any())

    wide_blobs = dictionary.family_of[dictionary.is_blob & (widths > _WIDE)].tolist()
    if put_back(range(len(dictionary.families)), most_held) and wide_blobs:
        put_back(wide_blobs, 0 * most_held)


def _put_back_waves(band: Band, added: Array, power: Array) -> None:
    bound = wave_threshold()

    def fraction(scores: Array) -> Array:
        return np.clip((scores - bound) / RAMP, 0, 1)

    valid = np.broadcast_to(band.valid, added.shape)

    def in_plane(z: int) -> None:
        part = waves.significant(band.residual[z] * valid[z], power, bound, fraction)
        if part is not None:
            band.residual[z] -= part
            added[z] += part

    threads.run(in_plane, range(len(added)))


def significant_part(residual: Residual, counts_result: bool = True) -> Array:
    """What to add to u ``(S, Z, Y, X)`` so that it meets the constraint.

    The pursuit is greedy and has no final test, so a score can stay slightly above τ.
    ``check_residual`` tells if one does. With ``counts_result=False``, what the result already
    holds of a blob adds nothing to its score.
    """
    added = np.zeros(residual.data.shape, np.float32)
    for index, own in enumerate(added):
        band, result = residual.band(index), None
        if residual.has_waves:
            _put_back_waves(band, own, residual.power(index, *waves.frequencies()))
        if counts_result:
            result = residual.in_band(residual.prediction, index)
        _put_back_atoms(band, own, result, residual.deviation)
        own *= residual.deviation
    return residual.in_samples(added)
