"""Dictionaries of periodised wavelet-packet bases, on a compiled filter bank.

Coefficients are kept interleaved, in an array of the image's shape: at level j, bit l − 1 of an
index along an axis says whether the band took the high-pass filter at level l ≤ j. A level is
then the same circular filter at twice the stride, and all bases share one tree.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_tv.core import threads
from napari_tv.core.arrays import SPACE, Array, Shape, aligned
from napari_tv.core.kernels.packets import filter_lines
from napari_tv.core.kernels.simd import LANES
from napari_tv.core.wavelets import wavelet

KINDS = ("packets", "wavelet", "mirror")

Basis = dict[int, Array]
"""For each level that it draws on, which bands: a mask of one period of the interleaving."""


@cache
def _taps(
    name: str, stride: int, transposed: bool, dtype: DTypeLike, slack: float
) -> tuple[Array, int]:
    """The taps for ``filter_lines``, which alternate every ``stride`` lanes, and their period."""
    bank = wavelet(name)
    reach = bank.dec_len // 2
    taps = np.zeros((2, 2 * reach + 1))
    for band, coefficients in enumerate((bank.dec_lo, bank.dec_hi)):
        for k, coefficient in enumerate(coefficients):
            # As in PyWavelets' periodisation, coefficient i reads sample 2i + reach − k.
            offset = reach - k - band
            if transposed:
                taps[(reach - k) % 2, reach - offset] = coefficient
            else:
                taps[band, reach + offset] = coefficient
    tails = np.cumsum(np.square(taps) + np.square(taps[:, ::-1]), axis=1).max(axis=0)
    cut = np.count_nonzero(tails < slack**2)
    taps = taps[:, cut : taps.shape[1] - cut]
    period = max(LANES, 2 * stride)
    table = aligned((taps.shape[1], period), dtype)
    table[...] = taps[np.arange(period) // stride % 2].T
    return table.reshape(-1), period


def filter_level(
    array: Array, name: str, level: int, transposed: bool = False, slack: float = 0.0
) -> Array:
    """From the coefficients of ``level − 1`` to those of ``level``, or back if ``transposed``."""
    array = np.ascontiguousarray(array)
    for axis in (axis for axis in SPACE if array.shape[axis] > 1):
        inner = math.prod(array.shape[array.ndim + axis + 1 :]) << (level - 1)
        length = array.shape[axis] >> (level - 1)
        lines = array.size // (length * inner)
        if LANES % inner:
            stride, tasks = LANES, lines * math.ceil(inner / LANES)
        else:
            stride, tasks, length, inner = inner, lines, length * inner, 1
        taps, period = _taps(name, stride, transposed, array.dtype, slack)
        out = aligned(array.shape, array.dtype)
        arguments = (array.reshape(-1), out.reshape(-1), taps, period, stride, length, inner)
        threads.run(
            lambda span, arguments=arguments: filter_lines(*arguments, *span),  # type: ignore[misc]
            threads.strips(tasks, array.size // tasks),
        )
        array = out
    return array


class Dictionary:
    """Orthonormal bases of one packet tree, for images ``(S, Z, Y, X)``.

    An image whose sides are not multiples of ``2 ** depth`` is padded with zeros, so each basis
    still rebuilds it exactly; the atoms that cross the padding are cut short. For speed, the
    tails of the filters are dropped as far as their norm stays below ``slack``.
    """

    def __init__(self, shape: Shape, name: str, depth: int, kind: str, slack: float = 0.0) -> None:
        self.name, self.depth, self._slack = name, depth, slack
        self._image: Any = (..., *(slice(n) for n in shape[1:]))
        self.padding = [(0, 0), *((0, -n % 2**depth if n > 1 else 0) for n in shape[1:])]
        self._padded = [n + after for n, (_, after) in zip(shape, self.padding, strict=True)][1:]
        if kind == "packets":
            self.bases = [self._basis(j, j, depth) for j in range(1, depth + 1)]
        elif kind == "wavelet":
            self.bases = [self._basis(1, depth, 0)]
        else:
            self.bases = [self._basis(j, depth, 1) for j in range(min(2, depth), depth + 1)]

    def _basis(self, shallowest: int, deepest: int, free: int) -> Basis:
        """Split every band down to ``shallowest``, and on to ``deepest`` those that took only
        low-pass filters after level ``free``. Decimation mirrors the spectrum of a high band, so
        its low-pass children lead toward the Nyquist frequency."""
        basis = {}
        for level in range(shallowest, deepest + 1):
            z, y, x = np.ix_(*(np.arange(2**level if n > 1 else 1) for n in self._padded))
            highs = (z | y | x) >> free << free
            reached = (highs % 2 ** (level - 1) == 0) | (level == shallowest)
            basis[level] = reached & ((highs != 0) | (level == deepest))
        return basis

    def spread(self, period: Array) -> Array:
        """Repeat one value a band over all the coefficients of a level."""
        return np.tile(period, [n // p for n, p in zip(self._padded, period.shape, strict=True)])

    def analyse(self, image: Array, shift: int, depth: int | None = None) -> list[Array]:
        """The coefficients at levels 1 to ``depth``, for atoms translated by ``shift``."""
        if any(after for _, after in self.padding):
            image = np.pad(image, self.padding)
        levels = [np.roll(image, -shift, SPACE)]
        for level in range(1, (depth or self.depth) + 1):
            levels.append(filter_level(levels[-1], self.name, level, False, self._slack))
        return levels[1:]

    def synthesise(self, levels: Sequence[Array], shift: int) -> Array:
        """The transpose of ``analyse``."""
        return self.accumulate(
            lambda index, total: np.add(total, levels[index], out=total), levels, shift
        )

    def accumulate(
        self, add: Callable[[int, Array], object], levels: Sequence[Array], shift: int
    ) -> Array:
        """Synthesise from the deepest level up. At each index of ``levels``, ``add`` is given the
        coefficients of all that the deeper levels gave, and adds that level's own to them."""
        total = aligned(levels[-1].shape, levels[-1].dtype, zero=True)
        for index in reversed(range(len(levels))):
            add(index, total)
            total = filter_level(total, self.name, index + 1, True, self._slack)
        return np.roll(total, shift, SPACE)[self._image]

    def diagonal(self, psf: Array, level: int) -> Array:
        """⟨KΨ, Ψ⟩ for the atoms Ψ of each band of a level, from their autocorrelation."""
        bank = wavelet(self.name)
        for axis, size in enumerate(self._padded):
            bands = np.arange(2**level if size > 1 else 1)
            power = np.ones((len(bands), size))
            for j in range(level if size > 1 else 0):
                angles = np.outer(
                    np.arange(bank.dec_len), 2 ** (j + 1) * np.pi * np.fft.fftfreq(size)
                )
                response = np.abs(np.array([bank.dec_lo, bank.dec_hi]) @ np.exp(1j * angles)) ** 2
                power *= response[bands >> j & 1]
            lags = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) % size
            psf = np.moveaxis(
                np.tensordot(np.fft.ifft(power).real[:, lags], psf, (1, axis)), 0, axis
            )
        return psf
