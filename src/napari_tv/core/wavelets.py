"""Orthogonal wavelets by name."""

from functools import cache

import numpy as np
import pywt

from napari_tv.core.arrays import Array

CUBIC_SPLINE = "cubic-spline"
_SPLINE_TAPS = 96  # The true filter is infinite; this many taps are orthonormal to 1e-6.


def _spline_low_pass() -> Array:
    """The Battle–Lemarié filter: ĥ(ω) = √2 cos⁴(ω/2) √(B(ω)/B(2ω)), centred on tap 0.

    B is the spectrum of the cubic B-spline's autocorrelation at the integers.
    """

    def spline(w: Array) -> Array:
        return (2416 + 2382 * np.cos(w) + 240 * np.cos(2 * w) + 2 * np.cos(3 * w)) / 5040

    w = np.linspace(0, np.pi, 1025)
    taps = np.fft.irfft(np.sqrt(2 * spline(w) / spline(2 * w)) * np.cos(w / 2) ** 4)
    return np.roll(taps, _SPLINE_TAPS // 2)[:_SPLINE_TAPS]


def names() -> list[str]:
    # "dmey" is marked orthogonal, but its filters are so only to 2e-3.
    others = [name for name in pywt.wavelist(kind="discrete") if name != "dmey"]
    return [CUBIC_SPLINE, *(name for name in others if pywt.Wavelet(name).orthogonal)]


@cache
def wavelet(name: str) -> pywt.Wavelet:
    if name != CUBIC_SPLINE:
        return pywt.Wavelet(name)
    spline = pywt.Wavelet(name, filter_bank=pywt.orthogonal_filter_bank(_spline_low_pass()))
    spline.orthogonal = spline.biorthogonal = True
    return spline
