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
_FIT_ROUNDS = 12
"""Chosen: enough to undo the leakage between a block's coefficients."""


@cache
def cosine(size: int) -> Array:
    """The orthonormal cosine basis, an atom in each row."""
    return fft.dct(np.eye(size), axis=0, norm="ortho")


def slope_free(size: int) -> Array:
    """The cosine basis, changed by about 1% so that a slope shows in its first wave alone."""
    atoms = cosine(size).copy()
    if size > 2:
        seen = atoms @ np.arange(size)
        atoms[2:] -= np.outer(seen[2:] / seen[1], atoms[1])
    return atoms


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


def _shares(weights: Array) -> Array:
    """From weights over ``FREQUENCIES`` to weights over the knots."""
    return weights @ _HATS / len(FREQUENCIES)


def variances(tables: Array) -> Array:
    """Of each band."""
    share = _shares(np.ones_like(FREQUENCIES))
    return share @ tables @ share


def correlation(tables: Array) -> tuple[Array, Array]:
    """Of one sample with its neighbours from 1 pixel away on, along y and along x."""
    waves = _shares(np.cos(np.outer(np.arange(_LAGS + 1), FREQUENCIES)))
    covariance = waves @ tables.mean(axis=0) @ waves.T
    return covariance[1:, 0] / covariance[0, 0], covariance[0, 1:] / covariance[0, 0]


def colour(tables: Array) -> float:
    """The mean correlation between two samples of a pixel."""
    if len(tables) == 1:
        return 0.0
    bands = variances(tables)
    return float((bands[0] / bands.mean() - 1) / (len(bands) - 1))


def from_block(block: Array) -> Array:
    """The table of a noise that has these variances in a block's ``slope_free`` basis."""
    seen_y, seen_x = (_shares(response(slope_free(n), FREQUENCIES)) for n in block.shape)

    down, across = (_interpolation(np.pi * np.arange(n) / n, KNOTS) for n in block.shape)
    table = np.exp(down @ np.log(block) @ across.T)
    for _ in range(_FIT_ROUNDS):
        excess = np.log(block / (seen_y @ table @ seen_x.T))
        table *= np.exp(down @ excess @ across.T / 2)
    return table
