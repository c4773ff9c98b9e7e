"""What every model is. A new one needs its fields and three methods: see ``Model``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem, Solver
from napari_tv.models.parameters import Parameters
from napari_tv.models.statistics import ImageStatistics

LEAST_REACH = 16
"""Fitted to tiles' seams: pixels this near matter to an iterative model under any weight."""
_MOST_COPIES = 40
"""Chosen: enough for any penalised model here that deblurs a plane."""


class AutomaticHooks(Parameters):
    """How ``guess`` is applied."""

    def unset(self) -> list[str]:
        """The fields that are still to be chosen from the image."""
        return [name for name, value in self.values().items() if value is None]

    def refined(self) -> str | None:
        """The field whose guess a risk estimate should improve, if that is worth its time."""
        return "weight"

    def restores_samples_apart(self) -> bool:
        """Whether colour samples that are merged channels each get their own noise level."""
        return False


class TilingHooks(Parameters):
    """What tiles must allow for besides ``reach``."""

    def period(self) -> int:
        """The result moves with the image when that moves by a multiple of this many pixels."""
        return 1

    def periods(self) -> tuple[int, ...]:
        """The same along z, y and x, for a model that pads no image to its period."""
        return (self.period(),) * 3

    def wraps(self, blurred: bool) -> bool:
        """Whether opposite edges of the image meet, even with an open boundary."""
        return False

    def why_not_local(self) -> str | None:
        """Why this model cannot be solved in tiles, if it cannot."""
        return None

    def relative_weight(self, contrast: float) -> float:
        """The weight, or the field that stands for it, as a share of the image's range. The
        smaller it is, the farther a deblurring rings."""
        for name, described in self.parameters().items():
            if described.intensity and getattr(self, name):
                return float(np.min(getattr(self, name))) / contrast
        return 0.0


class PreviewHooks(Parameters):
    """For what is on screen, which may be a coarse level of a multiscale layer."""

    def preview_margin(self) -> int | None:
        """Pixels round the screen that do for a denoised preview, if fewer than ``reach``."""
        return None

    def coarsened(self, factor: float) -> Self:
        """The parameters that look alike on a copy of the image shrunk by ``factor``."""
        return self.rescaled(
            {name: 1 / factor for name, p in self.parameters().items() if p.intensity}
        )


class MovieHooks:
    """For a model that draws on the neighbouring frames along T."""

    def frame_reach(self) -> int:
        """How many frames away a movie still matters."""
        return 0

    def solve_frames(
        self, problem: Callable[[int], Problem], count: int
    ) -> Callable[[int], Solver]:
        """From the problem of each of ``count`` frames, to the solver of each."""
        raise NotImplementedError


class ResourceHooks:
    """Memory and speed."""

    def copies(self, axes: int, blurred: bool) -> float:
        """The solver's peak memory in copies of the image, counted from its arrays."""
        return _MOST_COPIES

    def splits_haze(self) -> bool:
        """Whether the solver blurs with ``core.haze``, so that only a wide PSF's core counts."""
        return False

    def haze_remark(self) -> str:
        """What a user should know before running this model under a wide PSF."""
        if self.splits_haze():
            return ""
        return (
            "Under a PSF this wide, this model or solver is slow, and may turn errors in the haze "
            "into bright end planes. ROF with a weight, and the solver 'auto', avoids both."
        )

    def solve_stack(self, problem: Problem, images: Array) -> Solver | None:
        """One solver for many small ``images`` like the problem's, if the model has one."""
        return None


@dataclass(frozen=True)
class Model(AutomaticHooks, TilingHooks, PreviewHooks, MovieHooks, ResourceHooks, ABC):
    """A model defines ``solve``, ``guess`` and ``reach``. The hooks that it inherits have defaults
    that suit most. All these serve the pipeline; the fields are the user's interface."""

    title: ClassVar[str]
    """What the widget is called."""

    @abstractmethod
    def solve(self, problem: Problem) -> Solver:
        """A solver at its starting point. Every field is set, and for one channel."""

    @abstractmethod
    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        """A value for each field that may be None."""

    @abstractmethod
    def reach(self, contrast: float) -> float:
        """About how many pixels away the image still matters, given its range of values."""

    def reach_along_z(self, contrast: float) -> float:
        return self.reach(contrast)


def refuse(solver: str, **cases: bool) -> None:
    """Raise if a named solver is asked for a case that it is not defined for."""
    for case, asked in cases.items():
        if asked and solver != "auto":
            raise ValueError(
                f"solver={solver!r} is not defined for {case.replace('_', ' ')}. Use solver='auto'."
            )


def is_flat(problem: Problem, nonnegative: bool = False) -> bool:
    """Whether the image is constant, and so its own restoration."""
    image = problem.image
    corner = image[:, :1, :1, :1]
    if (image[:, -1, -1] != corner[:, 0, 0]).any() or (nonnegative and corner.min() < 0):
        return False
    return bool((image == corner).all())
