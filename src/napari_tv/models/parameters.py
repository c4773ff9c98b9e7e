"""The fields of a model, which describe and check themselves."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from napari_tv.noise.model import Noise

_LISTED_CHOICES = 8
_LARGEST = 1e300
"""Derived: a larger whole number would overflow a float in the solvers."""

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
        self._check_type(name, value)
        if self.kind is str:
            self._check_choice(name, value)
        if self.kind in (float, int):
            self._check_range(name, value)
            return self.kind(value)
        return value

    def _check_type(self, name: str, value: Any) -> None:
        wanted, words = _KINDS[self.kind]
        is_stray_bool = isinstance(value, bool) and self.kind is not bool
        if is_stray_bool or not isinstance(value, wanted):
            if self.optional:
                words += " or None"
            raise TypeError(f"{name} must be {words}, not {value!r}.")

    def _check_choice(self, name: str, value: str) -> None:
        if value not in self.choices:
            listed = [repr(choice) for choice in self.choices[:_LISTED_CHOICES]]
            if len(self.choices) > _LISTED_CHOICES:
                listed.append("…")
            raise ValueError(f"{name} must be one of {', '.join(listed)}, not {value!r}.")

    def _check_range(self, name: str, value: float) -> None:
        if not (0 <= value <= self.most and value < _LARGEST) or (self.positive and value == 0):
            least = "above 0" if self.positive else "0 or more"
            most = f"at most {self.most}" if self.most < math.inf else "finite"
            raise ValueError(f"{name} must be {least} and {most}, not {value!r}.")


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
class Parameters:
    """A frozen dataclass whose fields were declared with ``parameter``."""

    def __post_init__(self) -> None:
        for name, described in self.parameters().items():
            object.__setattr__(self, name, described.check(name, getattr(self, name)))

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        fields = sorted(dataclasses.fields(cls), key=lambda field: bool(field.kw_only))
        return {field.name: field.metadata["parameter"] for field in fields}

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.parameters()}

    def for_channel(self, channel: int) -> Self:
        own = {k: v[channel] for k, v in self.values().items() if isinstance(v, tuple)}
        return dataclasses.replace(self, **own) if own else self

    def rescaled(self, factors: dict[str, float]) -> Self:
        """With each of these fields, where set, multiplied by its factor."""
        values = self.values()
        changed = {
            name: np.multiply(values[name], factor)
            for name, factor in factors.items()
            if values[name] is not None
        }
        return dataclasses.replace(self, **changed)
