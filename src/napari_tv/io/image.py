"""An image with what its file says about it."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from napari_tv.pipeline.axes import SPATIAL, Layout
from napari_tv.pipeline.memory import readable
from napari_tv.pipeline.recipe import Recipe

# OME-Zarr's name of each unit: its size in metres or seconds, then its other spellings.
LENGTHS = {
    "angstrom": (1e-10, "Å"),
    "nanometer": (1e-9, "nm"),
    "micrometer": (1e-6, "µm", "μm", "um", "micron", "\\u00b5m"),
    "millimeter": (1e-3, "mm"),
    "centimeter": (1e-2, "cm"),
    "inch": (0.0254, "in", "inches"),
    "meter": (1.0, "m"),
}
TIMES = {
    "millisecond": (1e-3, "ms", "msec"),
    "second": (1.0, "s", "sec"),
    "minute": (60.0, "min"),
    "hour": (3600.0, "h", "hr"),
}
_UNITS: dict[str, Any] = LENGTHS | TIMES


class Size(NamedTuple):
    """The step along an axis, and its unit if it has one."""

    step: float
    unit: str | None


def unit_named(text: Any) -> str | None:
    word = str(text).strip().lower().replace("metre", "meter")
    names = {s.lower(): name for name, (_, *others) in _UNITS.items() for s in (name, *others)}
    return names.get(word) or names.get(word.removesuffix("s"))


def symbol(unit: str) -> str:
    return str(_UNITS[unit][1])


def convert(size: Size, unit: str | None) -> float:
    if size.unit is None or unit is None or size.unit == unit:
        return size.step
    return float(f"{size.step * _UNITS[size.unit][0] / _UNITS[unit][0]:.14g}")


def is_placeholder(size: Size) -> bool:
    """Whether this is the 72 or 96 dots per inch that programs write when they know no better."""
    return size.unit is not None and round(1 / convert(size, "inch"), 1) in (72, 96)


def parse_note(text: Any) -> dict[str, Any]:
    """What napari-tv wrote into a free-text field, if the text is that."""
    try:
        note = json.loads(text)
    except (TypeError, ValueError):
        return {}
    return note if isinstance(note, dict) and "recipe" in note else {}


def check_claim(claimed: float, stored: int, compression: float = 1.0) -> None:
    """Refuse a header that promises more bytes than the file could hold."""
    if claimed > stored * compression:
        raise ValueError(
            f"its header claims {readable(claimed)} of pixels, but it holds {readable(stored)}: "
            "it is truncated or damaged"
        )


@dataclass(frozen=True, eq=False)
class StoredImage:
    """
    Attributes
    ----------
    data
        A NumPy array; or, for a zarr store or a large file, an array that is read on demand.
    axes
        One letter for each axis.
    sizes
        The step and the unit of each axis that the file calibrates, by its letter.
    levels
        Ever coarser copies of the data, if the file has a pyramid.
    note
        In a result file, the recipe and the fingerprint of its job.
    """

    data: Any
    axes: str
    sizes: Mapping[str, Size] = field(default_factory=dict)
    levels: Sequence[Any] = ()
    note: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Drop sizes that make no sense, and bring those of space to one unit."""
        sizes = {
            letter: Size(
                float(step), unit if unit in (TIMES if letter == "T" else LENGTHS) else None
            )
            for letter, (step, unit) in self.sizes.items()
            if letter in self.axes and letter in "T" + SPATIAL and 0 < float(step) < math.inf
        }
        if "Z" not in sizes and all(a in sizes and is_placeholder(sizes[a]) for a in "YX"):
            del sizes["Y"], sizes["X"]
        unit = next((sizes[a].unit for a in "XYZ" if a in sizes and sizes[a].unit), None)
        sizes |= {a: Size(convert(sizes[a], unit), unit) for a in SPATIAL if a in sizes}
        object.__setattr__(self, "sizes", sizes)

    @property
    def spacing(self) -> tuple[float, ...]:
        """For each spatial axis. One that the file does not calibrate gets the finest step."""
        finest = min((self.sizes[a].step for a in SPATIAL if a in self.sizes), default=1.0)
        return tuple(self.sizes.get(a, Size(finest, None)).step for a in self.axes if a in SPATIAL)

    @property
    def unit(self) -> str | None:
        """Of the spacing."""
        return next((self.sizes[a].unit for a in SPATIAL if a in self.sizes), None)

    def relabelled(self, axes: str | None, spacing: Sequence[float] | None = None) -> "StoredImage":
        """With these axes and this spacing. An axis that changes between space and anything else
        loses its calibration."""
        axes = Layout.of(tuple(self.data.shape), axes or self.axes).axes
        sizes = {
            new: self.sizes[old]
            for old, new in zip(self.axes, axes, strict=True)
            if old in self.sizes and (old == new or (old in SPATIAL and new in SPATIAL))
        }
        letters = [a for a in axes if a in SPATIAL]
        sizes |= {a: Size(step, self.unit) for a, step in zip(letters, spacing or (), strict=False)}
        return replace(self, axes=axes, sizes=sizes)

    def completed(self, recipe: Recipe) -> Recipe:
        """The recipe with this image's axes and spacing wherever it has none of its own."""
        image = self.relabelled(recipe.axes)
        return replace(recipe, axes=image.axes, spacing=recipe.spacing or image.spacing)

    def adapted(self, recipe: Recipe) -> Recipe:
        """A recipe made for another image, without the axes and spacing that cannot fit this."""
        axes = (recipe.axes or self.axes).upper()
        if len(axes) == len(self.axes) and axes.find("S") == self.axes.find("S"):
            return recipe
        same_space = [a for a in axes if a in SPATIAL] == [a for a in self.axes if a in SPATIAL]
        return replace(recipe, axes=None, spacing=recipe.spacing if same_space else None)
