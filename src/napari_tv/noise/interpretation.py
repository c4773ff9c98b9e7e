"""From the regressor's quantiles to the ``Noise`` that the models use.

Too high an estimate erases structure, and too low a one only leaves noise. So each predicted log
variance is lowered from its median m by its own lower spread s, the distance to the 16% quantile:

    m − slope · max(s − trusted_spread, 0).

A confident prediction thus stays as it is. The spectrum is lowered frequency by frequency, so that
fine noise is still removed where only the coarse part is in doubt.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.noise import regressor, spectrum
from napari_tv.noise.features import BIN_SHARES, Features
from napari_tv.noise.model import Noise, nested
from napari_tv.noise.regressor import Prediction, Quantiles

# The reasons for a doubt. Each completes a sentence about the noise: see ``Noise.remarks``.
HIDDEN = "it cannot be told from the picture's own texture"
NONE_FOUND = "the image shows none"

# All chosen.
DOUBTFUL = 0.12  # The relative standard error of sigma from which the user is told.
_SIGNIFICANT = 2.5  # Standard errors by which a gain or a curve must differ from none.
_LEAST_SPREAD = 0.02  # Of a bin's log variance. A smaller error matters to no filter.
_LEAST_CLIPPED = 1e-3  # The fraction of the pixels that must lie at a limit.
_LEAST_COLOUR = 0.05  # A weaker correlation between the samples of white noise is ignored.
_OUTLYING = (1.0, 2.5)  # Standard errors above and below a fit at which a bin's weight is halved.
_FIT_ROUNDS = 8


class Caution(NamedTuple):
    """``training/caution.py`` fits both numbers, to a loss that punishes erasure."""

    slope: float
    trusted_spread: float

    def lowered(self, quantiles: Quantiles) -> Array:
        doubt = np.maximum(quantiles.median - quantiles.low - self.trusted_spread, 0)
        return np.asarray(quantiles.median - self.slope * doubt)


class _Line(NamedTuple):
    """The variance at the mean intensity, and its growth with the intensity."""

    variance: float
    gain: float


def _robust_fit(design: Array, spreads: Array) -> tuple[Array, Array]:
    """Fit relative errors: each row of ``design`` is already divided by its bin's variance, so the
    fit should give 1 there. Returns the coefficients and their standard errors.

    It is least squares with Cauchy's weights. Texture can only raise a bin, so a bin above the fit
    loses its weight sooner than one below.
    """
    design, weights = design / spreads[:, None], np.ones_like(spreads)
    for _ in range(_FIT_ROUNDS):
        covariance = np.linalg.pinv(design.T * weights @ design)
        fit = covariance @ (design.T * weights) @ (1 / spreads)
        excess = 1 / spreads - design @ fit
        weights = 1 / (1 + np.square(excess / np.where(excess > 0, *_OUTLYING)))
    return fit, np.sqrt(np.diag(covariance))


def _line(offsets: Array, variances: Array, spreads: Array) -> _Line:
    """The line through the bins, whose intensities are the mean plus these ``offsets``. It is level
    unless it clearly rises or falls."""
    span = np.ptp(offsets) or 1.0
    design = np.stack([np.ones_like(offsets), offsets / span], axis=1) / variances[:, None]
    (variance, rise), (_, error) = _robust_fit(design, spreads)
    if variance > 0 and abs(rise) > _SIGNIFICANT * error:
        return _Line(variance=float(variance), gain=float(rise / span))
    return _Line(variance=float(_robust_fit(design[:, :1], spreads)[0][0]), gain=0.0)


def _growth(described: Features, variances: Array, spreads: Array, is_white: bool) -> Noise:
    """A noise with these ``variances`` in the bins, whose logs have these ``spreads``.

    The variance of a sensor's white noise lies on a line, so a bin above the line holds fine
    texture. Only noise that was processed may rise above it, along a tone curve.
    """
    mean, offsets = described.blocks.mean, described.brightness - described.blocks.mean
    line = _line(offsets, variances, spreads)
    noise = Noise(sigma=line.variance**0.5, gain=max(line.gain, 0), mean=mean)
    if is_white:
        variances = np.clip(line.variance + line.gain * offsets, variances.min(), variances)
    factors = variances / noise.variance(described.brightness)
    if (np.abs(np.log(factors)) < _SIGNIFICANT * spreads).all():
        return noise
    at_mean = float(np.interp(mean, described.brightness, factors))  # ``sigma`` must hold there.
    return Noise(
        sigma=(line.variance * at_mean) ** 0.5,
        gain=noise.gain * at_mean,
        mean=mean,
        curve=nested(np.stack([described.brightness, factors / at_mean], axis=1)),
    )


def _limits(pixels: Array, is_clipped: bool) -> dict[str, Any]:
    """The extreme values, where pixels pile up. At the low end, counts of zero photons pile up too
    without being clipped, so there the regressor's ``is_clipped`` decides."""
    some = pixels[:, :: 1 + pixels.shape[1] // 1024]
    low, high = float(pixels.min()), float(pixels.max())
    at_low, at_high = np.mean(some == low), np.mean(some == high)
    next_highest = some.max(initial=low, where=some < high)
    return {
        "low": low if is_clipped and at_low > _LEAST_CLIPPED else None,
        "high": high if at_high > max(_LEAST_CLIPPED, np.mean(some == next_highest)) else None,
    }


def spectrum_fields(tables: Array, is_white: bool) -> dict[str, Any]:
    """The fields of a ``Noise`` for these tables at ``spectrum.KNOTS``, one for each band."""
    tables = tables / spectrum.variances(tables).mean()
    tables = np.array([float(f"{value:.3g}") for value in tables.flat]).reshape(tables.shape)
    colour = round(max(spectrum.colour(tables), -0.5), 3)  # Three samples can have no less.
    if is_white:
        return {
            "correlation": ((), (), ()),
            "colour": colour * (abs(colour) > _LEAST_COLOUR),
            "power": (),
        }
    lags = (tuple(np.trim_zeros(np.round(own, 3), "b")) for own in spectrum.correlation(tables))
    return {"correlation": ((), *lags), "colour": colour, "power": nested(tables)}


def noise_of(described: Features, prediction: Prediction, caution: Caution | None = None) -> Noise:
    """The noise, in the units of the planes that were described.

    The regressor predicts the noise's energy in each bin of brightness (``by_bin``), and the shape
    of its spectrum relative to that energy (``power``). Their product is the spectrum in each bin,
    whose mean is the variance there. The caution is by default the fitted one.
    """
    caution = caution or Caution(*regressor.shipped_weights()["caution"].tolist())
    # No noise at all is predicted as LEAST_ENERGY. The factor allows for the regressor's error.
    if (prediction.by_bin.high < np.log(3 * regressor.LEAST_ENERGY)).all():
        return Noise(0.0, mean=described.blocks.mean, doubt=NONE_FOUND)
    is_white, side = bool(prediction.white.mean() > 0.5), len(regressor.KNOTS)
    shapes = np.exp(caution.lowered(prediction.power)).reshape(-1, side, side)
    shapes = np.ones_like(shapes) if is_white else shapes
    shapes = spectrum.refined(shapes, regressor.KNOTS)
    # The variance of each band in each bin. ``Noise`` has one curve, which all bands share.
    variances = described.bin_references * np.exp(caution.lowered(prediction.by_bin))
    by_band = variances @ BIN_SHARES
    variances *= spectrum.variances(shapes)[:, None]
    tables = shapes * by_band[:, None, None]
    spreads = np.average(prediction.by_bin.spread, axis=0, weights=variances)
    noise = _growth(described, variances.mean(axis=0), np.maximum(spreads, _LEAST_SPREAD), is_white)
    # The error is weighted by the median prediction, in which a doubtful bin still counts.
    weights = described.bin_references * np.exp(
        prediction.by_bin.median + prediction.variance.median
    )
    errors = np.hypot(prediction.by_bin.spread, prediction.variance.spread)
    error_of_log_variance = np.average(errors, weights=weights * BIN_SHARES)
    uncertainty = round(float(error_of_log_variance) / 2, 3)  # Sigma is the variance's root.
    return replace(
        noise,
        uncertainty=uncertainty,
        doubt=HIDDEN if uncertainty > DOUBTFUL else "",
        **spectrum_fields(tables, is_white),
        **_limits(described.blocks.pixels, is_clipped=prediction.clipped[0] > 0.5),
    )
