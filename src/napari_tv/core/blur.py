"""Convolution with a PSF, and the other operators that a transform diagonalises."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from napari_tv.core import threads
from napari_tv.core.arrays import SPACE, Array, Shape

_GAP = 12
"""Pixels between opposite edges of a scene, so that a solver's steps at one hardly drag the other.
Tuned until a tile's border no longer depends on its far side."""
_LEAST_SHARED_DCT = 1 << 17
"""Tuned for speed: a cosine transform is slow enough to gain from threads sooner than others."""
_WIDE_PSF = 1 << 15
"""Chosen, in voxels: a box round a focus has fewer, and one round its cone of haze has more."""
_LARGE_SCENE = 1 << 21
"""Chosen, in voxels: a smaller scene is solved quickly, however wide its margins are."""


def is_wide(psf_shape: Shape) -> bool:
    """Whether this is the PSF of a volume, with much more than its focus."""
    return min(psf_shape) > 1 and math.prod(psf_shape) > _WIDE_PSF


def scene_margins(frame: Shape, psf_shape: Shape) -> list[tuple[int, int]]:
    """How far the scene reaches before and after the frame along each axis.

    That is as far as the PSF does. But a wide PSF would leave the frame a small part of a large
    scene. Then opposite margins share their pixels (Bertero and Boccacci 2005).
    """
    pairs = list(zip(frame, psf_shape, strict=True))
    if is_wide(psf_shape) and math.prod(n + k - 1 for n, k in pairs) > _LARGE_SCENE:
        shared = [fft.next_fast_len(n + min(k // 2, n), real=True) - n for n, k in pairs]
        return [(both // 2, both - both // 2) for both in shared]
    return [(k - 1 - k // 2, k // 2) for k in psf_shape]


def fft_workers(array: Array) -> int:
    return threads.count() if array.size >= threads.LEAST_SHARED else 1


class Fourier:
    """The real Fourier transform over the spatial axes of a grid."""

    def __init__(self, grid: Shape) -> None:
        self.grid = grid
        self._axes = [axis for axis in SPACE if grid[axis] > 1] or [-1]

    def forward(self, array: Array) -> Array:
        threads.check_cancelled()
        return fft.rfftn(array, axes=self._axes, workers=fft_workers(array))

    def inverse(self, spectrum: Array) -> Array:
        """The spectrum is overwritten."""
        *first, last = self._axes
        workers = fft_workers(spectrum)
        if first:
            spectrum = fft.ifftn(spectrum, axes=first, workers=workers, overwrite_x=True)
        return fft.irfft(spectrum, self.grid[last], axis=last, workers=workers)

    def frequencies(self) -> Sequence[Array]:
        """Radians per pixel along z, y and x, shaped to broadcast against a spectrum."""
        cycles = [fft.fftfreq(n) for n in self.grid]
        halved = self._axes[-1]
        cycles[halved] = fft.rfftfreq(self.grid[halved])
        return np.ix_(*(2 * np.pi * along for along in cycles))


def wrap_psf(psf: Array, grid: Shape) -> Array:
    """The PSF on a periodic grid with its origin at index 0, folded over if it is larger."""
    wrapped = np.zeros(grid, psf.dtype)
    indices = [(np.arange(k) - k // 2) % n for k, n in zip(psf.shape, grid, strict=True)]
    if all(k <= n for k, n in zip(psf.shape, grid, strict=True)):
        wrapped[np.ix_(*indices)] = psf
    else:
        np.add.at(wrapped, np.ix_(*indices), psf)
    return wrapped


class Blur:
    """K, from the unknown scene to the observed frame. Without a PSF it is the identity.

    With an open boundary the scene is larger than the frame by the PSF's reach. It sits in the
    corner of a periodic grid, and light that wraps round the grid never lands in the frame. Unless
    ``room`` is 0, the grid has that many gaps more, and a size that transforms quickly.
    """

    def __init__(
        self,
        frame: Shape,
        psf: Array | None,
        periodic: bool,
        dtype: DTypeLike,
        room: int = 1,
    ) -> None:
        reach = (1, 1, 1) if psf is None or periodic else psf.shape
        margins = scene_margins(frame, reach)
        scene = tuple(n + sum(both) for n, both in zip(frame, margins, strict=True))
        self.grid: Shape = scene
        is_whole = all(sum(both) == k - 1 for both, k in zip(margins, reach, strict=True))
        if room and scene != frame and is_whole:
            gaps = [room * min(k - 1, _GAP) for k in reach]
            self.grid = tuple(fft.next_fast_len(n, real=True) for n in np.add(scene, gaps).tolist())
        starts = [before for before, _ in margins]
        self.frame: Any = (..., *(slice(a, a + n) for a, n in zip(starts, frame, strict=True)))
        self.scene = np.zeros(self.grid, bool)
        self.window: Any = (..., *(slice(n) for n in scene))
        self.scene[self.window] = True
        self._margins = [(a, g - n - a) for a, n, g in zip(starts, frame, self.grid, strict=True)]
        self.fourier = Fourier(self.grid)
        self.transfer: Array | None = None
        if psf is not None:
            self.transfer = self.fourier.forward(wrap_psf(psf.astype(dtype), self.grid))

    def power(self) -> Array | float:
        """|K̂|²."""
        return 1.0 if self.transfer is None else np.abs(self.transfer) ** 2

    def extend(self, image: Array) -> Array:
        """A first guess at the grid: the frame with its edges repeated."""
        return self._repeated(image, self._margins)

    def embed(self, scene: Array) -> Array:
        """The grid, from its part ``window`` that is the scene."""
        sides = zip(scene.shape[1:], self.grid, strict=True)
        return self._repeated(scene, [(0, g - n) for n, g in sides])

    def _repeated(self, image: Array, margins: Sequence[tuple[int, int]]) -> Array:
        """Opposite edges meet in the middle of the gap, as far from the scene as can be."""
        halves = [(g - part.stop) // 2 for g, part in zip(self.grid, self.window[1:], strict=True)]
        moved = [(a + half, b - half) for (a, b), half in zip(margins, halves, strict=True)]
        return np.roll(np.pad(image, [(0, 0), *moved], mode="edge"), np.negative(halves), SPACE)

    def apply(self, scene: Array) -> Array:
        if self.transfer is None:
            return scene
        return self.fourier.inverse(self.fourier.forward(scene) * self.transfer)[self.frame]

    def adjoint(self, image: Array, gain: Array | float = 1.0) -> Array:
        """Kᵀ, and then the filter ``gain``."""
        if self.transfer is None:
            return image
        spectrum = self.fourier.forward(np.pad(image, [(0, 0), *self._margins]))
        return self.fourier.inverse(spectrum * (self.transfer.conj() * gain))


class Laplacian:
    """Solves (a + b · ∇ᵀ∇) u = v: by FFT when periodic, by DCT when differences stop."""

    def __init__(
        self, grid: Shape, scales: dict[int, float], periodic: bool, dtype: DTypeLike
    ) -> None:
        self._fourier = Fourier(grid) if periodic else None
        self._axes = [SPACE[axis] for axis in scales]
        if self._fourier:
            frequencies = self._fourier.frequencies()
        else:
            frequencies = np.ix_(*(np.pi * np.arange(n) / n for n in grid))
        terms = [(2 * s * np.sin(frequencies[axis] / 2)) ** 2 for axis, s in scales.items()]
        self.eigenvalues: Array = np.asarray(sum(terms), dtype)

    def inverse(self, a: Array | float, b: float) -> Array:
        """The multiplier for ``filter``. It drops the mean where the system leaves it open."""
        values = a + b * self.eigenvalues
        return np.divide(1, values, out=np.zeros_like(values), where=values > 0)

    def filter(self, image: Array, multiplier: Array) -> Array:
        if self._fourier:
            return self._fourier.inverse(self._fourier.forward(image) * multiplier)
        workers = threads.count() if image.size >= _LEAST_SHARED_DCT else 1
        spectrum = fft.dctn(image, axes=self._axes, workers=workers)
        spectrum *= multiplier
        return fft.idctn(spectrum, axes=self._axes, workers=workers, overwrite_x=True)
