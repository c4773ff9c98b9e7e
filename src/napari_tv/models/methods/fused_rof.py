"""The tuned path of ROF denoising."""

import math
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
    and the error is the largest of them. Each is judged on a schedule of its own, so it ends as it
    would alone.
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
        self._due = dict.fromkeys(range(count), problem.pace.iterations or _PASS)
        self._errors = [0.0] * count
        self._warm: Array | None = None
        self._lead = 0  # How far the schedule of steps is ahead of the iterations.

    def stride(self) -> int:
        return max(min(self._due.values(), default=0) - self.iterations, _PASS // 2)

    def _next_look(self, error: float) -> int:
        """When an image should be within the tolerance; or sooner, to keep the plot moving."""
        k, unit = self.iterations, _PASS // 2
        most = min(k, max(2 * _PASS, min(k // 4, 240, (_PASS << 23) // self.u[0].size)))
        return k + unit * math.ceil(min(self.problem.remaining(k, error), most) / unit)

    def _steps(self, count: int) -> Array:
        k = self.iterations + np.arange(count) + self._lead
        growth, balance = 0.25 + 0.09 * k, (8 / self._norm) ** 0.5
        steps = np.empty((count, 2), self.u.dtype)
        steps[:, 0] = growth * balance / self.weight
        steps[:, 1] = np.minimum((0.5 - 2.25 / (9 + k)) * balance / growth, 1)
        return steps

    def resume(self, previous: Solver) -> bool:
        if not (isinstance(previous, FusedRof) and previous.u.shape == self.u.shape):
            return False
        self._warm, self._lead = previous.u, 4
        return super().resume(previous)

    def _judged(self, iteration: int) -> list[int]:
        """The images that are due; or all that are left, in a run that was cut short."""
        return [k for k, due in self._due.items() if due <= iteration] or list(self._due)

    def advance(self, count: int) -> None:
        if self.iterations == 0:
            threads.copy(self.u, self._data if self._warm is None else self._warm)
        height, weight = self.u.shape[3], self.u.dtype.type(self.weight)
        arrays = self.u.reshape(-1), read_only(self._data), self.p
        active = np.array(list(self._due), np.intp)
        for done in range(0, count, _PASS):
            steps = self._steps(min(_PASS, count - done))
            self.iterations += len(steps)
            judged = np.zeros(len(self.u), bool)
            if done + _PASS >= count:
                judged[self._judged(self.iterations)] = True
            kernel = partial(
                rof_kernel.advance, *arrays, self._grid, weight, self._sums, judged, steps
            )
            if len(self.u) == 1:
                stages = 2 * len(steps) + 1
                wavefront.sweep(
                    partial(kernel, active), height, self.u.size // height, stages, False
                )
            else:
                shares = [active[a:b] for a, b in threads.strips(len(active), self.u[0].size)]
                jobs = [partial(kernel, share, (0, 0, height, 0)) for share in shares]
                threads.run(lambda job: job(), jobs)

    def measure(self) -> tuple[float, float]:
        totals = self._sums.sum(axis=2).tolist()
        for image in self._judged(self.iterations):
            energy, gap = totals[image]
            self._errors[image] = error = self.problem.relative(gap, energy, self.weight)
            if error > self.problem.tol:
                self._due[image] = self._next_look(error)
            else:
                del self._due[image]
        return sum(energy for energy, _ in totals), max(self._errors)

    def solution(self) -> Array:
        images = self.u if self.iterations else self._data
        return images[0] if self._single else images

    def release(self) -> Array:
        del self.p
        return self.u
