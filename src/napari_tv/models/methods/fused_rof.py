"""The tuned path of ROF denoising."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import Array, aligned, aligned_copy, read_only
from napari_tv.core.kernels import rof, wavefront
from napari_tv.core.problem import LONGEST_STRIDE, Problem, Solver

# Tuned for the least time to the tolerance, on the cases of benchmarks/speed.py.
PASS = 12  # Iterations in one pass over memory.
_FIRST_DUAL_STEP = 0.25  # Zhu and Chan's schedule has this form, with other constants.
_DUAL_STEP_GROWTH = 0.09
_STEP_PRODUCT = 0.5  # Of the primal and the dual step, late in a run.
_PRODUCT_DEFICIT = 2.25  # At iteration k the product is smaller by this over k plus the delay.
_PRODUCT_DELAY = 9
_WARM_START_LEAD = 4  # A warm start skips this many steps of the schedule.
_UPDATES_BETWEEN_PICTURES = PASS << 23

_TRACKING_DUAL_STEP, _TRACKING_STEP_PRODUCT = 0.8, 0.25
"""Tuned for the fewest iterations of PacketTV. At twice the product, moving data set it ringing."""

_PLANE_NORM = 8
"""Derived: ‖∇‖² on a plane, for which the schedule was tuned."""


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
        self._grid = rof.Grid((0,) * samples, depth, height, width, x, y, z if depth > 1 else None)
        self._norm = 4 * sum(scale**2 for scale in problem.axes().values())
        self._data = images
        self.u = aligned(images.shape, real)
        self.p = aligned((images.size * (3 if depth > 1 else 2),), real, zero=True)
        self._sums = np.zeros((count, 2, height))
        self._due = dict.fromkeys(range(count), problem.step_log.iterations or PASS)
        self._errors = [0.0] * count
        self._warm: Array | None = None
        self._lead = 0  # How far the schedule of steps is ahead of the iterations.

    def stride(self) -> int:
        return max(min(self._due.values(), default=0) - self.iterations, PASS // 2)

    def _next_check(self, error: float) -> int:
        """When an image should be within the tolerance; or sooner, to keep the plot moving."""
        k, unit = self.iterations, PASS // 2
        live = min(k // 4, LONGEST_STRIDE, _UPDATES_BETWEEN_PICTURES // self.u[0].size)
        most = min(k, max(2 * PASS, live))
        return k + unit * math.ceil(min(self.problem.remaining(k, error), most) / unit)

    def _schedule(self, k: Array) -> tuple[Array | float, Array | float]:
        """At the iterations ``k``: the dual step, and its product with the primal one."""
        growth = _FIRST_DUAL_STEP + _DUAL_STEP_GROWTH * k
        return growth, _STEP_PRODUCT - _PRODUCT_DEFICIT / (_PRODUCT_DELAY + k)

    def _steps(self, count: int) -> Array:
        growth, product = self._schedule(self.iterations + np.arange(count) + self._lead)
        balance = (_PLANE_NORM / self._norm) ** 0.5
        steps = np.empty((count, 2), self.u.dtype)
        steps[:, rof.DUAL] = growth * balance / self.weight
        steps[:, rof.PRIMAL] = np.minimum(product * balance / growth, 1)
        return steps

    def resume(self, previous: Solver) -> bool:
        if not (isinstance(previous, FusedRof) and previous.u.shape == self.u.shape):
            return False
        self._warm, self._lead = previous.u, _WARM_START_LEAD
        return super().resume(previous)

    def _due_at(self, iteration: int) -> list[int]:
        """The images that are due; or all that are left, in a run that was cut short."""
        return [k for k, due in self._due.items() if due <= iteration] or list(self._due)

    def advance(self, count: int) -> None:
        if self.iterations == 0:
            threads.copy(self.u, self._data if self._warm is None else self._warm)
        weight = self.u.dtype.type(self.weight)
        arrays = self.u.reshape(-1), read_only(self._data), self.p
        active = np.array(list(self._due), np.intp)
        for done in range(0, count, PASS):
            steps = self._steps(min(PASS, count - done))
            self.iterations += len(steps)
            measured = np.zeros(len(self.u), bool)
            if done + PASS >= count:
                measured[self._due_at(self.iterations)] = True
            kernel = partial(rof.advance, *arrays, self._grid, weight, self._sums, measured, steps)
            self._sweep(kernel, active, stages=2 * len(steps) + 1)

    def _sweep(self, kernel: Callable[..., None], active: Array, stages: int) -> None:
        """Threads share the rows of a single image, and the images of a stack."""
        height = self._grid.height
        if len(self.u) == 1:
            wavefront.sweep(partial(kernel, active), height, self.u.size // height, stages, False)
            return
        all_rows = wavefront.Span(first=0, first_slope=0, stop=height, stop_slope=0)
        shares = [active[a:b] for a, b in threads.strips(len(active), self.u[0].size)]
        threads.run(lambda share: kernel(share, all_rows), shares)

    def measure(self) -> tuple[float, float]:
        totals = self._sums.sum(axis=2).tolist()
        for image in self._due_at(self.iterations):
            energy, gap = totals[image]
            self._errors[image] = error = self.problem.relative(gap, energy, self.weight)
            if error > self.problem.tol:
                self._due[image] = self._next_check(error)
            else:
                del self._due[image]
        return sum(energy for energy, _ in totals), max(self._errors)

    def solution(self) -> Array:
        images = self.u if self.iterations else self._data
        return images[0] if self._single else images

    def release(self) -> Array:
        del self.p
        return self.u


class TrackingRof(FusedRof):
    """ROF of one image that moves a little every few iterations: the proximal step of total
    variation inside another method. Its steps are constant, and it is never measured."""

    def __init__(self, problem: Problem, image: Array, weight: float) -> None:
        super().__init__(problem, aligned_copy(image[None]), weight, single=True)

    def _schedule(self, k: Array) -> tuple[float, float]:
        return _TRACKING_DUAL_STEP, _TRACKING_STEP_PRODUCT

    def _due_at(self, iteration: int) -> list[int]:
        return []

    def move(self, change: Array) -> None:
        """Add ``change`` to the image, and to the iterate."""
        self._data += change
        self.u += change

    def reweight(self, factor: float, centre: Array) -> None:
        """Multiply the weight by ``factor``, and with it the distances of the image and of the
        iterate from ``centre``. The dual field then stays as near to its solution as it was."""
        self.weight *= factor
        for array in (self._data, self.u):
            array += (factor - 1) * (array - centre)
