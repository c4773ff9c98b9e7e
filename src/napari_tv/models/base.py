"""What every model is: a frozen dataclass whose fields describe and check themselves."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.noise import Noise
from napari_tv.core.problem import Problem, Solver
from napari_tv.models.evidence import Evidence

Level = float | tuple[float, ...] | None
"""A number; one number for each channel along ``C``; or None, to choose it from the image."""


@dataclass(frozen=True)
class Parameter:
    """A field's description, from which the form, the command line and the recipe derive.

    ``kind`` is float, int, bool, str or Noise. An ``optional`` field may be None or hold one
    value a channel. ``intensity`` marks a value in the image's units, ``rare`` one that the form
    folds away, and ``positive`` one that may not be 0.
    """

    kind: type
    help: str
    optional: bool = False
    choices: Sequence[str] = ()
    intensity: bool = False
    rare: bool = False
    positive: bool = False
    most: float = math.inf

    def check(self, name: str, value: Any) -> Any:
        """The value as a plain Python object, or an error that says what would do."""
        if self.optional and value is None:
            return None
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if self.optional and isinstance(value, tuple | list) and value:
            single = dataclasses.replace(self, optional=False)
            return tuple(single.check(name, entry) for entry in value)
        wanted, words = _KINDS[self.kind]
        if not isinstance(value, wanted) or isinstance(value, bool) != (self.kind is bool):
            raise TypeError(f"{name} must be {words}{' or None' * self.optional}, not {value!r}.")
        if self.kind is str and value not in self.choices:
            listed = ", ".join(map(repr, self.choices[:8])) + ", …" * (len(self.choices) > 8)
            raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
        if self.kind not in (float, int):
            return value
        if not (0 <= value <= self.most and value < 1e300) or (self.positive and value == 0):
            least = "above 0" if self.positive else "0 or more"
            most = f"at most {self.most}" if self.most < math.inf else "finite"
            raise ValueError(f"{name} must be {least} and {most}, not {value!r}.")
        return self.kind(value)


_KINDS: dict[type, tuple[Any, str]] = {
    float: (Real, "a number"),
    int: (Integral, "a whole number"),
    bool: (bool, "True or False"),
    str: (str, "a string"),
    Noise: (Noise, "a Noise, as estimate_noise returns it,"),
}


def parameter(default: Any, help: str, *, kw_only: bool = False, **details: Any) -> Any:
    """Declare a model's field. Its kind is that of the default, or float if that is None."""
    details.setdefault("kind", float if default is None else type(default))
    described = Parameter(help=help, optional=default is None, **details)
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"parameter": described})


def weight_parameter() -> Any:
    return parameter(
        None,
        "How much to smooth, in the image's intensity units. Larger smooths more.",
        intensity=True,
    )


def solver_parameter(*names: str) -> Any:
    return parameter(
        "auto",
        "'auto' is the fastest. The others are the papers' own, there to be compared.",
        choices=("auto", *names),
        rare=True,
    )


def nonnegative_parameter() -> Any:
    return parameter(
        False, "Allow no negative values in the result, as suits fluorescence.", kw_only=True
    )


@dataclass(frozen=True)
class Model(ABC):
    """The base of all models. Its methods serve the pipeline; the fields are the interface."""

    title: ClassVar[str]
    """What the widget is called."""

    def __post_init__(self) -> None:
        for name, described in self.parameters().items():
            object.__setattr__(self, name, described.check(name, getattr(self, name)))

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        fields = sorted(dataclasses.fields(cls), key=lambda field: bool(field.kw_only))
        return {field.name: field.metadata["parameter"] for field in fields}

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.parameters()}

    def unset(self) -> list[str]:
        """The fields that are still to be chosen from the image."""
        return [name for name, value in self.values().items() if value is None]

    def for_channel(self, channel: int) -> Self:
        own = {k: v[channel] for k, v in self.values().items() if isinstance(v, tuple)}
        return dataclasses.replace(self, **own) if own else self

    def refined(self) -> str | None:
        """The field whose guess a risk estimate should improve, if that is worth its time."""
        return "weight"

    def coarsened(self, factor: float) -> Self:
        """The parameters that look alike on a copy of the image shrunk by ``factor``."""
        return self.rescaled(
            {name: 1 / factor for name, p in self.parameters().items() if p.intensity}
        )

    def rescaled(self, factors: dict[str, float]) -> Self:
        """With each of these fields, where set, multiplied by its factor."""
        values = self.values()
        changed = {
            name: np.multiply(values[name], factor)
            for name, factor in factors.items()
            if values[name] is not None
        }
        return dataclasses.replace(self, **changed)

    def restraint(self, contrast: float) -> float:
        """The weight, or the field that stands for it, as a share of the image's range."""
        levels = (getattr(self, name) for name, p in self.parameters().items() if p.intensity)
        return float(np.min(next(filter(None, levels), 0))) / contrast

    def period(self) -> int:
        """The result moves with the image when that moves by a multiple of this many pixels."""
        return 1

    def wraps(self, blurred: bool) -> bool:
        """Whether opposite edges of the image meet, even with an open boundary."""
        return False

    def why_not_local(self) -> str | None:
        """Why this model cannot be solved in tiles, if it cannot."""
        return None

    @abstractmethod
    def guess(self, evidence: Evidence) -> dict[str, Any]:
        """A value for each field that may be None."""

    @abstractmethod
    def reach(self, contrast: float) -> float:
        """About how many pixels away the image still matters, given its range of values."""

    @abstractmethod
    def copies(self, axes: int, blurred: bool) -> float:
        """The solver's peak memory, in copies of the image."""

    @abstractmethod
    def solve(self, problem: Problem) -> Solver:
        """A solver at its starting point. Every field is set, and for one channel."""

    def solve_stack(self, problem: Problem, images: Array) -> Solver | None:
        """One solver for many small ``images`` like the problem's, if the model has one."""
        return None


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
