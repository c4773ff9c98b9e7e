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
    """The progress of a run, as arrays with one entry for each time that the solver was measured.

    For several independent images, an entry tells where all of them stood at that iteration.
    ``seconds`` and ``energy`` are then summed over the images, and ``error`` is their largest.

    Attributes
    ----------
    iteration : numpy.ndarray of int
        The number of iterations so far.
    seconds : numpy.ndarray
        The time taken so far.
    energy : numpy.ndarray
        The value that the model minimises. ``Adaptive`` minimises none, and records the residual's
        mean square in units of the noise's variance.
    error : numpy.ndarray
        The value that is compared with ``tol`` to end the run.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> history = tv.restore(np.eye(16), tv.ROF(weight=0.1), tol=1e-3).history
    >>> bool(history.error[-1] <= 1e-3)
    True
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
    image : numpy.ndarray
        The restored image, in the input's shape and units. It is float64 for float64 input, and
        float32 otherwise.
    recipe : Recipe
        The arguments of the run, with every automatic parameter filled in.
    converged : bool
        Whether the error reached ``tol``, in every image of a series.
    iterations : int
        The most iterations that any image took.
    history : History
        The energy and the error along the way.
    violation : float or None
        For a constrained model, the largest excess over the constraint, as a fraction of its bound.
    remarks : tuple of str
        What to know before trusting the result, such as a doubtful noise estimate or hot pixels.
    model : Model
        The recipe's model. Passing it back to ``restore`` gives the same image.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> result = tv.restore(np.eye(16, dtype=np.uint8), tv.ROF(weight=0.1))
    >>> result.image.dtype, result.converged, result.model.weight
    (dtype('float32'), True, 0.1)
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
