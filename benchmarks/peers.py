"""The other solvers, each given just enough iterations to reach a given energy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primaldual import PrimalDual
from scipy import signal
from skimage import restoration

from napari_tv.core.arrays import Array


def rof_energy(u: Array, f: Array, weight: float) -> float:
    u = u.astype(np.float64)
    squares = sum(np.diff(u, axis=a, append=np.take(u, [-1], a)) ** 2 for a in range(u.ndim))
    return float(0.5 * np.sum((u - f) ** 2) + weight * np.sqrt(squares).sum())


def chambolle(image: Array, weight: float, count: int) -> Array:
    return restoration.denoise_tv_chambolle(image, weight, eps=0, max_num_iter=count)


def bregman(image: Array, weight: float, count: int) -> Array:
    return restoration.denoise_tv_bregman(image, 1 / weight, max_num_iter=count, eps=0)


def fewest(reaches: Callable[[int], bool], guess: int = 16, most: int = 1 << 14) -> int | None:
    """The fewest iterations that suffice, to within 4%."""
    low, high = 0, guess
    while not reaches(high):
        low, high = high, 2 * high
        if high > most:
            return None
    while high - low > max(1, 0.04 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


class _Reached(Exception):
    pass


@dataclass
class Proximal:
    """f(x) + g(Ax), for PyProximal's primal-dual method. ``norm`` bounds ‖A‖²."""

    f: pyproximal.ProxOperator
    g: pyproximal.ProxOperator
    operator: pylops.LinearOperator
    norm: float
    start: Array

    def energy(self, x: Array) -> float:
        return float(self.f(x) + self.g(self.operator @ x))

    def solve(
        self, step: float, count: int, callback: Callable[[Array], None] | None = None
    ) -> Array:
        dual = 0.99 / (step * self.norm)
        return PrimalDual(
            self.f, self.g, self.operator, self.start, step, dual, niter=count, callback=callback
        )

    def tuned(
        self, goal: float, steps: tuple[float, ...], most: int = 3000
    ) -> tuple[float, int] | None:
        """The step that reaches the energy soonest, and the iterations that it takes."""
        best, done = None, 0

        def watch(x: Array) -> None:
            nonlocal done
            done += 1
            if done % 5 == 0 and self.energy(x) <= goal:
                raise _Reached

        for step in steps:
            done = 0
            try:
                self.solve(step, best[1] if best else most, watch)
            except _Reached:
                best = step, done
        return best


def _forward(shape: tuple[int, ...]) -> list[pylops.LinearOperator]:
    return [pylops.FirstDerivative(shape, a, kind="forward", dtype="f4") for a in range(len(shape))]


def first_order(image: Array, weight: float) -> Proximal:
    fit, norms = pyproximal.L2(b=image.ravel()), pyproximal.L21(image.ndim, weight)
    return Proximal(fit, norms, pylops.VStack(_forward(image.shape)), 4 * image.ndim, image.ravel())


def second_order(image: Array, weight: float) -> Proximal:
    dy, dx = _forward(image.shape)
    pure = [pylops.SecondDerivative(image.shape, a, dtype="f4") for a in (0, 1)]
    hessian = pylops.VStack([*pure, np.float32(math.sqrt(2)) * dy * dx])
    return Proximal(
        pyproximal.L2(b=image.ravel()), pyproximal.L21(3, weight), hessian, 64, image.ravel()
    )


class _Nothing(pyproximal.ProxOperator):
    def __call__(self, x: Array) -> float:
        return 0.0

    def prox(self, x: Array, tau: float) -> Array:
        return x


def generalised(image: Array, weight: float, ratio: float) -> Proximal:
    size, (dy, dx) = image.size, _forward(image.shape)
    one, zero = pylops.Identity(size, dtype="f4"), pylops.Zero(size, dtype="f4")
    half = np.float32(math.sqrt(0.5))
    rows = [
        [dy, -one, zero],
        [dx, zero, -one],
        [zero, dy, zero],
        [zero, zero, dx],
        [zero, half * dx, half * dy],
    ]
    exists = np.ones((5, *image.shape), np.float32)
    for mask, (below, right) in zip(exists, [(1, 0), (0, 1), (2, 0), (0, 2), (1, 1)], strict=True):
        mask[len(mask) - below :] = mask[:, mask.shape[1] - right :] = 0
    operator = pylops.Diagonal(exists.ravel(), dtype="f4") * pylops.Block(rows, dtype="f4")
    fit = pyproximal.VStack([pyproximal.L2(b=image.ravel()), _Nothing()], [size, 2 * size])
    norms = pyproximal.VStack(
        [pyproximal.L21(2, weight), pyproximal.L21(3, ratio * weight)], [2 * size, 3 * size]
    )
    return Proximal(fit, norms, operator, 12, np.pad(image.ravel(), (0, 2 * size)))


def deblurring(image: Array, weight: float, psf: Array) -> Proximal:
    """With the open boundary: the scene is larger than the frame."""
    psf, scene = (
        psf.astype(np.float32),
        np.pad(image, [(k // 2, k // 2) for k in psf.shape], "edge"),
    )
    blur = pylops.FunctionOperator(
        lambda x: signal.fftconvolve(x.reshape(scene.shape), psf, "valid").ravel(),
        lambda y: signal.fftconvolve(y.reshape(image.shape), np.flip(psf), "full").ravel(),
        image.size,
        scene.size,
        dtype="f4",
    )
    # The differences are scaled to the blur's norm, so that both get steps that suit them.
    scale = (4 * image.ndim) ** -0.5
    operator = pylops.VStack([blur, np.float32(scale) * pylops.VStack(_forward(scene.shape))])
    terms = [pyproximal.L2(b=image.ravel()), pyproximal.L21(image.ndim, weight / scale)]
    return Proximal(
        _Nothing(),
        pyproximal.VStack(terms, [image.size, image.ndim * scene.size]),
        operator,
        2,
        scene.ravel(),
    )
