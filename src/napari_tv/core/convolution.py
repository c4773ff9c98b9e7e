"""Convolution of a volume, by Fourier transforms of its planes and a direct sum along z.

    (Ku)[i] = F⁻¹ Σⱼ F(h[i − j]) · F(u[j]),

where F transforms one plane, and h is the PSF. A plane's transform stays in the cache, and z needs
no padding. A PSF that is symmetric in each plane has a real F(h), which halves the sum.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from napari_tv.core import threads
from napari_tv.core.arrays import Array, Shape, aligned
from napari_tv.core.blur import fft_workers, wrap_psf
from napari_tv.core.kernels.convolution import Band, convolve_planes
from napari_tv.core.kernels.simd import LANES

_CACHED = 1 << 17
"""Tuned for speed: planes are taken together up to about this many values."""
_ROUNDING_ULPS = 16
"""Chosen: a PSF is symmetric if its mirror image is within this many roundings of its peak."""

Window = tuple[slice, ...]


def each_slab(work: Callable[[slice], object], shape: Shape) -> None:
    """Call ``work``, on all threads, with ranges of the planes of ``(..., Z, Y, X)``."""
    together = max(_CACHED * shape[-3] // math.prod(shape), 1)
    firsts = range(0, shape[-3], together)
    threads.run(work, [slice(first, min(first + together, shape[-3])) for first in firsts])


def central(psf: Array, radii: Sequence[int]) -> Window:
    """The part of the PSF that lies within these distances of its origin."""
    middles = [k // 2 for k in psf.shape]
    return tuple(slice(max(m - r, 0), m + r + 1) for m, r in zip(middles, radii, strict=True))


def _taps(psf: Array, sides: Shape) -> Array:
    """The transforms of the PSF's planes on a grid with these sides, for ``convolve_planes``."""
    size = sides[0] * (sides[1] // 2 + 1)
    blocks = math.ceil(size / LANES)
    rounding = _ROUNDING_ULPS * np.finfo(psf.dtype).eps * np.abs(psf).max()
    odd = np.pad(psf, [(0, 0), *((0, 1 - k % 2) for k in psf.shape[1:])])
    is_symmetric = np.abs(odd - odd[:, ::-1, ::-1]).max() <= rounding
    taps = aligned((blocks, 1 if is_symmetric else 2, len(psf) + 2, LANES), psf.dtype, zero=True)
    for z, plane in enumerate(psf):
        spectrum = np.pad(fft.rfft2(wrap_psf(plane, sides)).ravel(), (0, blocks * LANES - size))
        for index, part in enumerate((spectrum.real, spectrum.imag)[: taps.shape[1]]):
            taps[:, index, z + 1] = part.reshape(blocks, LANES)
    return taps


class Convolution:
    """K, from a scene ``(S, Z, Y, X)`` to the ``frame`` inside it. Calls must not overlap."""

    def __init__(self, psf: Array, scene: Shape, frame: Window, periodic: bool) -> None:
        self._scene, self._frame, self._grid = tuple(slice(0, n) for n in scene), frame, scene
        if periodic:
            lags = np.arange(1 - scene[0], scene[0])
            folded = wrap_psf(psf, (scene[0], *psf.shape[1:]))
            self._psf = psf
            # Along z the PSF is repeated, so that the direct sum wraps round.
            psf = fft.fftshift(folded, axes=(1, 2))[lags]
        else:
            margins = [max(part.start, n - part.stop) for part, n in zip(frame, scene, strict=True)]
            longest = [
                part.stop - part.start + m - 1 for part, m in zip(frame, margins, strict=True)
            ]
            self._psf = psf = psf[central(psf, longest)]
            # On this grid, no light that wraps round lands in the frame.
            self._grid = tuple(
                fft.next_fast_len(max(n, lag + 1 + k // 2), real=True)
                for n, lag, k in zip(scene, longest, psf.shape, strict=True)
            )
        self._taps = _taps(psf, self._grid[1:])
        self._offset = frame[0].start + len(psf) // 2 + 1
        # Touching new memory at each call is slow, so this array is kept.
        self._spectra = np.empty((2, scene[0], self._grid[1], self._grid[2] // 2 + 1), psf.dtype)

    def apply(self, scene: Array) -> Array:
        return self._convolved(scene, self._scene, self._frame, sign=1)

    def adjoint(self, image: Array) -> Array:
        return self._convolved(image, self._frame, self._scene, sign=-1)

    def _convolved(self, image: Array, source: Window, target: Window, sign: int) -> Array:
        """``image`` covers the part ``source`` of the scene, and the result the part ``target``."""
        shape = tuple(part.stop - part.start for part in target)
        out = np.empty((len(image), *shape), self._taps.dtype)
        band = Band(inputs=image.shape[1], outputs=shape[0], offset=self._offset, sign=sign)
        for sample, result in zip(image, out, strict=True):
            self._convolve_sample(sample, source, result, target, band)
        return out

    def _convolve_sample(
        self, volume: Array, source: Window, out: Array, target: Window, band: Band
    ) -> None:
        width = self._grid[2]
        spectra, dtype = self._spectra, out.dtype
        depth = spectra.shape[1]
        complex_type = np.result_type(dtype, np.complex64)

        def forward(planes: slice) -> None:
            rows = np.zeros((*volume[planes].shape[:2], width), dtype)
            rows[..., source[2]] = volume[planes]
            spectrum = np.zeros(spectra[0, planes].shape, complex_type)
            spectrum[:, source[1]] = fft.rfft(rows, workers=fft_workers(rows))
            spectrum = fft.fft(spectrum, axis=1, overwrite_x=True, workers=fft_workers(rows))
            spectra[0, planes], spectra[1, planes] = spectrum.real, spectrum.imag

        def inverse(planes: slice) -> None:
            spectrum = np.empty(spectra[0, planes].shape, complex_type)
            spectrum.real, spectrum.imag = spectra[:, planes]
            workers = fft_workers(spectrum)
            rows = fft.ifft(spectrum, axis=1, overwrite_x=True, workers=workers)[:, target[1]]
            out[planes] = fft.irfft(rows, width, workers=workers)[..., target[2]]

        each_slab(forward, volume.shape)
        flat = spectra.reshape(2, depth, -1)
        threads.run(
            lambda blocks: convolve_planes(flat, self._taps, band, *blocks),
            threads.strips(len(self._taps), 2 * depth * LANES),
        )
        each_slab(inverse, out.shape)

    def damped_inverse(self, image: Array, damping: float) -> Array:
        """Tikhonov's inverse Kᵀ(KKᵀ + damping)⁻¹, with K taken as periodic. It is returned in the
        frame, as the image is given."""
        gain = fft.rfftn(wrap_psf(self._psf, self._grid), workers=threads.count())
        for plane in gain:
            plane[...] = plane.conj() / (np.abs(plane) ** 2 + damping)
        out = np.empty_like(image)
        for sample, result in zip(image, out, strict=True):
            threads.check_cancelled()
            spectrum = fft.rfftn(sample, self._grid, workers=threads.count())
            spectrum *= gain
            for axis in (0, 1):
                spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True, workers=threads.count())
            depth, height, width = sample.shape
            result[...] = fft.irfft(spectrum[:depth, :height], self._grid[2])[..., :width]
        return out
