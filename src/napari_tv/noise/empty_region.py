"""Measuring the noise in a region that the user says holds nothing else.

A linear ramp a + b·y + c·x is fitted to each plane of the region, to allow for uneven light. What
is left, r, is noise. From n values and p fitted parameters, its variance is Σ r² / (n − p).

Its power spectrum P comes from ``spectrum.measured``, and is replaced by a flat one unless it
differs from that significantly. Correlated values count as fewer independent ones, so the relative
standard error of the noise level is √(mean(P²) / mean(P)² / 2n).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import MAD_PER_SIGMA, Array
from napari_tv.noise import interpretation, regressor, spectrum
from napari_tv.noise.model import MARKED_REGION, Noise

_RAMP_PARAMETERS = 3
"""Derived: they are a, b and c."""
_MOST_PLANES = 4
"""Chosen: at most this many planes of each region are used, evenly spaced."""
_LEAST_SIDE = 16
"""Chosen: a narrower region cannot resolve a spectrum, and its noise is taken for white."""
_MOST_WHITE_CHI2 = 2.0
"""Chosen: the noise is white if its reduced χ² against a flat spectrum is below this."""
_POWER_FLOOR = 1e-3
"""Chosen: this fraction of the variance is added to the power, which ``Noise`` needs above 0."""
_SPOT_WIDTH, _LARGEST_SCORE = 2.0, 6.0
"""Chosen: under a Gaussian of this width, noise stays within this many of its standard
deviations."""
_LARGEST_EXCESS = 3.0
"""Chosen: a region holds structure if its variance is this many times that of a sure estimate."""


def _detrended(plane: Array) -> Array:
    """``(S, Y, X)`` less its least-squares ramp, with 0 at missing pixels."""
    valid = np.isfinite(plane).all(axis=0)
    design = np.stack([np.ones(np.count_nonzero(valid)), *np.nonzero(valid)], axis=1)
    out = np.zeros(plane.shape)
    out[:, valid] = plane[:, valid] - (design @ np.linalg.lstsq(design, plane[:, valid].T)[0]).T
    return out


def _spectrum(residuals: Sequence[Array]) -> tuple[Array, bool]:
    """The spectrum's tables for planes of noise ``(S, Y, X)``, and whether that noise is white."""
    in_bands = [np.tensordot(spectrum.cosine(len(plane)), plane, 1) for plane in residuals]
    variances = np.mean(np.square(in_bands), axis=(0, 2, 3))[:, None, None]
    variances += _POWER_FLOOR * variances.mean()
    flat = np.broadcast_to(variances, (len(variances), *[len(spectrum.KNOTS)] * 2))
    if min(residuals[0].shape[1:]) < _LEAST_SIDE:
        return flat, True
    tables_by_plane, errors_by_plane = zip(
        *(spectrum.measured(plane, regressor.KNOTS) for plane in in_bands), strict=True
    )
    tables = np.mean(tables_by_plane, axis=0) + _POWER_FLOOR * variances
    # All planes have one shape and so the same errors, and their mean has a smaller one.
    chi2 = np.mean(np.square((tables / variances - 1) / errors_by_plane[0])) * len(residuals)
    if chi2 < _MOST_WHITE_CHI2:
        return flat, True
    return spectrum.refined(tables, regressor.KNOTS), False


def _doubt(residuals: Sequence[Array], excess: float) -> str:
    """Why these planes may not show the noise alone. ``excess`` is their variance over that of a
    sure estimate from the whole image."""
    if min(residuals[0].shape[1:]) < _LEAST_SIDE:
        return f"{MARKED_REGION} is too small to show how the noise is correlated"
    smooth = filters.gaussian(np.mean(residuals, axis=1), (_SPOT_WIDTH, _SPOT_WIDTH))
    smooth = smooth[np.any(residuals, axis=1)]  # Missing pixels are 0.
    distances = np.abs(smooth - np.median(smooth))
    has_outliers = distances.max() > _LARGEST_SCORE * np.median(distances) / MAD_PER_SIGMA
    is_empty = not has_outliers and excess < _LARGEST_EXCESS
    return "" if is_empty else f"{MARKED_REGION} seems to hold structure"


def measured_in(regions: Sequence[Array], blind: Noise) -> Noise:
    """Return the noise with the level and the spectrum of these empty regions ``(S, Z, Y, X)``.

    ``blind`` is the estimate from the whole image. It supplies what the regions' planes cannot
    show: how the variance changes with the brightness, and the correlation along z.
    """
    planes = [
        plane
        for region in regions
        for plane in region[:, :: math.ceil(region.shape[1] / _MOST_PLANES)].swapaxes(0, 1)
        if np.isfinite(plane).all(axis=0).sum() > _RAMP_PARAMETERS
    ]
    if not planes:
        raise ValueError("The empty region holds no valid pixels. Mark one that shows the noise.")
    residuals, count = [_detrended(plane) for plane in planes], int(np.isfinite(planes).sum())
    degrees_of_freedom = count - _RAMP_PARAMETERS * len(planes) * len(planes[0])
    variance = float(np.sum(np.square(residuals))) / degrees_of_freedom
    brightness = float(np.nanmean(planes))
    if variance < np.finfo(np.float32).eps ** 2:
        return Noise(sigma=0.0, mean=brightness)

    noise = blind if blind.sigma else Noise(sigma=1.0, mean=brightness)
    excess = float(variance / noise.variance(np.array([brightness]))[0])
    noise = noise.scaled(excess**0.5)
    tables, is_white = _spectrum(residuals)
    noise = replace(noise, **interpretation.spectrum_fields(tables, is_white))
    correlation_area = spectrum.variances(tables**2).mean() / spectrum.variances(tables).mean() ** 2
    along_z = ((), (), (), *blind.correlation)[-3]
    samples = (
        measured_in([region[k : k + 1] for region in regions], sample_noise)
        for k, sample_noise in enumerate(blind.samples)
    )
    return replace(
        noise,
        correlation=(along_z, *noise.correlation[1:]),
        uncertainty=round(float(correlation_area / (2 * count)) ** 0.5, 3),
        doubt=_doubt(residuals, excess if blind.sigma and not blind.doubt else 1),
        samples=tuple(samples),
    )
