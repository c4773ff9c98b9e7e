"""Telling correlated noise from faint structure, in the mean spectrum of an image's flat blocks."""

import itertools
from functools import cache

import numpy as np
from scipy import fft

from napari_tv.core.arrays import Array, Shape

_LAGS = 8
_MODEL_ERROR = 0.04


def _families() -> list[list[Array]]:
    """Short-range autocorrelations that detectors and resampling cause, from weak to strong."""
    lag = np.arange(_LAGS)
    strengths = np.linspace(0.1, 0.9, 17)

    def of_filter(*taps: float) -> Array:
        full = np.correlate(taps, taps, "full")[len(taps) - 1 :]
        return np.pad(full / full[0], (0, _LAGS - len(full)))

    return [
        [r ** (lag**2) for r in strengths],  # A Gaussian blur.
        [r**lag for r in strengths[:11]],  # An amplifier's lag.
        [of_filter(a, 1, a) for a in (0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1)],  # Interpolation.
        [of_filter(1, a) for a in (0.3, 0.5, 1)],  # Half-pixel shifts.
        *(  # A low-pass filter, soft or sharp.
            [
                np.sinc(band * lag) * np.exp(-((lag / reach) ** 2))
                for band in np.linspace(0.3, 0.8, 11)
            ]
            for reach in (2.5, 4)
        ),
    ]


@cache
def _candidates(block: Shape) -> tuple[list[tuple[Array, Array]], Array]:
    """Pairs of autocorrelations along y and x, white first, and the DCT spectrum of each."""
    white = np.eye(_LAGS)[0]
    pairs = [(white, white)]
    for family in _families():
        pairs += [(white, r) for r in family]
        if block[0] > 1:
            pairs += [(r, white) for r in family]
            pairs += [
                (a, b)
                for (i, a), (j, b) in itertools.product(enumerate(family), repeat=2)
                if i == j or (i % 2 == j % 2 == 0 and family[0][1] == 0.1)
            ]

    def power(lags: Array, size: int) -> Array:
        basis = fft.dct(np.eye(size), axis=0, norm="ortho")
        # scipy.linalg has this Toeplitz matrix, but its import would delay every first result.
        covariance = np.pad(lags, (0, size))[np.abs(np.subtract.outer(range(size), range(size)))]
        return np.maximum(((basis @ covariance) * basis).sum(axis=1), 1e-4)

    spectra = [np.outer(power(y, block[0]), power(x, block[1])).ravel() for y, x in pairs]
    return pairs, np.array(spectra)


def radii(block: Shape) -> Array:
    """The frequency of each DCT coefficient, in units of the Nyquist frequency."""
    return np.hypot(*np.ix_(*(np.arange(n) / n for n in block))).ravel()


def separate(
    flat: Array, busy: Array, unevenness: float, count: int, block: Shape
) -> tuple[float, Array, tuple[Array, Array]]:
    """Split the spectrum ``flat``, the mean over ``count`` blocks, into noise and signal.

    The signal is taken to be a power law plus a share of ``busy``, the spectrum that blocks with
    more structure add. White noise is preferred unless a correlated one fits clearly better.
    ``unevenness`` is the power of the next flattest blocks over that of the flattest.
    Returns the noise's variance, its spectrum and its autocorrelations along y and x.
    """
    pairs, spectra = _candidates(block)
    radius = radii(block)
    used = radius > 0
    # Noise is as strong in one flat block as in the next, and texture is not. So where the blocks
    # are even, it is the bulk of their spectrum that must be explained, not its faint tail.
    even = float(np.clip((1.35 - unevenness) / 0.2, 0, 1))
    weights = used / (flat + 0.2 * np.median(flat[used]) + 0.3 * even * flat[used].mean())
    power_law = np.where(used, radius, 1) ** -3.0
    signals = np.array([power_law, np.maximum(busy, 0)]) * weights
    signals /= np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-300)
    noises, target = spectra * weights, flat * weights

    # Non-negative least squares for every candidate at once: try each set of signal columns.
    levels, misfits = np.zeros(len(pairs)), np.full(len(pairs), np.inf)
    # Flat blocks are mostly noise at some frequencies, so the signal may not explain everything.
    least = 0.6 * np.quantile(flat[used] / spectra[:, used], 0.2, axis=1)
    for chosen in ([], [0], [1], [0, 1]):
        columns = signals[chosen]
        solve = np.linalg.pinv(columns)
        rest, goal = noises - noises @ solve @ columns, target - target @ solve @ columns
        level = np.maximum(rest @ goal / np.maximum((rest * rest).sum(axis=1), 1e-300), least)
        shares = (target - level[:, None] * noises) @ solve
        misfit = np.square(goal - level[:, None] * rest).sum(axis=1) / used.sum()
        better = (shares >= 0).all(axis=1) & (misfit < misfits)
        levels[better], misfits[better] = level[better], misfit[better]

    misfits += _MODEL_ERROR**2 + 0.5 / count
    misfits[0] /= 1.5 + 3 * (1 - even)
    best = int(np.argmin(misfits))
    return float(levels[best]), spectra[best], pairs[best]
