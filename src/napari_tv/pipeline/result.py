"""What a run returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.models.base import Model
from napari_tv.pipeline.recipe import Recipe


class HistoryRow(NamedTuple):
    iteration: int
    seconds: float
    energy: float
    error: float


@dataclass(frozen=True, eq=False)
class History:
    """Arrays of equal length, with one entry for each time that the solver was measured.

    For several independent images, entry k tells where all of them stood at that iteration:
    ``seconds`` and ``energy`` are summed over them, and ``error`` is their largest.
    """

    iteration: Array
    seconds: Array
    energy: Array
    error: Array

    def __len__(self) -> int:
        return len(self.iteration)

    @classmethod
    def of(cls, rows: Sequence[tuple[int, float, float, float]]) -> "History":
        iteration, *others = np.array(rows, np.float64).reshape(-1, 4).T
        return cls(iteration.astype(np.int64), *others)

    def _at(self, iterations: Array) -> "History":
        index = np.maximum(np.searchsorted(self.iteration, iterations, "right") - 1, 0)
        return History(iterations, self.seconds[index], self.energy[index], self.error[index])

    def beside(self, other: "History") -> "History":
        """The history of this run and that of another image, taken together."""
        if not (len(self) and len(other)):
            return self if len(self) else other
        iterations = np.union1d(self.iteration, other.iteration)
        mine, theirs = self._at(iterations), other._at(iterations)
        return History(
            iterations,
            mine.seconds + theirs.seconds,
            mine.energy + theirs.energy,
            np.maximum(mine.error, theirs.error),
        )


@dataclass(frozen=True, eq=False)
class Result:
    """A restored image, or a snapshot on the way to one.

    Attributes
    ----------
    image
        In the input's shape and units; float32, or float64 for float64 input.
    recipe
        The arguments of the run, with every automatic parameter filled in.
    converged
        Whether the error reached ``tol``, in every image.
    iterations
        The most that any image took.
    violation
        For a constrained model, the largest excess over the constraint as a share of its bound.
    remarks
        What to know before trusting it: a doubtful noise estimate, or hot pixels that were left.
    """

    image: Array
    recipe: Recipe
    converged: bool
    iterations: int
    history: History
    violation: float | None = None
    remarks: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        """With every automatic parameter filled in. Passing it back gives the same image."""
        return self.recipe.model
