"""One restoration in progress: its images in turn, its history and its snapshots."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_tv.core import outliers, threads, validity
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem, Solver
from napari_tv.core.step_log import StepLog
from napari_tv.models.base import Model
from napari_tv.pipeline import memory
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.debiasing import debiased
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import History, HistoryRow, Result
from napari_tv.pipeline.setup import Setup, as_image, is_lazy
from napari_tv.pipeline.stopping import converge

_STACK = 1 << 20
"""Small images are solved together, up to about this many values. Tuned for speed."""
_DENOISING_LEEWAY = 10
_DEBLURRING_LEEWAY = 50
"""The trial run met the tolerance. A tile that goes on alone shows a seam, above all in deblurring,
so it does that only if its error is this many times the tolerance. Fitted to tiles' seams."""
_PAUSE_PER_COPY = 4
"""Chosen: copying snapshots takes at most a fifth of the time."""

Index = tuple[Any, ...]


class _Job(NamedTuple):
    """A solver, and the image or the stack of images that it works on. A single image has
    its ``problem``, and ``measured`` marks the pixels to restore, unless all are."""

    place: Index
    solver: Solver
    problem: Problem | None = None
    measured: Array | None = None


class Run:
    """Checks its arguments at once, and computes as ``steps`` is consumed.

    With ``previous``, a run on the same pixels, solvers start from where that one's last stood.
    With ``step_log``, the run of a single image follows it, or records it if it is empty.
    With ``frames``, a model that draws on neighbouring frames restores only those along T.
    """

    def __init__(
        self,
        image: Any,
        recipe: Recipe,
        previous: "Run | None" = None,
        step_log: StepLog | None = None,
        frames: slice = slice(None),
    ) -> None:
        image = image if is_lazy(image) else as_image(image)
        self.setup = Setup(image, recipe)
        memory.check(self.setup)
        self.image, self.model = as_image(image), recipe.model
        self._step_log, self._debiases = step_log, bool(recipe.model.values().get("debias"))
        self._frames = range(self.setup.layout.length("T"))[
            frames if self.setup.frame_reach else slice(None)
        ]
        self._tol = recipe.tol
        if step_log and step_log.iterations:
            self._tol *= _DEBLURRING_LEEWAY if self.setup.is_blurred else _DENOISING_LEEWAY
        self.progress = 0.0
        self.images_begun = 0
        self.finished = False
        self.solver: Solver | None = None
        self._previous = previous.solver if previous else None
        self._images = self.setup.layout.images(self.image)
        self._out: Array | None = None
        self._index: Index = ()
        self._valid: Array | None = None
        self._refitted: Array | None = None
        self._history = History.of([])
        self._rows: list[HistoryRow] = []
        self._violation: float | None = None
        self._remarks: tuple[str, ...] = ()
        self._outliers = 0

    def _groups(self) -> Iterator[list[Index]]:
        """The images in order, in groups of neighbours that are small and share their model."""
        series = self._images.shape[:-4]
        if not series:
            yield [()]
            return
        together = max(1, _STACK // math.prod(self._images.shape[-4:]))
        per_channel = any(isinstance(value, tuple) for value in self.model.values().values())
        if self.setup.is_blurred or self._debiases or (per_channel and len(series) == 1):
            together = 1
        for outer in np.ndindex(series[:-1]):
            for first in range(0, series[-1], together):
                yield [(*outer, k) for k in range(first, min(first + together, series[-1]))]

    def _stack_job(self, model: Model, group: list[Index]) -> _Job | None:
        """One solver for the whole group, if the model has one and no pixel is missing."""
        *outer, first = group[0]
        place = (*outer, slice(first, first + len(group)))
        images = self._images[place]
        lows = images.min(axis=(1, 2, 3, 4)).astype(np.float64)
        highs = images.max(axis=(1, 2, 3, 4)).astype(np.float64)
        if not validity.all_valid(images):
            return None
        peaks = np.maximum(np.abs(lows), np.abs(highs))
        hardest = np.argmax(peaks / np.where(highs > lows, highs - lows, np.inf))
        stack = self.setup.working_copy(images, lows[hardest], highs[hardest])
        solver = model.solve_stack(self.setup.describe(stack[0], float(peaks.min())), stack)
        return _Job(place, solver) if solver else None

    def _image_job(self, model: Model, place: Index) -> _Job:
        setup = self.setup.for_channel(self.setup.layout.channel(place))
        problem = setup.problem(self._images[place], measured_only=True)
        if self._step_log is not None:
            problem = replace(problem, step_log=self._step_log)
        fitted = self._counting_outliers(problem)
        return _Job(place, model.solve(fitted), fitted, problem.valid)

    def _counting_outliers(self, problem: Problem) -> Problem:
        fitted, count = outliers.without_outliers(problem)
        self._outliers += count
        return fitted

    def _movie_jobs(self, place: Index, along: int) -> Iterator[_Job]:
        """Of the movie whose first frame is at this place. Time is the entry ``along``."""
        channel = self.setup.layout.channel(place)
        setup = self.setup.for_channel(channel)

        def at(frame: int) -> Index:
            return (*place[:along], frame, *place[along + 1 :])

        def problem(frame: int) -> Problem:
            own = setup.problem(self._images[at(frame)], measured_only=True)
            return replace(own, step_log=self._step_log.replay()) if self._step_log else own

        solver = self.model.for_channel(channel).solve_frames(
            lambda frame: outliers.without_outliers(problem(frame))[0], setup.layout.length("T")
        )
        for frame in self._frames:
            own = problem(frame)
            yield _Job(at(frame), solver(frame), self._counting_outliers(own), own.valid)

    def _jobs(self) -> Iterator[_Job]:
        if self.setup.frame_reach:
            layout = self.setup.layout
            along = layout.independent.index(layout.axes.index("T"))
            movies = [1 if k == along else n for k, n in enumerate(self._images.shape[:-4])]
            for place in np.ndindex(*movies):
                yield from self._movie_jobs(place, along)
            return
        for group in self._groups():
            model = self.model.for_channel(self.setup.layout.channel(group[0]))
            if len(group) > 1 and (job := self._stack_job(model, group)):
                yield job
            else:
                yield from (self._image_job(model, place) for place in group)

    def _share_done(self, solver: Solver, error: float) -> float:
        """Of one solver's work. Errors fall roughly as 1/k², so their square root follows time."""
        if error <= self._tol:
            return 1.0
        if solver.share_done is not None:
            return solver.share_done
        return max(
            (self._tol / error) ** 0.5, solver.iterations / (self.setup.recipe.max_iter or math.inf)
        )

    def steps(self) -> Iterator[None]:
        """Compute, and pause after each measurement. ``finished`` is true in the last pause."""
        clock, max_iter = time.perf_counter(), self.setup.recipe.max_iter
        sample = DataSample(self.image, self.setup.layout)
        self.model, self._remarks = sample.resolve(self.setup), sample.remarks(self.model)
        self._remarks += self.setup.remarks()
        movies = math.prod(self._images.shape[:-4]) // self.setup.layout.length("T")
        total, done = movies * len(self._frames), 0
        for index, solver, problem, measured in self._jobs():
            self._index, self.solver, seconds = index, solver, 0.0
            self._valid, self._refitted = measured, None
            if self._previous is not None:
                solver.resume(self._previous)
                self._previous = None
            count = math.prod(self._images[self._index].shape[:-4])
            self.images_begun = done + count
            least = self._step_log.iterations if self._step_log else 0
            for energy, error, last in converge(solver, self._tol, max_iter, least):
                seconds += time.perf_counter() - clock
                self._rows.append(HistoryRow(solver.iterations, seconds, energy, error))
                share = 1.0 if last else self._share_done(solver, error)
                self.progress = max(self.progress, (done + count * share) / total)
                if not last:
                    yield
                clock = time.perf_counter()
            done += count
            if problem and self._debiases:
                own = self.model.for_channel(self.setup.layout.channel(index))
                self._refitted = debiased(own, problem, solver.solution())
            del problem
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
            threads.copy(view, self.solver.solution() if self._refitted is None else self._refitted)
            if self._valid is not None:
                source = self._images[self._index][:, ~self._valid]
                view[:, ~self._valid] = np.where(np.isfinite(source), source, np.nan)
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
            self._remarks + ((outliers.remark(self._outliers),) if self._outliers else ()),
        )

    def snapshot(self) -> Result:
        """The state in a pause of ``steps``, in arrays of its own."""
        return self._result(self._write(self._output() if self._out is None else self._out.copy()))

    def _is_whole_result(self, solution: Array) -> bool:
        """Whether a solver's array has the result's type, size and order of axes."""
        in_order = self.setup.layout.images(np.empty(self.image.shape, np.uint8)).flags.c_contiguous
        return in_order and solution.dtype == self.setup.dtype and solution.size == self.image.size

    def complete(self) -> Result:
        """Run to the end. The solver's own array is handed over where it has the right form."""
        for _ in self.steps():
            pass
        assert self.solver is not None
        if self._out is None and self._valid is None and self._refitted is None:
            owned = self.solver.release()
            if owned is not None and self._is_whole_result(owned):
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
                    cost = time.perf_counter() - start if self.image.size > _STACK else 0.0
                    due = time.perf_counter() + max(interval, _PAUSE_PER_COPY * cost)
                yield result
