"""The bases of the blocks, and the noise's covariance in them.

Stationary noise with the power spectrum P gives the coefficients of an atom ψ in two blocks, a
displacement d apart, the covariance

    C(ψ, d) = mean over the frequencies ω of  P(ω) · |Ψ(ω)|² · cos(ω · d),

where Ψ is the Fourier transform of ψ. The filter needs C to know the noise in a group of blocks
that overlap (Mäkinen, Azzari and Foi 2020). Atoms are separable, so C takes a few matrix products.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
import pywt

from napari_tv.core.arrays import Array, aligned_copy
from napari_tv.core.kernels import squares
from napari_tv.core.kernels.groups import Basis
from napari_tv.noise import spectrum
from napari_tv.noise.model import Noise

COSINE = "cosine"
_WINDOW = 2.5
"""Kaiser's β. Chosen near the 2 of Dabov et al.; the result hardly depends on it."""
_CORRELATED_LAGS = 16
"""Chosen: blocks that are farther apart share too little noise to be worth the time."""
_CACHED = 16
"""Chosen: the caches hold more entries than one image needs, with all its binned copies."""


@dataclass(frozen=True, eq=False)
class Density:
    """A noise's ``power`` ``(bands, z, y, x)`` at the ``frequencies`` along those axes, in radians
    a pixel. A pixel of the image is the mean of ``binning`` pixels of that noise along y and x."""

    power: Array
    frequencies: Sequence[Array]
    is_white: bool
    binning: tuple[int, ...] = (1, 1)

    @staticmethod
    def of(noise: Noise, shape: tuple[int, ...]) -> "Density":
        """For an image ``(S, Z, Y, X)``. Equal spectra give the same object, so the frames of a
        series share all that is cached for it."""
        unit_noise = Noise(1, correlation=noise.correlation, colour=noise.colour, power=noise.power)
        return _density(unit_noise, samples=shape[0], is_volume=shape[1] > 1)

    @property
    def is_volume(self) -> bool:
        return len(self.frequencies[0]) > 1

    @property
    def is_binned(self) -> bool:
        return max(self.binning) > 1

    def binned(self, factors: tuple[int, ...]) -> "Density":
        return _binned(self, factors)

    @cached_property
    def level(self) -> float:
        """The standard deviation of a binned pixel's luminance."""
        along_y, along_x = (
            _spectral_weights(COSINE, 1, 1, box, 1, tuple(frequencies))[0]
            for box, frequencies in zip(self.binning, self.frequencies[1:], strict=True)
        )
        return float(np.sqrt(along_y @ self.power[0].mean(axis=0) @ along_x))

    @cached_property
    def low_frequency_power(self) -> float:
        """The luminance's power at the lowest frequencies over its mean: 1 for white noise."""
        return max(4 * (self.binned((2, 2)).level / self.level) ** 2, 1)


@lru_cache(_CACHED)
def _density(noise: Noise, samples: int, is_volume: bool) -> Density:
    fine = spectrum.FREQUENCIES
    z = fine[4::8] if is_volume else np.zeros(1)
    along_z = noise.spectrum(0, z) if is_volume else np.ones(1)
    plane = np.maximum(noise.density(samples, fine, fine), spectrum.LEAST_POWER)
    return Density(plane[:, None] * along_z[:, None, None], (z, fine, fine), noise.is_white)


@lru_cache(_CACHED)
def _binned(density: Density, factors: tuple[int, ...]) -> Density:
    return replace(density, binning=tuple(np.multiply(density.binning, factors).tolist()))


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


@cache
def across_planes(layers: int) -> Array:
    """The basis along z: orthonormal polynomials, an atom in each row. In a cosine basis a slope
    has a faint high frequency too, and would turn into stairs when the filter drops that."""
    atoms, factors = np.linalg.qr(np.vander(np.arange(layers), increasing=True))
    return (atoms * np.sign(np.diag(factors))).T


@cache
def _inverse(kind: str, side: int, length: int) -> Array:
    return np.linalg.pinv(atoms(kind, side, length))


@cache
def window(side: int) -> Array:
    """The weight of each row or column of a block, when the estimates are averaged."""
    return np.kaiser(side, _WINDOW)


@lru_cache(4 * _CACHED)
def _spectral_weights(
    kind: str, side: int, length: int, box: int, lags: int, at: tuple[float, ...]
) -> Array:
    """``(lags · atoms, frequencies)``: the factors |Ψ(ω)|² · cos(ω · d) / count along one axis,
    ``at`` these frequencies. Each pixel of the atoms is the mean of a ``box`` of the noise's
    pixels."""
    frequencies = np.array(at)
    matrix = np.repeat(atoms(kind, side, length), box, axis=1) / box
    passed = spectrum.response(matrix, frequencies) / len(frequencies)
    waves = np.cos(np.outer(box * np.arange(lags), frequencies))
    return (waves[:, None] * passed).reshape(-1, len(frequencies))


def _covariances(
    density: Density, kind: str, side: int, layers: int, plane: tuple[int, ...], lags: int
) -> Array:
    """``(bands, layers, y lags, x lags, y atoms, x atoms)``."""
    z, *frequencies = density.frequencies
    down, across = (
        _spectral_weights(kind, side, extent(side, length), box, lags, tuple(along))
        for length, box, along in zip(plane, density.binning, frequencies, strict=True)
    )
    along_z = spectrum.response(across_planes(layers), z) / len(z)
    table = down @ np.einsum("lz,bzyx->blyx", along_z, density.power) @ across.T
    return table.reshape(*table.shape[:2], lags, side, lags, side).swapaxes(3, 4)


@lru_cache(_CACHED)
def for_bands(
    density: Density, kind: str, side: int, layers: int, plane: tuple[int, ...]
) -> list[Basis]:
    """What the kernel needs for each colour band, on slabs of so many planes of this shape."""
    down, across = (atoms(kind, side, extent(side, length)) for length in plane)
    back_down, back_across = (
        window(side)[:, None] * _inverse(kind, side, extent(side, length)) for length in plane
    )
    forward, inverse = squares.tables(down, across.T), squares.tables(back_down, back_across.T)
    lags = side if density.is_white else _CORRELATED_LAGS
    return [
        Basis(
            forward=forward,
            inverse=inverse,
            covariance=aligned_copy(table.astype(np.float32).reshape(-1)),
            lags=lags,
            side=(0,) * side,
        )
        for table in _covariances(density, kind, side, layers, plane, lags)
    ]
