"""The tuned path of ROF denoising."""

from functools import partial

import numpy as np

from napari_tv.core import rof_kernel, threads, wavefront
from napari_tv.core.arrays import Array, aligned, read_only
from napari_tv.core.problem import Problem, Solver

_PASS = 12


class FusedRof(Solver):
    """Zhu and Chan's primal-dual hybrid gradient, on a stack of images ``(B, S, Z, Y, X)``.

    The dual step grows and the primal step shrinks like 1/k, as in accelerated Chambolle–Pock,
    but with no extrapolation and with their product at twice that method's limit. The relative
    duality gap certifies the result. Each image stops once its own gap is within the tolerance,
    and the error is the largest of them.
    """

    state = ("p",)

    def __init__(self, problem: Problem, images: Array, weight: float, single: bool) -> None:
        self.problem, self.weight, self._single = problem, weight, single
        count, samples, depth, height, width = images.shape
        real = images.dtype.type
        z, y, x = map(real, problem.scales)
        self._grid = ((0,) * samples, depth, height, width, x, y, z if depth > 1 else None)
        self._norm = 4 * sum(scale**2 for scale in problem.axes().values())
        self._data = images
        self.u = aligned(images.shape, real)
        self.p = aligned((images.size * (3 if depth > 1 else 2),), real, zero=True)
        self._sums = np.zeros((count, 2, height))
        self._active = np.arange(count)
        self._warm: Array | None = None

    def stride(self) -> int:
        return _PASS * min(1 + self.iterations // (8 * _PASS), max(1, (1 << 23) // self.u.size), 20)

    def _steps(self, count: int) -> Array:
        k = self.iterations + np.arange(count) + (4 if self._warm is not None else 0)
        growth, balance = 0.25 + 0.09 * k, (8 / self._norm) ** 0.5
        steps = np.empty((count, 2), self.u.dtype)
        steps[:, 0] = growth * balance / self.weight
        steps[:, 1] = np.minimum((0.5 - 2.25 / (9 + k)) * balance / growth, 1)
        return steps

    def resume(self, previous: Solver) -> bool:
        if not (isinstance(previous, FusedRof) and previous.u.shape == self.u.shape):
            return False
        self._warm = previous.u
        return super().resume(previous)

    def advance(self, count: int) -> None:
        height = self.u.shape[3]
        if self.iterations == 0:
            start = self._data if self._warm is None else self._warm
            threads.copy(self.u, start)
        kernel = partial(
            rof_kernel.advance,
            self.u.reshape(-1),
            read_only(self._data),
            self.p,
            self._grid,
            self.u.dtype.type(self.weight),
            self._sums,
        )
        for done in range(0, count, _PASS):
            steps = self._steps(min(_PASS, count - done))
            if len(self.u) == 1:
                advance = partial(kernel, steps, self._active)
                wavefront.sweep(advance, height, self.u.size // height, 2 * len(steps) + 1, False)
            else:
                shares = threads.strips(len(self._active), self.u[0].size)
                jobs = [
                    partial(kernel, steps, self._active[a:b], (0, 0, height, 0)) for a, b in shares
                ]
                threads.run(lambda job: job(), jobs)
            self.iterations += len(steps)

    def measure(self) -> tuple[float, float]:
        totals = self._sums.sum(axis=2).tolist()
        errors = [self.problem.relative(gap, energy, self.weight) for energy, gap in totals]
        self._active = np.flatnonzero(np.greater(errors, self.problem.tol))
        return sum(energy for energy, _ in totals), max(errors)

    def solution(self) -> Array:
        images = self.u if self.iterations else self._data
        return images[0] if self._single else images

    def release(self) -> Array:
        del self.p
        return self.u
