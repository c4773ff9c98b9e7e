"""What an image layer's data mean.

The user's corrections count first, then the layer's own labels and scale, then its file.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.transforms import Affine

from napari_tv.core.arrays import Array
from napari_tv.io.image import StoredImage
from napari_tv.io.units import TIMES, Size, unit_named
from napari_tv.pipeline.axes import SPATIAL, guessed_axes, letter_for
from napari_tv.pipeline.setup import is_lazy
from napari_tv.viewer.sources import provenance

_UNNAMED = re.compile(r"((axis|dim)[ _]?)?-?\d*")
"""The labels that napari and xarray make up."""
GEOMETRY = ("axis_labels", "units", "scale", "translate", "rotate", "shear", "affine")
CORRECTIONS = "napari_tv_corrections"
"""In a layer's metadata: its "axes"; and "steps", one an axis, which hold while its scale is the
"scale" that they replaced."""


def bare(thing: Any) -> Any:
    """napari hands plugins proxies, which would defeat tracking layers by identity."""
    return getattr(thing, "__wrapped__", thing)


def levels(layer: Image) -> list[Any]:
    """From the finest on."""
    return list(layer.data) if layer.multiscale else [layer.data]


def is_on_demand(layer: Image) -> bool:
    return bool(layer.multiscale) or is_lazy(layer.data)


def _letter(label: str, unit: str | None) -> str:
    """Empty for an axis that says nothing of itself. One with a name of its own is never Z."""
    if letter := letter_for("c" if label == "s" else label):
        return letter
    if unit in TIMES:
        return "T"
    if len(label) == 1 and label.isascii() and label.isalpha():
        return label.upper()
    return "" if _UNNAMED.fullmatch(label) else "Q"


def _named_axes(labels: Sequence[str], units: Sequence[str | None]) -> list[str]:
    letters = []
    for label, unit in zip(labels, units, strict=True):
        named = _letter(label.strip().lower(), unit)
        letters.append("" if named in letters and named != "Q" else named)
    return letters


def _with_guesses(named: Sequence[str]) -> str:
    letters, count = list(named), len(named)
    order = "XY" + ("ZT" if count < 5 else "ZCT") + "C"
    spare = [letter for letter in dict.fromkeys(order) if letter not in letters]
    for axis in reversed(range(count)):
        letters[axis] = letters[axis] or (spare.pop(0) if spare else "Q")
    if not set(letters) & set("ZYX") and count > 2:
        letters[-2:] = "YX"
    return "".join(letters) if set(letters) & set("ZYX") else guessed_axes((0,) * count)


def _axes(named: Sequence[str], rgb: bool, stored: StoredImage | None) -> tuple[str, str]:
    """The letters, and those of them that are guesses."""
    colour = "S" if rgb else ""
    if stored and (not rgb or stored.axes.endswith("S")):
        agrees = all(own in ("", theirs) for own, theirs in zip(named, stored.axes, strict=False))
        if agrees:
            return stored.axes, stored.guessed
    letters = _with_guesses(named)
    guessed = [a for a, own in zip(letters, named, strict=True) if a != own and a not in "YX"]
    return letters + colour, "".join(guessed)


def _corrected(image: StoredImage, state: Mapping[str, Any]) -> StoredImage:
    corrections = state["metadata"].get(CORRECTIONS, {})
    if len(corrections.get("axes", "")) == len(image.axes):
        image = replace(image.relabelled(corrections["axes"]), guessed="")
    if corrections.get("scale") == list(map(float, state["scale"])):
        steps = zip(image.axes, corrections["steps"], strict=False)
        typed = {a: Size(step, corrections["unit"]) for a, step in steps if step and a in SPATIAL}
        image = replace(image, sizes={**image.sizes, **typed})
    return image


def to_world(state: Mapping[str, Any]) -> Array:
    """The matrix from a layer's pixels to the world: scale, rotation, shear, shift, then affine."""
    own = Affine(**{key: state[key] for key in ("scale", "translate", "rotate", "shear")})
    return np.asarray(
        getattr(state["affine"], "affine_matrix", state["affine"]) @ own.affine_matrix
    )


def _steps_and_origin(state: Mapping[str, Any]) -> tuple[list[float], list[float]]:
    """The world's distance between neighbours along each axis, and the first pixel's position."""
    matrix = to_world(state)
    lengths, scale = np.linalg.norm(matrix[:-1, :-1], axis=0), np.abs(state["scale"])
    steps = np.where(np.isclose(lengths, scale, atol=0), scale, lengths)  # Rotations round off.
    return steps.tolist(), matrix[:-1, -1].tolist()


def describe_state(
    arrays: Sequence[Any], state: Mapping[str, Any], stored: StoredImage | None
) -> StoredImage:
    """For a layer's attributes by name, as napari hands them to a writer."""
    units = [unit_named(unit) for unit in state["units"]]
    axes, guessed = _axes(_named_axes(state["axis_labels"], units), state["rgb"], stored)
    steps, corner = _steps_and_origin(state)
    sizes = {a: Size(step, unit) for a, step, unit in zip(axes, steps, units, strict=False)}
    origin = {a: Size(place, unit) for a, place, unit in zip(axes, corner, units, strict=False)}
    data, *coarser = arrays
    image = StoredImage(data, axes, sizes, coarser, origin=origin, guessed=guessed)
    if stored:
        known = stored.relabelled(axes)
        own = {a: size for a, size in image.sizes.items() if size != (1, None)}
        has_lengths = bool(set(own) & set(SPATIAL))
        if has_lengths:
            times = {a: size for a, size in known.sizes.items() if a not in SPATIAL}
            unit = image.unit or (known.unit if known.spacing == image.spacing else None)
            lengths = {a: Size(s.step, unit) for a, s in image.sizes.items() if a in SPATIAL}
            known = replace(known, sizes=times | lengths, origin=image.origin)
            own = {a: size for a, size in own.items() if a not in SPATIAL}
        image = replace(known, sizes={**known.sizes, **own}, levels=coarser, guessed=guessed)
    return _corrected(image, state)


def describe(layer: Any) -> StoredImage:
    """The layer's finest data, with their axes, sizes, channels and optics."""
    if not isinstance(layer, Image):
        raise TypeError(f"The source must be an image layer, not {layer!r:.80}.")
    state = {name: getattr(layer, name) for name in (*GEOMETRY, "rgb", "metadata")}
    return describe_state(levels(layer), state, provenance.stored(layer))


def correct_axes(layer: Image, axes: str) -> None:
    layer.metadata[CORRECTIONS] = {**layer.metadata.get(CORRECTIONS, {}), "axes": axes}


def correct_spacing(layer: Image, spacing: Sequence[float], unit: str | None) -> None:
    """An axis that is not spatial now keeps the step that it was given when it was."""
    axes, corrections = describe(layer).axes, layer.metadata.get(CORRECTIONS, {})
    given, earlier = iter(spacing), corrections.get("steps", [None] * len(axes))
    steps = [next(given) if a in SPATIAL else old for a, old in zip(axes, earlier, strict=False)]
    typed = {"steps": steps, "unit": unit, "scale": layer.scale.tolist()}
    layer.metadata[CORRECTIONS] = corrections | typed


def inherited(layer: Image, image: StoredImage) -> dict[str, Any]:
    """Metadata that make a layer with this one's geometry mean what ``image`` does."""
    facts = provenance.encode(image, provenance.path(layer))
    facts["dtype"] = layer.metadata.get(provenance.FACTS, facts)["dtype"]
    found: dict[str, Any] = {provenance.FACTS: facts}
    own = describe(layer)
    corrections = dict(layer.metadata.get(CORRECTIONS, {}))
    if image.axes != own.axes:
        corrections["axes"] = image.axes
    if image.spacing != own.relabelled(image.axes).spacing:
        steps = [image.sizes[a].step if a in image.sizes else None for a in image.axes]
        corrections |= {"steps": steps, "unit": image.unit, "scale": layer.scale.tolist()}
    return found | {CORRECTIONS: corrections}
