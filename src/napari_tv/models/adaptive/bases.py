"""The bases of the blocks, and the noise's covariance in them."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pywt

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.groups import Basis
from napari_tv.noise import spectrum
from napari_tv.noise.model import Noise

COSINE = "cosine"
_WINDOW = 2.5
"""Kaiser's β. Chosen near the 2 of Dabov et al.; the result hardly depends on it."""
_CORRELATED_LAGS = 16
"""Chosen: blocks that are farther apart share too little noise to be worth the time."""
_LEAST_POWER = 0.02
"""Chosen, as a share of the variance: real noise is absent from no band, and what a band lets
through shows as ripples."""


class Density(NamedTuple):
    """A noise's ``power`` ``(bands, z, y, x)`` at the ``frequencies`` along those axes, in radians
    a pixel. A pixel of the image is the mean of ``binning`` pixels of that noise along y and x."""

    power: Array
    frequencies: Sequence[Array]
    is_white: bool
    binning: tuple[int, ...] = (1, 1)

    @classmethod
    def of(cls, noise: Noise, shape: tuple[int, ...]) -> "Density":
        """For an image ``(S, Z, Y, X)``."""
        fine = spectrum.FREQUENCIES
        z = fine[4::8] if shape[1] > 1 else np.zeros(1)
        along_z = noise.spectrum(0, z) if shape[1] > 1 else np.ones(1)
        plane = np.maximum(noise.density(shape[0], fine, fine), _LEAST_POWER)
        return cls(plane[:, None] * along_z[:, None, None], (z, fine, fine), noise.is_white)

    def level(self) -> float:
        """The standard deviation of a binned pixel's luminance."""
        along_y, along_x = (
            spectrum.response(np.full((1, box), 1 / box), frequencies)[0] / len(frequencies)
            for box, frequencies in zip(self.binning, self.frequencies[1:], strict=True)
        )
        return float(np.sqrt(along_y @ self.power[0].mean(axis=0) @ along_x))

    def peak(self) -> float:
        """The luminance's power at the lowest frequencies over its mean: 1 for white noise."""
        coarse = self._replace(binning=tuple(2 * n for n in self.binning))
        return max(4 * (coarse.level() / self.level()) ** 2, 1)


def extent(side: int, length: int) -> int:
    """The pixels of a block that count. An axis that is shorter than a block is mirrored to fill
    it, unless it is too short for that."""
    return length if length <= side // 2 else side


@cache
def atoms(kind: str, side: int, length: int) -> Array:
    """A basis of ``side`` pixels along an axis of this ``length``. Along a short one it is a
    shorter cosine basis, filled up with zeros."""
    if extent(side, length) < side:
        return np.pad(spectrum.cosine(length), (0, side - length))
    if kind == COSINE:
        return spectrum.cosine(side)
    with warnings.catch_warnings():  # PyWavelets warns that the filters wrap, which is meant.
        warnings.simplefilter("ignore", UserWarning)
        bands = pywt.wavedec(np.eye(side), kind, "periodization", side.bit_length() - 1, axis=0)
    matrix = np.concatenate(bands)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def covariances(density: Density, matrices: Sequence[Array], lags: int) -> Array:
    """``(bands, layers, y lags, x lags, y atoms, x atoms)``, for bases along z, y and x."""
    z, *plane = density.frequencies
    filters = []
    for matrix, frequencies, box in zip(matrices[1:], plane, density.binning, strict=True):
        passed = spectrum.response(np.repeat(matrix, box, axis=1) / box, frequencies)
        waves = np.cos(np.outer(box * np.arange(lags), frequencies))
        filters.append((waves[:, None] * passed / len(frequencies)).reshape(-1, len(frequencies)))
    layers = np.einsum("lz,bzyx->blyx", spectrum.response(matrices[0], z) / len(z), density.power)
    table = filters[0] @ layers @ filters[1].T
    return table.reshape(*table.shape[:2], lags, -1, lags, len(matrices[2])).swapaxes(3, 4)


def for_bands(
    density: Density, kind: str, side: int, along_z: Array, plane: tuple[int, ...]
) -> list[Basis]:
    """What the kernel needs for each colour band, on planes of this shape."""
    down, across = (atoms(kind, side, length) for length in plane)
    window, lags = np.kaiser(side, _WINDOW), side if density.is_white else _CORRELATED_LAGS

    def flat(matrix: Array) -> Array:
        return np.ascontiguousarray(matrix, np.float32).reshape(-1)

    return [
        Basis(
            down=flat(down),
            across=flat(across.T),
            back_down=flat(window[:, None] * np.linalg.pinv(down)),
            back_across=flat(np.linalg.pinv(across).T * window),
            window=flat(np.outer(window, window)),
            covariance=flat(table),
            lags=lags,
            side=(0,) * side,
        )
        for table in covariances(density, (along_z, down, across), lags)
    ]
