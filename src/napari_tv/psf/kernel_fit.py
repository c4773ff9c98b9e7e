"""One round of blind deconvolution: a scene for the kernel, then a kernel for that scene.

All is on a periodic grid with room for the kernel. What lies outside the image is taken to be as
predicted, so that it pulls neither way.
"""

import math

import numpy as np
from scipy import fft

from napari_tv.core.arrays import Array, Shape, dot
from napari_tv.core.blur import wrap_psf

# Chosen.
_SCENE_STEPS, _KERNEL_STEPS = 8, 60
_LAST_COUPLING = 100
# Fitted on every other shaken photograph: a gradient g costs about |g| to this power.
_PRIOR_POWER, _PRIOR_WEIGHT = 0.5, 0.7


def _transfer(kernel: Array, grid: Shape) -> Array:
    return fft.rfft2(wrap_psf(kernel.astype(np.float32), grid))


def _gradient(image: Array) -> Array:
    return np.array([np.roll(image, -1, axis) - image for axis in (0, 1)])


def _lags(spectra: Array, grid: Shape, reach: int) -> Array:
    lags = np.arange(-reach, reach + 1)
    whole = fft.irfft2(spectra.sum(axis=0), grid)
    return whole[np.ix_(lags % grid[0], lags % grid[1])].astype(np.float64)


def _fitted(kernel: Array, sharp: Array, blurred: Array, seen: Array, ridge: float) -> Array:
    """The kernel without negative entries that best takes ``sharp`` gradients to ``blurred`` ones,
    by accelerated projected gradients from ``kernel``."""
    spectra, side, grid = fft.rfft2(sharp), len(kernel), seen.shape
    data = np.where(seen, blurred, fft.irfft2(spectra * _transfer(kernel, grid), grid))
    target = _lags(fft.rfft2(data) * spectra.conj(), grid, side // 2)
    small = (fft.next_fast_len(2 * side - 1, real=True),) * 2
    gram = fft.rfft2(wrap_psf(_lags(np.abs(spectra) ** 2, grid, side - 1), small)).real + ridge
    ahead, step = kernel, 1 / gram.max()
    for count in range(_KERNEL_STEPS):
        slope = fft.irfft2(fft.rfft2(ahead, small) * gram, small)[:side, :side] - target
        before, kernel = kernel, np.maximum(ahead - step * slope, 0)
        ahead = kernel + count / (count + 3) * (kernel - before)
    return kernel


def _bridged(image: Array, length: int) -> Array:
    """With more rows, which lead from the last to the first."""
    ramp = np.linspace(0, 1, length - len(image) + 2, dtype=image.dtype)[1:-1, None]
    return np.concatenate([image, image[-1] + ramp * (image[0] - image[-1])])


class EdgeFit:
    """The scene pays the same for each gradient that is not zero."""

    def __init__(self, image: Array, kernel: Array) -> None:
        self._grid = tuple(fft.next_fast_len(n + 2 * len(kernel), real=True) for n in image.shape)
        self._seen = np.zeros(self._grid, bool)
        self._seen[: len(image), : image.shape[1]] = True
        self._data = _bridged(_bridged(image, self._grid[0]).T, self._grid[1]).T
        self._fill_in(fft.rfft2(self._data) * _transfer(kernel, self._grid))
        y, x = np.ix_(fft.fftfreq(self._grid[0]), fft.rfftfreq(self._grid[1]))
        self._laplacian = (4 * (np.sin(np.pi * y) ** 2 + np.sin(np.pi * x) ** 2)).astype(np.float32)

    def _fill_in(self, predicted: Array) -> None:
        self._data = np.where(self._seen, self._data, fft.irfft2(predicted, self._grid))

    def _scene(self, transfer: Array, cost: float) -> Array:
        """By half-quadratic splitting."""
        passed, back = np.abs(transfer) ** 2, transfer.conj() * fft.rfft2(self._data)
        scene, coupling = self._data, 2 * cost
        while coupling < _LAST_COUPLING:
            edges = _gradient(scene)
            edges *= np.sum(edges * edges, axis=0) > cost / coupling
            adjoint = np.roll(edges[0], 1, 0) + np.roll(edges[1], 1, 1) - edges.sum(axis=0)
            spectrum = (back + coupling * fft.rfft2(adjoint)) / (
                passed + coupling * self._laplacian
            )
            scene, coupling = fft.irfft2(spectrum, self._grid), 2 * coupling
        return scene

    def improved(self, kernel: Array, cost: float, ridge: float) -> Array:
        transfer = _transfer(kernel, self._grid)
        scene = self._scene(transfer, cost)
        self._fill_in(fft.rfft2(scene) * transfer)
        seen = self._seen & np.roll(self._seen, (-1, -1), (0, 1))
        return _fitted(kernel, _gradient(scene), _gradient(self._data), seen, ridge)


class PosteriorFit:
    """The scene's gradients have a mean and a variance, in ``unit``, the image's mean gradient."""

    def __init__(self, image: Array, side: int) -> None:
        gradients = _gradient(image)[:, :-1, :-1]
        self.unit = float(np.abs(gradients).mean()) or 1.0
        self._grid = tuple(fft.next_fast_len(n + side, real=True) for n in image.shape)
        padding = [(0, g - n) for g, n in zip(self._grid, gradients.shape[1:], strict=True)]
        self._data = np.pad(gradients / self.unit, [(0, 0), *padding])
        self._seen = np.pad(np.ones(gradients.shape[1:], bool), padding)
        self._mean, self._variance = self._data.copy(), np.ones(self._grid, np.float32)

    def update_scene(self, kernel: Array, noise: float) -> None:
        """The mean by conjugate gradients, and the variance from the system's diagonal."""
        transfer = _transfer(kernel, self._grid)
        energy = np.mean(self._mean**2, axis=0) + self._variance
        prior = noise * _PRIOR_WEIGHT / energy ** (1 - _PRIOR_POWER / 2)
        diagonal = prior + float(np.sum(kernel**2))
        self._variance = noise / diagonal

        def blurred(planes: Array) -> Array:
            return fft.irfft2(fft.rfft2(planes) * transfer, self._grid)

        def back(planes: Array) -> Array:
            return fft.irfft2(fft.rfft2(self._seen * planes) * transfer.conj(), self._grid)

        residual = back(self._data - blurred(self._mean)) - prior * self._mean
        direction, size = np.zeros_like(residual), math.inf
        for _ in range(_SCENE_STEPS):
            scaled = residual / diagonal
            before, size = size, dot(residual, scaled)
            direction = scaled + size / before * direction
            response = back(blurred(direction)) + prior * direction
            if (curvature := dot(direction, response)) <= 0:
                return
            self._mean += size / curvature * direction
            residual -= size / curvature * response

    def free_energy(self, kernel: Array, noise: float) -> float:
        """A bound on −log p(image | kernel) for each gradient, up to a constant. The scene is
        integrated out, so a point has no advantage from explaining the image as it is."""
        blurred = fft.irfft2(fft.rfft2(self._mean) * _transfer(kernel, self._grid), self._grid)
        misfit = np.mean((self._data - blurred) ** 2, axis=0) + np.sum(kernel**2) * self._variance
        energy = np.mean(self._mean**2, axis=0) + self._variance
        terms = misfit / (2 * noise) - 0.5 * np.log(self._variance)
        terms += _PRIOR_WEIGHT / _PRIOR_POWER * energy ** (_PRIOR_POWER / 2)
        return float(np.mean(terms, where=self._seen, dtype=np.float64))

    def improved(self, kernel: Array, noise: float) -> Array:
        self.update_scene(kernel, noise)
        ridge = len(self._mean) * dot(self._variance, self._seen)
        return _fitted(kernel, self._mean, self._data, self._seen, ridge)
