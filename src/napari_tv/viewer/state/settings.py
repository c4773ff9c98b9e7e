"""What the user has set, and what was estimated for the present image."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from psygnal import SignalGroupDescriptor

from napari_tv.io import files
from napari_tv.models import Adaptive
from napari_tv.models.base import Model
from napari_tv.pipeline.recipe import Recipe
from napari_tv.psf.choice import Psf

T = TypeVar("T")

FOR_MOVIES = "temporal"
"""The parameter that is offered only for an image with several frames."""
RECIPE_FIELDS = ("kind", "values", "psf", "solver")


def checked(value: T | Exception) -> T:
    """Return a form's value, or raise the error that the form sent in its place."""
    if isinstance(value, Exception):
        raise value.with_traceback(None)
    return value


@dataclass(eq=False)
class Settings:
    """The model and the other arguments of a run, as the forms have set them.

    Attributes
    ----------
    kind, values
        The model, and those of its parameters that are given. An automatic one is None here. Any
        number in its place is *pinned*: the user has put it there, and it holds for every image.
    estimates
        What was found for the automatic parameters of the present image. They are only shown, and
        never enter a recipe, so that they cannot reach another image.
    psf
        The blur, or the error that its form gave.
    solver
        The recipe's boundary, tolerance and limit of iterations.
    output
        "memory", "lazy" or "disk", which writes to ``path``.
    is_plotted
        Whether a run draws the convergence plot.
    """

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor(
        equality_operators={"psf": operator.is_}
    )
    kind: type[Model] = Adaptive
    values: Mapping[str, Any] = field(default_factory=dict)
    estimates: Mapping[str, Any] = field(default_factory=dict)
    psf: Psf | Exception = None
    solver: Mapping[str, Any] | Exception = field(default_factory=dict)
    output: str = "memory"
    path: str = ""
    is_plotted: bool = True

    def choose(self, kind: type[Model], values: Mapping[str, Any]) -> None:
        """Set the model and its values. Listeners are told only when both are in place."""
        with self.events.kind.paused(), self.events.values.paused(), self.events.estimates.paused():
            if kind is not self.kind:
                self.estimates = {}
            self.kind, self.values = kind, dict(values)

    def tune(self, **values: Any) -> None:
        self.values = {**self.values, **values}

    def load(self, recipe: Recipe) -> None:
        self.choose(type(recipe.model), recipe.model.values())
        self.psf = recipe.psf
        self.solver = {key: recipe[key] for key in ("boundary", "tol", "max_iter")}

    def reset(self) -> None:
        """Release the pins, and return factors such as ``strength`` to their defaults. Choices
        stay, and so do facts about the camera, which are in the image's units."""
        self.tune(
            **{
                name: getattr(self.kind, name)
                for name, described in self.kind.parameters().items()
                if described.optional or (described.kind is float and not described.intensity)
            }
        )

    @property
    def pinned(self) -> list[str]:
        """The names of the automatic parameters to which the user has given a value."""
        automatic = (
            name for name, described in self.kind.parameters().items() if described.optional
        )
        return [name for name in automatic if self.values.get(name) is not None]

    def model(self, has_frames: bool = True) -> Model:
        values = {name: checked(value) for name, value in self.values.items()}
        if not has_frames:
            values.pop(FOR_MOVIES, None)
        return self.kind(**values)

    def recipe(self, has_frames: bool = True) -> Recipe:
        """The recipe without axes and spacing, which belong to the source."""
        return Recipe(self.model(has_frames), checked(self.psf), **checked(self.solver))

    def targets(self, count: int) -> list[str | Path]:
        """The output of each of ``count`` channels. On disk each has a file of its own, with its
        number in the name."""
        if self.output != "disk":
            return [self.output] * count
        if not self.path.strip():
            raise ValueError("Choose the file to write, such as result.zarr or result.tif.")
        path = Path(self.path.strip()).expanduser()
        if count == 1:
            return [path]
        suffix = files.suffix(path)
        stem = path.name[: len(path.name) - len(suffix)]
        return [path.with_name(f"{stem}_c{k}{suffix}") for k in range(count)]
