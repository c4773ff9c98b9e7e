"""Measuring the noise in a region that the user says holds nothing else."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.noise import interpretation, regressor, spectrum
from napari_tv.noise.model import Noise

# All chosen.
_MOST_PLANES = 4  # Of each image.
_LEAST_SIDE = 16  # A narrower region shows no spectrum.
_WHITE_MISFIT = 2.0  # The mean squared distance from a flat spectrum, in standard errors.
_LEAST_POWER = 1e-3  # As a share of the variance.


def _detrended(plane: Array) -> Array:
    """``(S, Y, X)`` less the slope of uneven light, with 0 at missing pixels."""
    valid = np.isfinite(plane).all(axis=0)
    design = np.stack([np.ones(np.count_nonzero(valid)), *np.nonzero(valid)], axis=1)
    out = np.zeros(plane.shape)
    out[:, valid] = plane[:, valid] - (design @ np.linalg.lstsq(design, plane[:, valid].T)[0]).T
    return out


def _spectrum(fields: Sequence[Array]) -> tuple[Array, bool]:
    """The tables of the colour bands, and whether they are those of white noise."""
    bands = [np.tensordot(spectrum.cosine(len(field)), field, 1) for field in fields]
    variances = np.mean(np.square(bands), axis=(0, 2, 3))[:, None, None]
    variances += _LEAST_POWER * variances.mean()
    flat = np.broadcast_to(variances, (len(variances), *[len(spectrum.KNOTS)] * 2))
    if min(fields[0].shape[1:]) < _LEAST_SIDE:
        return flat, True
    each, errors = zip(*(spectrum.measured(own, regressor.KNOTS) for own in bands), strict=True)
    tables = np.mean(each, axis=0) + _LEAST_POWER * variances
    if np.mean(np.square((tables / variances - 1) / errors[0])) * len(each) < _WHITE_MISFIT:
        return flat, True
    return spectrum.refined(tables, regressor.KNOTS), False


def measured_in(regions: Sequence[Array], blind: Noise) -> Noise:
    """The level and the spectrum are those of the ``regions`` ``(S, Z, Y, X)``. How the variance
    changes with the brightness cannot be seen in them, and stays as in the ``blind`` estimate."""
    planes = [
        plane
        for region in regions
        for plane in region[:, :: -(-region.shape[1] // _MOST_PLANES)].swapaxes(0, 1)
        if np.isfinite(plane).all(axis=0).sum() > 3
    ]
    if not planes:
        raise ValueError("The empty region holds no valid pixels. Mark one that shows the noise.")
    fields, count = list(map(_detrended, planes)), int(np.isfinite(planes).sum())
    variance = float(np.sum(np.square(fields))) / (count - 3 * len(planes) * len(planes[0]))
    brightness = float(np.nanmean(planes))
    if variance < np.finfo(np.float32).eps ** 2:
        return Noise(0.0, mean=brightness)
    noise = blind if blind.sigma else Noise(1.0, mean=brightness)
    noise = noise.scaled((variance / noise.variance(np.array([brightness]))[0]) ** 0.5)
    tables, is_white = _spectrum(fields)
    # Correlated pixels count for fewer, by the mean square of the spectrum over its squared mean.
    overlap = spectrum.variances(tables**2).mean() / spectrum.variances(tables).mean() ** 2
    noise = replace(noise, **interpretation.spectrum_fields(tables, is_white))
    along_z = ((), (), (), *blind.correlation)[-3]
    samples = (
        measured_in([region[k : k + 1] for region in regions], own)
        for k, own in enumerate(blind.samples)
    )
    return replace(
        noise,
        correlation=(along_z, *noise.correlation[1:]),
        uncertainty=round(float(overlap / (2 * count)) ** 0.5, 3),
        doubt="",
        samples=tuple(samples),
    )
