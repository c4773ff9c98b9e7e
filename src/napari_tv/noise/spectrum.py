"""A noise's power spectrum over y and x, as a table for each colour band.

A table holds the power at the frequencies ``KNOTS`` along y and along x, and is linear between
them. It is even along each axis, which is all that a separable basis can see. The bands are the
cosine basis along the samples: luminance, then colour differences.
"""

from functools import cache

import numpy as np
from scipy import fft

from napari_tv.core.arrays import Array

KNOTS = np.pi * np.array([0, 1 / 32, 1 / 16, *(k / 8 for k in range(1, 9))])
"""Radians a pixel. Stored recipes rely on them."""
FREQUENCIES = np.pi * (np.arange(128) + 0.5) / 128
"""Over which a spectrum is integrated."""
_LAGS = 7


@cache
def cosine(size: int) -> Array:
    """The orthonormal cosine basis, an atom in each row."""
    return fft.dct(np.eye(size), axis=0, norm="ortho")


def _interpolation(known: Array, wanted: Array) -> Array:
    """The matrix of linear interpolation."""
    return np.stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))], axis=-1)


def _hats(frequencies: Array) -> Array:
    """What each knot counts at each frequency."""
    return _interpolation(KNOTS, np.abs((frequencies + np.pi) % (2 * np.pi) - np.pi))


_HATS = _hats(FREQUENCIES)


def evaluate(tables: Array, along_y: Array, along_x: Array) -> Array:
    return _hats(along_y) @ tables @ _hats(along_x).T


def response(atoms: Array, frequencies: Array) -> Array:
    """The power that each row of ``atoms`` passes at each frequency."""
    angles = np.outer(np.arange(atoms.shape[1]), frequencies)
    return (atoms @ np.cos(angles)) ** 2 + (atoms @ np.sin(angles)) ** 2


def knot_weights(weights: Array) -> Array:
    """From weights over ``FREQUENCIES`` to weights over the knots."""
    return weights @ _HATS / len(FREQUENCIES)


def variances(tables: Array) -> Array:
    """Of each band."""
    share = knot_weights(np.ones_like(FREQUENCIES))
    return share @ tables @ share


def correlation(tables: Array) -> tuple[Array, Array]:
    """Of one sample with its neighbours from 1 pixel away on, along y and along x."""
    waves = knot_weights(np.cos(np.outer(np.arange(_LAGS + 1), FREQUENCIES)))
    covariance = waves @ tables.mean(axis=0) @ waves.T
    return covariance[1:, 0] / covariance[0, 0], covariance[0, 1:] / covariance[0, 0]


def colour(tables: Array) -> float:
    """The mean correlation between two samples of a pixel."""
    if len(tables) == 1:
        return 0.0
    bands = variances(tables)
    return float((bands[0] / bands.mean() - 1) / (len(bands) - 1))


def measured(fields: Array, knots: Array = KNOTS) -> tuple[Array, Array]:
    """The tables of noise ``(bands, Y, X)`` at these knots, and the relative standard error of each
    entry. An entry is a weighted mean of the squared DCT coefficients near its frequency."""
    down, across = (_interpolation(knots, np.pi * np.arange(n) / n) for n in fields.shape[1:])
    power = np.square(fft.dctn(fields, axes=(1, 2), norm="ortho"))
    power[:, 0, 0] = (power[:, 0, 1] + power[:, 1, 0]) / 2  # The mean is no part of the noise.
    weights = np.outer(down.sum(axis=0), across.sum(axis=0)) + 1e-9
    squares = np.outer(np.square(down).sum(axis=0), np.square(across).sum(axis=0)) + 1e-9
    return down.T @ power @ across / weights, np.sqrt(2 * squares) / weights


def refined(tables: Array, knots: Array) -> Array:
    """Tables at fewer ``knots``, interpolated to ``KNOTS``."""
    matrix = _interpolation(knots, KNOTS)
    return matrix @ tables @ matrix.T
