"""One round of blind deconvolution: a scene for the given kernel, then a kernel for that scene.

With the image f, the scene u and the kernel k, the kernel's step is always

    k ← argmin over k ≥ 0 of ‖k ∗ ∇u − ∇f‖² + ridge · ‖k‖².

The scene's step comes in two kinds. ``EdgeFit`` follows Xu, Zheng and Jia (2013), and
``PosteriorFit`` follows Levin et al. (2011).

Convolutions are done by FFT, on a periodic grid that is larger than the image. Pixels of the grid
that were not observed, outside the image or missing from it, are given their predicted value, so
that they add nothing to the misfit.
"""

import math

import numpy as np
from scipy import fft

from napari_tv.core.arrays import Array, Shape, dot
from napari_tv.core.blur import wrap_psf

# Chosen.
_SCENE_STEPS, _KERNEL_STEPS = 8, 60  # Iterations of the inner solvers in one round.
_LAST_COUPLING = 100  # Half-quadratic splitting doubles its coupling until it reaches this.
# Fitted on every other shaken photograph: under the prior, a gradient g of the scene costs
# weight / power · |g| ** power.
_PRIOR_POWER, _PRIOR_WEIGHT = 0.5, 0.7


def _transfer(kernel: Array, grid: Shape) -> Array:
    return fft.rfft2(wrap_psf(kernel.astype(np.float32), grid))


def _gradient(image: Array) -> Array:
    return np.array([np.roll(image, -1, axis) - image for axis in (0, 1)])


def _correlation(spectra: Array, grid: Shape, longest_lag: int) -> Array:
    """The correlation that has these cross ``spectra``, summed over both directions of the
    gradient, for lags from ``-longest_lag`` to ``longest_lag``.
    """
    lags = np.arange(-longest_lag, longest_lag + 1)
    whole = fft.irfft2(spectra.sum(axis=0), grid)
    return whole[np.ix_(lags % grid[0], lags % grid[1])].astype(np.float64)


def _kernel_step(kernel: Array, sharp: Array, blurred: Array, seen: Array, ridge: float) -> Array:
    """The kernel without negative entries that best takes the ``sharp`` gradients to the
    ``blurred`` ones where those are ``seen``. FISTA finds it, starting from ``kernel``.
    """
    spectra, side, grid = fft.rfft2(sharp), len(kernel), seen.shape
    data = np.where(seen, blurred, fft.irfft2(spectra * _transfer(kernel, grid), grid))
    target = _correlation(fft.rfft2(data) * spectra.conj(), grid, side // 2)
    # The normal equations are a convolution with the scene's autocorrelation, on a small grid.
    small = (fft.next_fast_len(2 * side - 1, real=True),) * 2
    autocorrelation = _correlation(np.abs(spectra) ** 2, grid, side - 1)
    gram = fft.rfft2(wrap_psf(autocorrelation, small)).real + ridge
    ahead, step = kernel, 1 / gram.max()
    for count in range(_KERNEL_STEPS):
        slope = fft.irfft2(fft.rfft2(ahead, small) * gram, small)[:side, :side] - target
        before, kernel = kernel, np.maximum(ahead - step * slope, 0)
        ahead = kernel + count / (count + 3) * (kernel - before)
    return kernel


def _periodic_rows(image: Array, length: int) -> Array:
    """The image extended to ``length`` rows, which fade from its last row to its first."""
    ramp = np.linspace(0, 1, length - len(image) + 2, dtype=image.dtype)[1:-1, None]
    return np.concatenate([image, image[-1] + ramp * (image[0] - image[-1])])


class EdgeFit:
    """The scene minimises ‖k ∗ u − f‖² + cost · (the number of pixels where ∇u is not 0).

    Such a scene is a cartoon with a few sharp edges, which tells the kernel's rough path.
    """

    def __init__(self, image: Array, valid: Array, kernel: Array) -> None:
        self._grid = tuple(fft.next_fast_len(n + 2 * len(kernel), real=True) for n in image.shape)
        self._seen = np.zeros(self._grid, bool)
        self._seen[: len(image), : image.shape[1]] = valid
        self._data = _periodic_rows(_periodic_rows(image, self._grid[0]).T, self._grid[1]).T
        self._fill_in(fft.rfft2(self._data) * _transfer(kernel, self._grid))
        y, x = np.ix_(fft.fftfreq(self._grid[0]), fft.rfftfreq(self._grid[1]))
        self._laplacian = (4 * (np.sin(np.pi * y) ** 2 + np.sin(np.pi * x) ** 2)).astype(np.float32)

    def _fill_in(self, predicted: Array) -> None:
        self._data = np.where(self._seen, self._data, fft.irfft2(predicted, self._grid))

    def _scene(self, transfer: Array, cost: float) -> Array:
        """Half-quadratic splitting: threshold the gradients, fit u to them, and repeat."""
        transfer_power = np.abs(transfer) ** 2
        adjoint_data = transfer.conj() * fft.rfft2(self._data)
        scene, coupling = self._data, 2 * cost
        while coupling < _LAST_COUPLING:
            edges = _gradient(scene)
            edges *= np.sum(edges * edges, axis=0) > cost / coupling
            adjoint = np.roll(edges[0], 1, 0) + np.roll(edges[1], 1, 1) - edges.sum(axis=0)
            spectrum = (adjoint_data + coupling * fft.rfft2(adjoint)) / (
                transfer_power + coupling * self._laplacian
            )
            scene, coupling = fft.irfft2(spectrum, self._grid), 2 * coupling
        return scene

    def improved(self, kernel: Array, cost: float, ridge: float) -> Array:
        """The kernel after one round. It is not normalised."""
        transfer = _transfer(kernel, self._grid)
        scene = self._scene(transfer, cost)
        self._fill_in(fft.rfft2(scene) * transfer)
        seen = self._seen & np.roll(self._seen, (-1, -1), (0, 1))
        return _kernel_step(kernel, _gradient(scene), _gradient(self._data), seen, ridge)


class PosteriorFit:
    """Expectation maximisation, with the scene's gradients as the hidden variables.

    Their posterior is approximated by independent Gaussians, with a mean and a variance at each
    pixel. Gradients are in ``unit``, which is the image's mean absolute gradient.
    """

    def __init__(self, image: Array, valid: Array, side: int) -> None:
        gradients = _gradient(image)[:, :-1, :-1]
        seen = valid[:-1, :-1] & valid[1:, :-1] & valid[:-1, 1:]
        self.unit = float(np.abs(gradients[:, seen]).mean()) or 1.0
        self._grid = tuple(fft.next_fast_len(n + side, real=True) for n in image.shape)
        padding = [(0, g - n) for g, n in zip(self._grid, gradients.shape[1:], strict=True)]
        self._data = np.pad(gradients / self.unit, [(0, 0), *padding])
        self._seen = np.pad(seen, padding)
        self._mean, self._variance = self._data.copy(), np.ones(self._grid, np.float32)

    def update_scene(self, kernel: Array, noise_variance: float) -> None:
        """The E step. The mean solves (KᵀK + prior) mean = Kᵀ∇f, by preconditioned conjugate
        gradients. The variance is the noise's variance over that system's diagonal.
        """
        transfer = _transfer(kernel, self._grid)
        second_moment = np.mean(self._mean**2, axis=0) + self._variance
        prior = noise_variance * _PRIOR_WEIGHT / second_moment ** (1 - _PRIOR_POWER / 2)
        diagonal = prior + float(np.sum(kernel**2))
        self._variance = noise_variance / diagonal

        def blurred(planes: Array) -> Array:
            return fft.irfft2(fft.rfft2(planes) * transfer, self._grid)

        def adjoint(planes: Array) -> Array:
            return fft.irfft2(fft.rfft2(self._seen * planes) * transfer.conj(), self._grid)

        residual = adjoint(self._data - blurred(self._mean)) - prior * self._mean
        direction, product = np.zeros_like(residual), math.inf
        for _ in range(_SCENE_STEPS):
            preconditioned = residual / diagonal
            last_product, product = product, dot(residual, preconditioned)
            direction = preconditioned + product / last_product * direction
            response = adjoint(blurred(direction)) + prior * direction
            if (curvature := dot(direction, response)) <= 0:
                return
            self._mean += product / curvature * direction
            residual -= product / curvature * response

    def free_energy(self, kernel: Array, noise_variance: float) -> float:
        """A bound on −log p(image | kernel) for each gradient, up to a constant. The scene is
        integrated out, so a point has no advantage from explaining the image as it is."""
        blurred = fft.irfft2(fft.rfft2(self._mean) * _transfer(kernel, self._grid), self._grid)
        misfit = np.mean((self._data - blurred) ** 2, axis=0) + np.sum(kernel**2) * self._variance
        second_moment = np.mean(self._mean**2, axis=0) + self._variance
        terms = misfit / (2 * noise_variance) - 0.5 * np.log(self._variance)
        terms += _PRIOR_WEIGHT / _PRIOR_POWER * second_moment ** (_PRIOR_POWER / 2)
        return float(np.mean(terms, where=self._seen, dtype=np.float64))

    def improved(self, kernel: Array, noise_variance: float) -> Array:
        """The kernel after an E and an M step. The posterior's variance acts as the ridge."""
        self.update_scene(kernel, noise_variance)
        ridge = len(self._mean) * dot(self._variance, self._seen)
        return _kernel_step(kernel, self._mean, self._data, self._seen, ridge)
