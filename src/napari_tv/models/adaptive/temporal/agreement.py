"""Testing where a frame f and an aligned neighbour g show the same scene.

``brightness_correction`` first fits f ≈ gain · g + offset near each pixel, to allow for flicker and
bleaching. ``confidence`` then tests whether d = f − (gain · g + offset) is noise alone. Each test
takes a local mean χ² of d² / var(d), at one resolution and over one window. From fine to coarse,
each resolution lowers the confidence c:

    c ← c / (1 + e²),    e = Σ max(χ² − threshold, 0) / tolerance,

where the sum is over the tests at that resolution. Fine tests detect small and strong changes, and
coarse tests detect wide and faint ones.
"""

from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import EPSILON, Array
from napari_tv.models.adaptive.temporal.frames import MOST_HALVINGS, FrameNoise
from napari_tv.models.adaptive.temporal.pyramid import downsampled, smoothed, upsampled

MOST_GAIN = 3.0
"""Chosen: the largest ratio of brightness between two frames that is corrected. Without a
limit, the gain would be infinite where one of them is dark."""


class _Test(NamedTuple):
    """One local χ² test. Noise alone gives χ² = 1 on average.

    Attributes
    ----------
    halvings
        The resolution at which the difference is squared.
    window
        The standard deviation of the Gaussian window, in pixels at that resolution. The squares
        at full resolution are halved once before they are averaged, so it counts those pixels.
    threshold, tolerance
        The confidence begins to fall at χ² = threshold, and is halved at threshold + tolerance.
    cap
        The most that one pixel contributes, so that a small change does not fail a wide window.
    """

    halvings: int
    window: float
    threshold: float
    tolerance: float
    cap: float = np.inf


# All the constants from here on were fitted on simulated movies.
_TESTS = (
    _Test(halvings=0, window=1.2, threshold=1.7, tolerance=0.6),
    _Test(halvings=1, window=1.5, threshold=1.8, tolerance=1.0),
    _Test(halvings=1, window=5.0, threshold=1.3, tolerance=0.4, cap=5),
    _Test(halvings=2, window=1.0, threshold=2.8, tolerance=1.0),
    _Test(halvings=2, window=4.0, threshold=1.4, tolerance=0.4, cap=5),
    _Test(halvings=3, window=1.0, threshold=3.0, tolerance=1.0),
    _Test(halvings=3, window=3.0, threshold=1.4, tolerance=0.5, cap=5),
)
_BRIGHTNESS_WINDOW = 5.0
"""The standard deviation of the window of the brightness fit, in the coarsest pixels."""
_GAIN_RIDGE = 0.05
"""Added to the scene's local variance in that fit. A flat region cannot tell a gain from an offset,
and this pulls its gain toward 1. Ten times as much loses over 1 dB on simulated flicker."""
_PHOTON_FLOOR = 0.7
"""The variance of about this many photons is added to each tested pixel, because the noise of
fewer photons is far from Gaussian and would fail the tests."""
_SCENE_CHANGE_WINDOW = 3.0
"""The standard deviation of the window that detects a change of scene, in the coarsest pixels."""
_SCENE_CHANGE_RANGE = (0.12, 0.38)
"""The fractions of rejected pixels at which the others' confidence begins to fall, and is 0."""


def brightness_correction(
    image: Array, neighbour: Array, valid: Array, noise: FrameNoise
) -> tuple[Array, Array]:
    """Return maps of a gain and an offset, such that image ≈ gain · neighbour + offset.

    The arguments and the results have had one halving. ``valid`` weights the pixels, from 0 to 1.

    Both frames are noisy, so regressing one on the other would bias the gain toward 0. Their
    difference is regressed on their mean instead, f − g = a · (f + g) / 2 + b, which gives
    gain = (2 + a) / (2 − a) and offset = 2b / (2 − a).
    """
    halvings = MOST_HALVINGS - 1
    mean = downsampled((image + neighbour) / 2, halvings)
    difference = downsampled(image - neighbour, halvings)
    weight = np.square(downsampled(valid, halvings)) + EPSILON
    terms = np.stack([np.ones_like(mean), mean, difference, mean * mean, mean * difference])
    total_weight, *moments = noise.local_mean(terms * weight, _BRIGHTNESS_WINDOW, MOST_HALVINGS)
    local_mean, local_difference, mean_square, mean_product = moments / total_weight

    variance = np.maximum(mean_square - local_mean * local_mean, 0) + _GAIN_RIDGE
    covariance = mean_product - local_mean * local_difference
    most_slope = 2 * (MOST_GAIN - 1) / (MOST_GAIN + 1)
    slope = np.clip(covariance / variance, -most_slope, most_slope)
    gain = (2 + slope) / (2 - slope)
    offset = 2 * (local_difference - slope * local_mean) / (2 - slope)
    return upsampled(gain, halvings, image.shape), upsampled(offset, halvings, image.shape)


def _excess(squares: Array, test: _Test, noise: FrameNoise) -> Array:
    """max(χ² − threshold, 0) / tolerance, from squared differences over their variance."""
    chi2 = noise.local_mean(np.minimum(squares, test.cap), test.window, max(test.halvings, 1))
    return np.maximum(chi2 - test.threshold, 0) / test.tolerance


def _same_scene(accepted: Array, valid: Array, noise: FrameNoise) -> Array:
    """A factor on the confidence, which falls to 0 where many pixels nearby were rejected.

    After a cut or a large change, the pixels that still agree do so by chance.
    """
    maps = downsampled(np.stack([valid - accepted, valid]), MOST_HALVINGS - 1)
    rejected, tested = noise.local_mean(maps, _SCENE_CHANGE_WINDOW, MOST_HALVINGS)
    factor = np.interp(rejected / (tested + EPSILON), _SCENE_CHANGE_RANGE, (1, 0))
    return upsampled(factor.astype(np.float32), MOST_HALVINGS - 1, accepted.shape)


def confidence(
    difference: Array, variance: Array, relative_variance: Array, valid: Array, noise: FrameNoise
) -> Array:
    """Return a map from 0 to 1 of the confidence that two frames differ by noise alone.

    ``difference`` is ``(S, Z, Y, X)``. The other arrays and the result have had one halving.
    ``variance`` is that of the difference, ``relative_variance`` is the sum of the two frames'
    ``Frame.relative_variance``, and ``valid`` weights the pixels, from 0 to 1.
    """
    accepted, halved_difference = valid, downsampled(difference)
    # In a mean of n frames, one photon has the height slope / n.
    photon_floor = _PHOTON_FLOOR * (noise.slope * relative_variance / 2) ** 2
    for halvings, reduction in enumerate(noise.sample_variances):
        map_halvings = max(halvings - 1, 0)
        if halvings:
            # What the finer tests rejected is masked, so that it does not spread to a wider area.
            coarse = smoothed(downsampled(halved_difference * accepted, map_halvings))
            squares = np.mean(np.square(coarse), axis=0)
        else:
            squares = downsampled(np.mean(np.square(difference), axis=0)) * valid
        expected = smoothed(downsampled(variance + reduction * photon_floor, map_halvings))
        squares /= reduction * expected
        excesses = [_excess(squares, test, noise) for test in _TESTS if test.halvings == halvings]
        excess = upsampled(np.sum(excesses, axis=0), map_halvings, valid.shape)
        accepted = accepted / (1 + np.square(excess))
    return accepted * _same_scene(accepted, valid, noise)
