"""Whether two frames show the same: the light that they differ by, and what differs besides."""

from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.models.adaptive.temporal.frames import HALVINGS, TINY, Sensor
from napari_tv.models.adaptive.temporal.sizes import enlarged, shrunk, smoothed

MOST_GAIN = 3.0
"""Chosen: between two frames that are still taken for the same."""


class _Test(NamedTuple):
    """The squared difference after so many ``halvings``, in units of its variance, is averaged
    over a ``window``. Trust is halved where that is ``tolerance`` above the ``limit``. In a wide
    window a pixel counts for ``most``, so that one large difference does not fill it."""

    halvings: int
    window: float
    limit: float
    tolerance: float
    most: float = np.inf


# Fitted on simulated movies. Windows are standard deviations, in pixels of their copy.
_TESTS = (
    _Test(0, 1.2, 1.7, 0.6),
    _Test(1, 1.5, 1.8, 1.0),
    _Test(1, 5.0, 1.3, 0.4, most=5),
    _Test(2, 1.0, 2.8, 1.0),
    _Test(2, 4.0, 1.4, 0.4, most=5),
    _Test(3, 1.0, 3.0, 1.0),
    _Test(3, 3.0, 1.4, 0.5, most=5),
)
_LIGHT_WINDOW, _SCENE_WINDOW = 5.0, 3.0
_GAIN_DOUBT = 0.5  # The variance of a scene that tells a gain from an offset, over the noise's.
_LEAST_PHOTONS = 0.7  # Added to each tested mean, since the noise of fewer is far from Gaussian.
_UNRELATED = (0.12, 0.38)  # The share of changed pixels at which trust begins to fall, and is gone.


def light(own: Array, theirs: Array, seen: Array, sensor: Sensor) -> tuple[Array, Array]:
    """The gain and the offset that give the other frame this one's brightness, near each place.
    All are at half the size. Their mean is regressed on, since both frames are noisy."""
    further = HALVINGS - 1
    middle, step = shrunk((own + theirs) / 2, further), shrunk(own - theirs, further)
    weight = np.square(shrunk(seen, further)) + TINY
    terms = np.stack([np.ones_like(middle), middle, step, middle * middle, middle * step]) * weight
    total, *sums = sensor.blurred(terms, _LIGHT_WINDOW, HALVINGS)
    middle, step, square, product = sums / total
    contrast = np.maximum(square - middle * middle, 0) + _GAIN_DOUBT
    most = 2 * (MOST_GAIN - 1) / (MOST_GAIN + 1)
    slope = np.clip((product - middle * step) / contrast, -most, most)
    gain, offset = (2 + slope) / (2 - slope), 2 * (step - slope * middle) / (2 - slope)
    return enlarged(gain, further, own.shape), enlarged(offset, further, own.shape)


def _doubt(squares: Array, test: _Test, sensor: Sensor) -> Array:
    chi2 = sensor.blurred(np.minimum(squares, test.most), test.window, max(test.halvings, 1))
    return np.maximum(chi2 - test.limit, 0) / test.tolerance


def _relatedness(trust: Array, seen: Array, sensor: Sensor) -> Array:
    """Where much has changed, what seems alike is so by chance."""
    maps = shrunk(np.stack([seen - trust, seen]), HALVINGS - 1)
    changed, known = sensor.blurred(maps, _SCENE_WINDOW, HALVINGS)
    related = np.interp(changed / (known + TINY), _UNRELATED, (1, 0)).astype(np.float32)
    return enlarged(related, HALVINGS - 1, trust.shape)


def trust(difference: Array, variance: Array, shares: Array, seen: Array, sensor: Sensor) -> Array:
    """From 0 to 1: whether a difference is noise of this ``variance``, in which a photon counts
    so many ``shares``. Each scale judges only what the finer ones have let through."""
    found, half = seen, shrunk(difference)
    photon = _LEAST_PHOTONS * (sensor.slope * shares / 2) ** 2
    for halvings, level in enumerate(sensor.variances):
        further = max(halvings - 1, 0)
        if halvings:
            squares = np.mean(np.square(smoothed(shrunk(half * found, further))), axis=0)
        else:
            squares = shrunk(np.mean(np.square(difference), axis=0)) * seen
        squares /= level * smoothed(shrunk(variance + level * photon, further))
        doubts = [_doubt(squares, test, sensor) for test in _TESTS if test.halvings == halvings]
        found = found / (1 + np.square(enlarged(np.sum(doubts, axis=0), further, seen.shape)))
    return found * _relatedness(found, seen, sensor)
