"""Telling correlated noise from blurred texture, with the PSF's help.

In flat blocks the two look alike. But the scene's power vanishes wherever the PSF's does, and the
noise's does not. So the image's spectrum is fitted as a blurred power law, plus a share of the
estimated noise, plus white noise.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, optimize, signal

from napari_tv.core.arrays import Array
from napari_tv.core.blur import wrap_psf
from napari_tv.noise.model import Noise

# Chosen.
_LEAST_SIDE = 32
_LOWEST_FREQUENCY = 0.15  # Radians a pixel. Below it, the window's leakage dominates.
_SCENE_SLOPES = (1.5, 4.0)  # The power of natural scenes falls by about the square.
_TAPER = 0.5
_MOST_FREQUENCIES = 20_000
_CONFIRMED = 0.5  # If this share of the estimate's variance is found, all of it is believed.
_CONFIRMED_IN_DOUBT = 0.7  # The same for a doubtful estimate.


def _periodogram(plane: Array) -> Array:
    window = np.outer(*(signal.windows.tukey(n, _TAPER) for n in plane.shape))
    return np.abs(fft.fft2((plane - plane.mean()) * window)) ** 2 / np.sum(window**2)


def _shares(power: Array, passed: Array, radius: Array, noise: Array) -> tuple[float, float]:
    """By Whittle's likelihood: the share of ``noise`` that is there, and the white variance."""

    def misfit(values: Array) -> float:
        scene, slope, share, white = values
        expected = np.exp(scene) * passed / radius**slope + np.exp(share) * noise + np.exp(white)
        return float(np.mean(np.log(expected) + power / expected))

    start = np.log(np.median(power * radius**2 / (passed + 1e-3)) + 1e-12), 2.5, -1, -5
    bounds = (-30, 30), _SCENE_SLOPES, (-10, 0), (-20, 0)
    *_, share, white = optimize.minimize(misfit, start, bounds=bounds).x
    return float(np.exp(share)), float(np.exp(white))


def confirmed(noise: Noise, image: Array, psf: Array) -> Noise:
    """The part of the estimate that a plane ``(S, Y, X)`` under this PSF bears out."""
    if noise.is_white or not noise.sigma or min(image.shape[1:]) < _LEAST_SIDE:
        return noise
    if not np.isfinite(image).all():
        return noise
    samples, *sides = image.shape
    y, x = (2 * np.pi * fft.fftfreq(n) for n in sides)
    radius = np.hypot(y[:, None], x)
    power = samples * _periodogram(image.mean(axis=0, dtype=np.float64) / noise.sigma)
    passed = np.abs(fft.fft2(wrap_psf(psf.sum(axis=0), tuple(sides)))) ** 2
    density = noise.density(samples, y, x)[0]
    used = np.flatnonzero(radius > _LOWEST_FREQUENCY)
    used = used[:: len(used) // _MOST_FREQUENCIES | 1]
    share, white = _shares(*(a.ravel()[used] for a in (power, passed, radius, density)))
    if share >= (_CONFIRMED_IN_DOUBT if noise.doubt else _CONFIRMED):
        return noise
    typical = float(np.exp(np.mean(np.log(white + share * density))))
    return replace(noise.scaled(typical**0.5), correlation=(), power=(), curve=())
