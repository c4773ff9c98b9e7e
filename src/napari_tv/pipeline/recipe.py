"""The arguments of a restoration, checked as far as they can be without an image."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from napari_tv.models import Adaptive
from napari_tv.models.base import Model
from napari_tv.pipeline.axes import SPATIAL
from napari_tv.psf import choice

BOUNDARIES = ("open", "periodic")


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _check_spacing(spacing: Any) -> tuple[float, ...]:
    if not np.iterable(spacing) or not all(map(_is_number, steps := list(spacing))):
        raise TypeError(f"spacing must be one number for each spatial axis, not {spacing!r}.")
    if not all(0 < step < math.inf for step in steps):
        raise ValueError(f"spacing must be positive and finite, not {spacing!r}.")
    return tuple(map(float, steps))


@dataclass(frozen=True, eq=False)
class Recipe(Mapping[str, Any]):
    """Everything that ``restore`` takes besides the image.

    A recipe is a mapping, so ``restore(image, **recipe)`` runs it. Its values are checked when it
    is made, as far as that is possible without an image.

    Parameters
    ----------
    model, psf, axes, spacing, boundary, tol, max_iter
        As for ``restore``. Each is also an attribute.

    See Also
    --------
    save_recipe, load_recipe

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> recipe = tv.Recipe(tv.ROF(weight=0.1), axes="TYX")
    >>> tv.restore(np.zeros((2, 8, 8)), **recipe).recipe.axes
    'TYX'
    """

    model: Model = field(default_factory=Adaptive)
    psf: choice.Psf = None
    axes: str | None = None
    spacing: Sequence[float] | None = None
    boundary: str = "open"
    tol: float = 1e-3
    max_iter: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise TypeError(f"model must be a model such as ROF(weight=10), not {self.model!r}.")
        if not (self.axes is None or isinstance(self.axes, str)):
            raise TypeError(f"axes must be a string of letters such as 'ZYX', not {self.axes!r}.")
        if not isinstance(self.boundary, str) or self.boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be 'open' or 'periodic', not {self.boundary!r}.")
        if not _is_number(self.tol):
            raise TypeError(f"tol must be a number such as 1e-3, not {self.tol!r}.")
        if not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be 0 or more and finite, not {self.tol!r}.")
        object.__setattr__(self, "tol", float(self.tol))
        if self.max_iter is not None:
            if not _is_number(self.max_iter, Integral):
                raise TypeError(f"max_iter must be a whole number or None, not {self.max_iter!r}.")
            if self.max_iter < 1:
                raise ValueError(f"max_iter must be 1 or more, not {self.max_iter!r}.")
            object.__setattr__(self, "max_iter", int(self.max_iter))
        if self.spacing is not None:
            object.__setattr__(self, "spacing", _check_spacing(self.spacing))
        if choice.is_list_of_planes(self.psf) and {"C", "Z"} <= set((self.axes or "").upper()):
            warnings.warn(
                "The list of 2-D arrays is taken for the planes of one PSF. If it holds a PSF for "
                "each channel, pass it as psf.PerChannel(...).",
                stacklevel=2,
            )
        object.__setattr__(self, "psf", choice.checked_choice(self.psf))

    @classmethod
    def of(cls, model: Model | None, *others: Any) -> "Recipe":
        return cls(Adaptive() if model is None else model, *others)

    @classmethod
    def joined(cls, recipes: Sequence["Recipe"]) -> "Recipe":
        """One recipe for an image with channels along C, from each channel's finished recipe."""
        first, described = recipes[0], recipes[0].model.parameters()
        own = [name for name in described if described[name].optional]

        def shared(recipe: "Recipe") -> "Recipe":
            return replace(recipe, model=replace(recipe.model, **dict.fromkeys(own)), psf=None)

        if any(
            type(r.model) is not type(first.model) or shared(r) != shared(first) for r in recipes
        ):
            raise ValueError("These layers were restored in different ways. Take them one by one.")
        values = {name: tuple(getattr(r.model, name) for r in recipes) for name in own}
        model = replace(first.model, **{k: v for k, v in values.items() if None not in v})
        return replace(first, model=model, psf=choice.joined([r.psf for r in recipes]))

    def for_channel(self, channel: int, count: int) -> "Recipe":
        """The recipe that restores one of ``count`` channels as an image of its own."""
        for name, value in self.model.values().items():
            if isinstance(value, tuple) and len(value) != count:
                raise ValueError(f"{name} has {len(value)} values, but there are {count} channels.")
        spatial = sum(letter in SPATIAL for letter in self.axes or SPATIAL)
        psf = choice.each_channel(self.psf, count, spatial)[channel]
        return replace(self, model=self.model.for_channel(channel), psf=psf)

    def __iter__(self) -> Iterator[str]:
        return (entry.name for entry in fields(self))

    def __len__(self) -> int:
        return len(fields(self))

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Recipe):
            return NotImplemented
        same_psf = choice.same(self.psf, other.psf)
        return same_psf and all(self[key] == other[key] for key in self if key != "psf")
