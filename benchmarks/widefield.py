"""A simulated widefield stack, and Richardson–Lucy to compare with. Neither uses the package."""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

Array = NDArray[Any]
Shape = tuple[int, ...]


def pupil_psf(
    shape: Shape, spacing: tuple[float, ...], na: float, wavelength: float, index: float
) -> Array:
    """The vectorial PSF, as Fourier transforms of the pupil on a grid twice as fine."""
    side, step = fft.next_fast_len(4 * max(shape[1:])), spacing[-1] / 2
    y, x = np.ix_(*[fft.fftfreq(side, step) * wavelength / index] * 2)
    inside = np.hypot(y, x) < na / index
    cosine = np.sqrt(np.where(inside, 1 - y * y - x * x, 1))
    # The three components of the field of light that is polarised along x.
    fields = np.array([1 - x * x / (1 + cosine), -x * y / (1 + cosine), x + 0 * y])
    fields = (fields * inside / np.sqrt(cosine)).astype(np.complex64)
    kept = np.ix_(*(2 * (np.arange(n) - n // 2) for n in shape[1:]))
    planes = []
    for z in (np.arange(shape[0]) - shape[0] // 2) * spacing[0]:
        defocus = np.exp(2j * np.pi * index / wavelength * z * cosine).astype(np.complex64)
        light = (np.abs(fft.ifft2(fields * defocus, workers=-1)) ** 2).sum(axis=0)
        light = ndimage.convolve(light + light.T, np.outer([1, 2, 1], [1, 2, 1]), mode="wrap")
        planes.append(light[kept])
    return np.array(planes) / np.sum(planes, dtype=np.float64)


def specimen(shape: Shape, spacing: tuple[float, ...], seed: int) -> Array:
    """Shells, some filled with texture, and spots."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape, np.float32)
    places = np.ix_(*(np.arange(n) * step for n, step in zip(shape, spacing, strict=True)))
    extent = np.multiply(shape, spacing)
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), 0.25 / np.array(spacing))
    texture = np.maximum(1 + 0.5 * texture / texture.std(), 0)
    for k in range(math.ceil(extent[1] * extent[2] / 60)):
        centre, radius = extent * rng.uniform([0.35, 0.15, 0.15], [0.65, 0.85, 0.85]), 1.5
        radius += 1.3 * rng.random()
        distance = np.sqrt(sum((p - c) ** 2 for p, c in zip(places, centre, strict=True)))
        scene += rng.uniform(0.3, 0.6) * np.exp(-0.5 * ((distance - radius) / 0.15) ** 2)
        scene += (k % 2 == 0) * 0.25 * texture * (distance < radius)
    spots = np.zeros(shape)
    count = round(extent[1] * extent[2] / 7)
    spots[*(rng.uniform(0.1, 0.9, (count, 3)) * shape).astype(int).T] = rng.uniform(0.5, 1, count)
    spots = ndimage.gaussian_filter(spots, 0.15 / np.array(spacing))
    return scene + (spots / spots.max()).astype(np.float32)


def spots(shape: Shape, lights: Array) -> Array:
    """A row of spots with these total ``lights``, along the middle of the volume."""
    scene = np.zeros(shape)
    scene[shape[0] // 2, shape[1] // 2, spot_columns(shape, len(lights))] = lights
    return ndimage.gaussian_filter(scene, (0.4, 0.7, 0.7))


def spot_columns(shape: Shape, count: int) -> Array:
    return ((np.arange(count) + 0.5) * shape[2] / count).astype(int)


def length(line: Array) -> float:
    """The full width at half maximum, in samples."""
    fine = np.interp(np.arange(0, len(line) - 1, 0.01), np.arange(len(line)), line)
    return 0.01 * np.count_nonzero(fine > line.max() / 2)


class Stack(NamedTuple):
    """``clean`` and ``seen`` are in photons, and both hold the background."""

    clean: Array
    seen: Array
    psf: Array

    def psnr(self, image: Array) -> float:
        return float(10 * np.log10(np.ptp(self.clean) ** 2 / np.mean((image - self.clean) ** 2)))


def recorded(scene: Array, psf: Array, photons: float, border: int = 0) -> Stack:
    """With this many ``photons`` at the peak, and a twentieth of that as background. A ``border``
    of the scene lies outside the frame."""
    from scipy.signal import fftconvolve

    frame = (slice(None), *(slice(border, n - border) for n in scene.shape[1:]))
    light = np.maximum(fftconvolve(scene, psf, "same")[frame], 0)
    gain, background = photons / light.max(), photons / 20
    seen = np.random.default_rng(0).poisson(gain * light + background).astype(np.float32)
    return Stack(gain * scene[frame] + background, seen, psf)


def lucy(seen: Array, psf: Array) -> Iterator[Array]:
    """The iterates, with the boundary weights of Bertero and Boccacci (2005), on a grid that is
    padded by half the PSF."""
    grid = [fft.next_fast_len(n + k // 2, True) for n, k in zip(seen.shape, psf.shape, strict=True)]
    frame = tuple(slice(n) for n in seen.shape)
    kernel = np.zeros(grid, np.float32)
    kernel[np.ix_(*(np.arange(k) - k // 2 for k in psf.shape))] = psf
    transfer = fft.rfftn(kernel)
    mirrored = transfer.conj()

    def filtered(image: Array, gain: Array) -> Array:
        return fft.irfftn(fft.rfftn(image, grid, workers=-1) * gain, grid, workers=-1)

    seen = seen.astype(np.float32)
    sensitivity = filtered(np.ones_like(seen), mirrored)
    weights = np.where(sensitivity > 1e-3, 1 / np.maximum(sensitivity, 1e-3), 0)
    scene = np.full(grid, seen.mean(), np.float32)
    while True:
        ratio = seen / np.maximum(filtered(scene, transfer)[frame], 1e-6)
        scene *= filtered(ratio, mirrored) * weights
        yield scene[frame]


class Best(NamedTuple):
    psnr: float
    iterations: int
    seconds: float


def best_lucy(stack: Stack, most: int = 2000) -> Best:
    best, spent, clock = Best(-math.inf, 0, 0.0), 0.0, time.perf_counter()
    for count, image in enumerate(lucy(stack.seen, stack.psf), 1):
        if count % 10:
            continue
        spent += time.perf_counter() - clock
        best = max(best, Best(stack.psnr(image), count, spent))
        if count >= min(most, best.iterations + 30):
            break
        clock = time.perf_counter()
    return best
