"""Restoring the full height of what a result holds: least squares on the result's own shapes.

A denoiser shrinks contrast, so its residual r = f − Ku holds a faint copy of the result. The result
is split into the bands v of a Laplacian stack. Each band is multiplied by the factor 1 + α that
fits the data best near each pixel:

    α = W(r · Kv / σ²) / W((Kv)² / σ²),

with σ the noise's deviation and W a Gaussian window as wide as the band's detail. This is a local
form of the refitting of Deledalle et al. (2017). It only rescales shapes that the result has.

A band's *score* is its norm within the window, in units of the data's noise. Where the score is
low, the band may be noise that the result has kept, and it is left alone.
"""

import itertools
import math

import numpy as np
from scipy import signal

from napari_tv.core import filters, threads
from napari_tv.core.arrays import Array
from napari_tv.models.significance.residual import Residual

# All chosen, on the simulations of ``benchmarks/measuring.py``. Widths are standard deviations, in
# pixels of the finest axis.
_WIDTHS = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0)  # Of the Gaussians whose differences are the bands.
_WIDEST_UNDER_BLUR = 4.0  # The error of a PSF's haze is wider, and must not be fitted.
_LEAST_WINDOW = 2.0  # W is as wide as a band's wider Gaussian, and at least this.
_LEAST_SCORE = 1.2  # The score at which the refit of a band begins.
_INHERITED = 0.66  # A band's score is at least this fraction of the next coarser band's own score.
# The finest band holds left-over noise, which resembles the residual and would be amplified. It
# needs a higher score, and inherits none. The same holds for the next band if the model has put
# back significant detail already, as ``constraint`` does. The keys are the bands' wider widths.
_FINE_SCORES, _CONSTRAINED_SCORES = {1.0: 4.0}, {2.0: 1.7}
_COMPLETE = 1.8  # The refit is complete at this many times the score at which it begins.
_ALPHAS = (-0.5, 3.0)  # The limits of α in one round.
_ROUNDS = 2
REACH = 96
"""Chosen, in pixels: six widths of the widest band. Farther pixels hardly change the result."""


def _bands(image: Array, widths: list[float], scales: Array) -> list[Array]:
    """The differences between copies under Gaussians of these widths, the finest first."""
    bands = []
    for narrow, wide in itertools.pairwise(widths):
        coarser = filters.gaussian(image, (math.sqrt(wide**2 - narrow**2) * scales).tolist())
        bands.append(image - coarser)
        image = coarser
    return bands


def _local_fit(removed: Array, band: Array, weights: Array, window: Array) -> tuple[Array, Array]:
    """α, and the band's score under white noise."""
    weighted = band * weights
    energy, product = threads.run(
        lambda other: filters.gaussian(weighted * other, window.tolist()), [band, removed]
    )
    # A mean under a Gaussian of this width averages noise as a sum of 2√π · width pixels does.
    pixels = math.prod(max(2 * math.pi**0.5 * width, 1) for width in window)
    alpha = np.clip(product / (energy + np.float32(1e-12)), *_ALPHAS)
    return alpha, np.sqrt(np.maximum(energy, 0) * np.float32(pixels))


def lost_height(residual: Residual, result: Array, is_constrained: bool) -> Array:
    """What must be added to the ``result`` ``(S, Z, Y, X)``, which is in the residual's units."""
    scales = np.multiply(residual.scales, np.array(result.shape[1:]) > 1)
    psf, added = residual.dictionary.psf, np.zeros(result.shape, np.float32)
    widths = [width for width in _WIDTHS if psf is None or width <= _WIDEST_UNDER_BLUR]
    weights = (1 if residual.valid is None else residual.valid) / np.square(residual.deviation)
    weights = weights.astype(np.float32)
    fine_scores = _FINE_SCORES | (_CONSTRAINED_SCORES if is_constrained else {})

    def observed(image: Array) -> Array:
        return image if psf is None else signal.fftconvolve(image, psf, "same")

    for colour, to_add in enumerate(added):
        removed = residual.in_band(residual.data - residual.prediction, colour)
        for _ in range(_ROUNDS):
            bands = _bands(residual.in_band(result, colour) + to_add, widths, scales)
            inherited: Array | float = 0.0
            for width in widths[:0:-1]:
                band, window = bands.pop(), max(width, _LEAST_WINDOW) * scales
                alpha, score = _local_fit(removed, observed(band), weights, window)
                frequency = np.array([1 / width])  # In radians a pixel.
                score /= float(residual.power(colour, frequency, frequency)[0, 0]) ** 0.5
                if width not in fine_scores:
                    score, inherited = np.maximum(score, inherited), _INHERITED * score
                excess = score / fine_scores.get(width, _LEAST_SCORE) - 1
                band *= alpha * np.clip(excess / (_COMPLETE - 1), 0, 1)
                to_add += band
                removed -= observed(band)
    return residual.in_samples(added)
