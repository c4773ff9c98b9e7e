"""One restoration in progress: its images in turn, its history and its snapshots."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Solver
from napari_tv.core.step_log import StepLog
from napari_tv.pipeline import memory
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import History, Result
from napari_tv.pipeline.setup import Setup, as_image, is_lazy
from napari_tv.pipeline.stopping import converge

_STACK = 1 << 20
"""Small images are solved together, up to about this many values."""

Index = tuple[Any, ...]


class Run:
    """Checks its arguments at once, and computes as ``steps`` is consumed.

    With ``previous``, a run on the same pixels, solvers start from where that one's last stood.
    With ``step_log``, the run of a single image follows it, or records it if it is empty.
    """

    def __init__(
        self,
        image: Any,
        recipe: Recipe,
        previous: "Run | None" = None,
        step_log: StepLog | None = None,
    ) -> None:
        image = image if is_lazy(image) else as_image(image)
        self.setup = Setup(image, recipe)
        memory.check(self.setup)
        self.image, self.model = as_image(image), recipe.model
        self._step_log = step_log
        # The rehearsal met the tolerance. A tile that goes on alone shows a seam, above all in
        # deblurring, so it does that only if it is far behind.
        leeway = 10 if self.setup.psf is None else 50
        self._tol = recipe.tol * (leeway if step_log and step_log.iterations else 1)
        self.progress = 0.0
        self.finished = False
        self.solver: Solver | None = None
        self._previous = previous.solver if previous else None
        self._images = self.setup.layout.images(self.image)
        self._out: Array | None = None
        self._index: Index = ()
        self._missing = False
        self._history = History.of([])
        self._rows: list[tuple[int, float, float, float]] = []
        self._violation: float | None = None

    def _jobs(self) -> Iterator[tuple[Index, Solver, bool]]:
        """Each solver, the images that it works on, and whether they have missing pixels."""
        setup, images = self.setup, self._images
        *outer, count = (1, *images.shape[:-4])
        per_channel = len(outer) == 1 and any(
            isinstance(v, tuple) for v in self.model.values().values()
        )
        together = 1 if per_channel else max(1, _STACK // math.prod(images.shape[-4:]))
        for lead in np.ndindex(*outer[1:]):
            for first in range(0, count, together):
                members = [
                    (*lead, k)[: images.ndim - 4]
                    for k in range(first, min(first + together, count))
                ]
                model = (
                    self.model.for_channel(members[0][0])
                    if "C" in setup.layout.axes
                    else self.model.for_channel(0)
                )
                if len(members) > 1:
                    index = (*lead, slice(first, first + together))
                    lows, highs = (
                        f(images[index], axis=(1, 2, 3, 4)).astype(np.float64)
                        for f in (np.min, np.max)
                    )
                    if np.isfinite(lows).all() and np.isfinite(highs).all():
                        peaks = np.maximum(np.abs(lows), np.abs(highs))
                        hardest = np.argmax(peaks / np.where(highs > lows, highs - lows, np.inf))
                        stack = setup.working_copy(images[index], lows[hardest], highs[hardest])
                        if solver := model.solve_stack(
                            setup.describe(stack[0], float(peaks.min())), stack
                        ):
                            yield index, solver, False
                            continue
                for member in members:
                    problem = setup.problem(images[member])
                    if self._step_log is not None:
                        problem = replace(problem, step_log=self._step_log)
                    yield member, model.solve(problem), problem.valid is not None

    def steps(self) -> Iterator[None]:
        """Compute, and pause after each measurement. ``finished`` is true in the last pause."""
        clock, recipe, tol = time.perf_counter(), self.setup.recipe, self._tol
        self.model = DataSample(self.image, self.setup.layout).resolve(self.setup)
        total, done = math.prod(self._images.shape[:-4]), 0
        for index, solver, missing in self._jobs():
            self._index, self.solver, self._missing, seconds = index, solver, missing, 0.0
            if self._previous is not None:
                solver.resume(self._previous)
                self._previous = None
            count = math.prod(self._images[self._index].shape[:-4])
            least = self._step_log.iterations if self._step_log else 0
            for energy, error, last in converge(solver, tol, recipe.max_iter, least):
                seconds += time.perf_counter() - clock
                self._rows.append((solver.iterations, seconds, energy, error))
                # Errors fall roughly as 1/k², so their square root keeps pace with time.
                share = 1.0 if last or error <= tol else (tol / error) ** 0.5
                share = max(share, solver.iterations / (recipe.max_iter or math.inf))
                self.progress = max(self.progress, (done + count * share) / total)
                if not last:
                    yield
                clock = time.perf_counter()
            done += count
            self._history, self._rows = self.history(), []
            self._violation = self._largest_violation()
            self.finished = done == total
            if not self.finished:
                self._out = self._write(self._output() if self._out is None else self._out)
                self.solver = None
                del solver
            yield
            clock = time.perf_counter()

    def history(self) -> History:
        return self._history.beside(History.of(self._rows))

    def _largest_violation(self) -> float | None:
        latest = self.solver.violation if self.solver else None
        return max((v for v in (self._violation, latest) if v is not None), default=None)

    def _output(self) -> Array:
        """A new result array, which holds the input wherever a solver will not write at once."""
        out = np.empty(self.image.shape, self.setup.dtype)
        if self._images[self._index].size < out.size:
            threads.copy(out, self.image)
        return out

    def _write(self, out: Array) -> Array:
        if self.solver is not None:
            view = self.setup.layout.images(out)[self._index]
            threads.copy(view, self.solver.solution())
            if self._missing:
                source = self._images[self._index]
                finite = np.isfinite(source)
                np.copyto(view, np.where(finite, source, np.nan), where=~finite.all(axis=0))
        return out

    def _result(self, image: Array) -> Result:
        history = self.history()
        converged = self.finished and bool(history.error[-1] <= self._tol)
        iterations = int(history.iteration[-1])
        return Result(
            image,
            self.setup.resolved(self.model),
            converged,
            iterations,
            history,
            self._largest_violation(),
        )

    def snapshot(self) -> Result:
        """The state in a pause of ``steps``, in arrays of its own."""
        return self._result(self._write(self._output() if self._out is None else self._out.copy()))

    def complete(self) -> Result:
        """Run to the end. The solver's own array is handed over where it has the right form."""
        for _ in self.steps():
            pass
        assert self.solver is not None
        if self._out is None and not self._missing:
            owned, like = self.solver.release(), self._images[self._index]
            in_order = self.setup.layout.images(
                np.empty(self.image.shape, np.uint8)
            ).flags.c_contiguous
            if (
                owned is not None
                and owned.dtype == self.setup.dtype
                and in_order
                and like.size == self.image.size
            ):
                return self._result(owned.reshape(self.image.shape))
        return self._result(self._write(self._output() if self._out is None else self._out))

    def snapshots(self, interval: float = 0.0) -> Iterator[Result]:
        """Results along the way, the last one final. They come at least ``interval`` seconds apart,
        and for a large image rarely enough that copying it takes a small share of the time."""
        due = 0.0
        for _ in self.steps():
            if self.finished or (start := time.perf_counter()) >= due:
                result = self.snapshot()
                if not self.finished:
                    cost = (time.perf_counter() - start) * (self.image.size > _STACK)
                    due = time.perf_counter() + max(interval, 4 * cost)
                yield result
