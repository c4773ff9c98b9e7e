"""A noise's power spectrum over y and x, stored as a small table for each colour band.

A table T holds the power at the frequencies ``KNOTS`` along y and along x. Between them the power
is interpolated linearly:

    P(ωy, ωx) = Σ T[i, j] · hᵢ(|ωy|) · hⱼ(|ωx|),

where hᵢ is the linear B-spline that is 1 at knot i. P is even along each axis. That loses nothing
here, because the variance of a real separable atom's coefficient depends only on that even part.

The colour bands are the cosine transform along the colour samples: the luminance first, and then
the colour differences. An argument ``tables`` has the shape ``(bands, knots, knots)``.
"""

from functools import cache

import numpy as np
from scipy import fft

from napari_tv.core.arrays import Array, Shape
from napari_tv.core.blur import wrap_psf

KNOTS = np.pi * np.array([0, 1 / 32, 1 / 16, *(k / 8 for k in range(1, 9))])
"""Chosen, in radians per pixel. Stored recipes hold tables at these knots, so they cannot move."""
FREQUENCIES = np.pi * (np.arange(128) + 0.5) / 128
"""Chosen: the grid of the midpoint rule for integrals over frequency. It has four points between
the closest knots."""
GRID = (16, 64, 64)
"""Chosen: the numbers of frequencies along z, y and x at which the spectrum of a filter or an atom
is multiplied with the noise's."""
LEAST_POWER = 0.02
"""Chosen, as a fraction of the variance. Real noise has some power at every frequency. Where a
filter assumes none, that noise shows as ripples."""
_LAGS = 7
"""Chosen: the correlation is given up to this distance in pixels. Stored recipes rely on it, since
``Noise`` drops tables that do not match its correlation."""


@cache
def cosine(size: int) -> Array:
    """The matrix of the orthonormal DCT-II, with one basis function in each row."""
    return fft.dct(np.eye(size), axis=0, norm="ortho")


def _interpolation_matrix(knots: Array, points: Array) -> Array:
    """``(points, knots)``: it takes values at the knots to their linear interpolation."""
    return np.stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))], axis=-1)


def _splines(frequencies: Array) -> Array:
    """``(frequencies, knots)``: hᵢ(|ω|), once ω has been wrapped into the range from −π to π."""
    return _interpolation_matrix(KNOTS, np.abs((frequencies + np.pi) % (2 * np.pi) - np.pi))


_SPLINES_ON_GRID = _splines(FREQUENCIES)


def evaluate(tables: Array, along_y: Array, along_x: Array) -> Array:
    """``(bands, y, x)``: the power P on the grid of these frequencies."""
    return _splines(along_y) @ tables @ _splines(along_x).T


def response(atoms: Array, frequencies: Array) -> Array:
    """``(atoms, frequencies)``: the squared magnitude of each row's Fourier transform."""
    angles = np.outer(np.arange(atoms.shape[1]), frequencies)
    return (atoms @ np.cos(angles)) ** 2 + (atoms @ np.sin(angles)) ** 2


def _grid(is_volume: bool) -> Shape:
    return GRID if is_volume else (1, *GRID[1:])


def grid_frequencies(is_volume: bool) -> list[Array]:
    """The frequencies of ``GRID`` along z, y and x, in radians per pixel. A plane has only the
    frequency 0 along z."""
    return [2 * np.pi * fft.fftfreq(n) for n in _grid(is_volume)]


def power_on_grid(taps: Array, is_volume: bool) -> Array:
    """The squared magnitude of the transform of a filter ``(Z, Y, X)``, at ``grid_frequencies``."""
    return np.abs(fft.fftn(wrap_psf(taps, _grid(is_volume)))) ** 2


def knot_weights(weights: Array) -> Array:
    """Turn weights w over ``FREQUENCIES`` into weights over the knots.

    Along one axis, the mean of w · P is then the dot product of the result with a table.
    """
    return weights @ _SPLINES_ON_GRID / len(FREQUENCIES)


def variances(tables: Array) -> Array:
    """The variance of each colour band, which is the mean of its power over all frequencies."""
    weights = knot_weights(np.ones_like(FREQUENCIES))
    return weights @ tables @ weights


def correlation(tables: Array) -> tuple[Array, Array]:
    """A colour sample's autocorrelation at the lags 1, 2, …, along y and along x.

    The autocovariance is the Fourier transform of the power (the Wiener–Khinchin theorem).
    """
    cosines = knot_weights(np.cos(np.outer(np.arange(_LAGS + 1), FREQUENCIES)))
    covariance = cosines @ tables.mean(axis=0) @ cosines.T
    return covariance[1:, 0] / covariance[0, 0], covariance[0, 1:] / covariance[0, 0]


def colour(tables: Array) -> float:
    """The mean correlation ρ between two colour samples of a pixel.

    With S samples, the luminance has 1 + (S − 1) · ρ times the mean variance of the bands.
    """
    if len(tables) == 1:
        return 0.0
    band_variances = variances(tables)
    return float((band_variances[0] / band_variances.mean() - 1) / (len(tables) - 1))


def measured(fields: Array, knots: Array = KNOTS) -> tuple[Array, Array]:
    """Return the tables of pure noise ``(bands, Y, X)``, and their entries' relative errors.

    An entry is the mean of the squared DCT coefficients, weighted by w = hᵢ · hⱼ. Each square has a
    relative variance of 2, so the entry's relative standard error is √(2 Σ w²) / Σ w.
    """
    along_y, along_x = (
        _interpolation_matrix(knots, np.pi * np.arange(n) / n) for n in fields.shape[1:]
    )
    power = np.square(fft.dctn(fields, axes=(1, 2), norm="ortho"))
    # The first coefficient is the field's mean, which is no part of the noise.
    power[:, 0, 0] = (power[:, 0, 1] + power[:, 1, 0]) / 2
    # In a small field, a knot may have no coefficient near it. The 1e-9 then avoids 0 / 0.
    weights = np.outer(along_y.sum(axis=0), along_x.sum(axis=0)) + 1e-9
    squares = np.outer(np.square(along_y).sum(axis=0), np.square(along_x).sum(axis=0)) + 1e-9
    return along_y.T @ power @ along_x / weights, np.sqrt(2 * squares) / weights


def refined(tables: Array, knots: Array) -> Array:
    """Interpolate tables at fewer ``knots`` to ``KNOTS``."""
    matrix = _interpolation_matrix(knots, KNOTS)
    return matrix @ tables @ matrix.T
