"""An image with what its file says about it."""

import base64
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_tv.core.arrays import figure
from napari_tv.io import metadata, photo
from napari_tv.io.metadata import Channel, Microscope
from napari_tv.io.photo import Photo
from napari_tv.io.units import LENGTHS, TIMES, Size, convert, is_placeholder
from napari_tv.pipeline.axes import SPATIAL, Layout
from napari_tv.pipeline.recipe import Recipe
from napari_tv.psf.choice import has_optics

_SAME_SPACING = 1e-3


def parse_note(text: Any) -> dict[str, Any]:
    """What napari-tv wrote into a free-text field, if the text is that."""
    try:
        note = json.loads(text)
    except (TypeError, ValueError):
        return {}
    return note if isinstance(note, dict) and "recipe" in note else {}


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
    origin
        The position of the first pixel along each spatial axis that has one, by its letter.
    channels
        One for each entry along ``C``, or one for a grey image; or none.
    icc
        The colour profile.
    guessed
        The letters of the axes whose meaning the file does not state.
    series
        The names of all the images in the file.
    photo
        A photograph's EXIF, XMP, colour space and print resolution.
    remarks
        What the file holds or promises that is not in ``data``.
    """

    data: Any
    axes: str
    sizes: Mapping[str, Size] = field(default_factory=dict)
    levels: Sequence[Any] = ()
    note: Mapping[str, Any] = field(default_factory=dict)
    origin: Mapping[str, Size] = field(default_factory=dict)
    channels: Sequence[Channel] = ()
    microscope: Microscope = field(default_factory=Microscope)
    icc: bytes | None = None
    guessed: str = ""
    series: Sequence[str] = ("",)
    photo: Photo = field(default_factory=Photo)
    remarks: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Drop what makes no sense, and bring all lengths to one unit."""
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
        if unit:  # Beside real lengths, a step of one pixel is no calibration.
            sizes = {a: size for a, size in sizes.items() if size != (1, None)}
        sizes |= {a: Size(convert(sizes[a], unit), unit) for a in SPATIAL if a in sizes}
        origin = {
            letter: Size(convert(Size(float(place), own), unit), unit)
            for letter, (place, own) in self.origin.items()
            if letter in self.axes and letter in SPATIAL and place and math.isfinite(place)
            if own is None or (own in LENGTHS and letter in sizes and unit)
        }
        object.__setattr__(self, "sizes", sizes)
        object.__setattr__(self, "origin", origin)
        fits = len(self.channels) == self.length("C")
        channels, microscope = metadata.agreed(self.channels if fits else (), self.microscope)
        object.__setattr__(self, "channels", channels)
        object.__setattr__(self, "microscope", microscope)

    def length(self, letter: str) -> int:
        return int(self.data.shape[self.axes.index(letter)]) if letter in self.axes else 1

    def remarked(self, *remarks: str) -> "StoredImage":
        return replace(self, remarks=(*self.remarks, *remarks))

    def metadata_note(self) -> dict[str, Any]:
        """For a result file's note, since no format has a field for all of it."""
        extras = {"icc": photo.to_text(self.icc or b""), "photo": photo.encode(self.photo)}
        stated = {key: value for key, value in extras.items() if value}
        return metadata.encode(self.channels, self.microscope) | stated

    def with_noted_metadata(self) -> "StoredImage":
        """With what a result file's note says besides the format's own fields."""
        noted = self.note.get("metadata", {})
        channels, entries = self.channels, noted.get("channels", ())
        if len(entries) == self.length("C"):
            known = channels or [Channel()] * len(entries)
            channels = [metadata.filled(*pair) for pair in zip(known, entries, strict=True)]
        microscope = metadata.filled(self.microscope, noted.get("microscope", {}))
        own = photo.encode(self.photo)
        return replace(
            self,
            channels=channels,
            microscope=microscope,
            icc=self.icc or base64.b64decode(noted.get("icc", "")) or None,
            photo=photo.decode(noted.get("photo", {}) | own),
        )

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
        kept = {
            old: new
            for old, new in zip(self.axes, axes, strict=True)
            if old == new or (old in SPATIAL and new in SPATIAL)
        }
        sizes = {new: self.sizes[old] for old, new in kept.items() if old in self.sizes}
        origin = {new: self.origin[old] for old, new in kept.items() if old in self.origin}
        letters = [a for a in axes if a in SPATIAL]
        sizes |= {a: Size(step, self.unit) for a, step in zip(letters, spacing or (), strict=False)}
        guessed = self.guessed if axes == self.axes else ""
        return replace(self, axes=axes, sizes=sizes, origin=origin, guessed=guessed)

    def spacing_remark(self, spacing: Sequence[float] | None) -> str | None:
        """What to tell a user who restores this image with that spacing."""
        own, used = np.array(self.spacing), np.array(spacing or self.spacing)
        if np.allclose(used / used.min(), own / own.min(), rtol=_SAME_SPACING):
            unknown = [a for a in SPATIAL if a not in self.sizes and self.length(a) > 1]
            if unknown and self.unit:
                return f"the file has no step along {unknown[0]}, so the finest other one was taken"
        elif set(self.sizes) & set(SPATIAL):
            given, stated = (", ".join(map(figure, steps)) for steps in (used, own))
            return f"using the recipe's spacing {given}, not the file's {stated}"
        return None

    def check_calibrated(self) -> None:
        """Optics need true sizes. A step of 1 without a unit is none."""
        unknown = [a for a in SPATIAL if a not in self.sizes and self.length(a) > 1]
        if not self.unit and self.spacing[-1] == 1:
            unknown = [a for a in SPATIAL if self.length(a) > 1]
        if unknown:
            raise ValueError(
                f"Optics need the pixel size along {', '.join(unknown)}, which the image does not "
                "state. Give its spacing in micrometres."
            )

    def completed(self, recipe: Recipe) -> Recipe:
        """The recipe with this image's axes and spacing wherever it has none of its own."""
        image = self.relabelled(recipe.axes)
        if has_optics(recipe.psf) and not recipe.spacing:
            image.check_calibrated()
        return replace(recipe, axes=image.axes, spacing=recipe.spacing or image.spacing)

    def adapted(self, recipe: Recipe) -> Recipe:
        """A recipe made for another image, without the axes and spacing that cannot fit this."""
        axes = (recipe.axes or self.axes).upper()
        if len(axes) == len(self.axes) and axes.find("S") == self.axes.find("S"):
            return recipe
        same_space = [a for a in axes if a in SPATIAL] == [a for a in self.axes if a in SPATIAL]
        return replace(recipe, axes=None, spacing=recipe.spacing if same_space else None)
