"""The axes, sizes and other metadata of an image layer, as a ``StoredImage``.

Three sources say what they are. The user's corrections in the form count first, then the layer's
own labels and scale, and then the file that it was read from.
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
"""The key of the user's corrections in a layer's metadata.

They may have "axes", and "steps" in a "unit", one for each axis. The steps apply only while the
layer still has the "scale" that it had when they were typed.
"""


def unwrapped(thing: Any) -> Any:
    """The object behind one of napari's proxies, which would defeat tracking it by identity."""
    return getattr(thing, "__wrapped__", thing)


def levels(layer: Image) -> list[Any]:
    """The layer's arrays, from the finest on. Only a multiscale layer has more than one."""
    return list(layer.data) if layer.multiscale else [layer.data]


def is_on_demand(layer: Image) -> bool:
    """Whether the layer's data may be too large to load whole."""
    return bool(layer.multiscale) or is_lazy(layer.data)


def _letter(label: str, unit: str | None) -> str:
    """The letter that an axis's label or unit states, or an empty string if they state nothing. An
    axis with an unknown name is Q, and so is never guessed to be Z."""
    if letter := letter_for("c" if label == "s" else label):
        return letter
    if unit in TIMES:
        return "T"
    if len(label) == 1 and label.isascii() and label.isalpha():
        return label.upper()
    return "" if _UNNAMED.fullmatch(label) else "Q"


def _named_axes(labels: Sequence[str], units: Sequence[str | None]) -> list[str]:
    """The stated letter of each axis. Of two axes with the same letter, the second loses it."""
    letters = []
    for label, unit in zip(labels, units, strict=True):
        named = _letter(label.strip().lower(), unit)
        letters.append("" if named in letters and named != "Q" else named)
    return letters


def _with_guesses(named: Sequence[str]) -> str:
    """Fill in the empty letters, from the last axis on: X, Y, Z, and then time and channels."""
    letters, count = list(named), len(named)
    order = "XY" + ("ZT" if count < 5 else "ZCT") + "C"
    unused = [letter for letter in dict.fromkeys(order) if letter not in letters]
    for axis in reversed(range(count)):
        letters[axis] = letters[axis] or (unused.pop(0) if unused else "Q")
    if not set(letters) & set("ZYX") and count > 2:
        letters[-2:] = "YX"
    return "".join(letters) if set(letters) & set("ZYX") else guessed_axes((0,) * count)


def _axes(named: Sequence[str], rgb: bool, stored: StoredImage | None) -> tuple[str, str]:
    """The axes' letters, and those of them that are guesses. The file's axes are taken unless the
    layer's labels contradict them."""
    colour = "S" if rgb else ""
    if stored and (not rgb or stored.axes.endswith("S")):
        agrees = all(
            label in ("", stated) for label, stated in zip(named, stored.axes, strict=False)
        )
        if agrees:
            return stored.axes, stored.guessed
    letters = _with_guesses(named)
    guessed = [a for a, label in zip(letters, named, strict=True) if a != label and a not in "YX"]
    return letters + colour, "".join(guessed)


def _corrected(image: StoredImage, state: Mapping[str, Any]) -> StoredImage:
    """The image with the corrections that the layer's metadata hold."""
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
    transform = Affine(**{key: state[key] for key in ("scale", "translate", "rotate", "shear")})
    return np.asarray(
        getattr(state["affine"], "affine_matrix", state["affine"]) @ transform.affine_matrix
    )


def _steps_and_origin(state: Mapping[str, Any]) -> tuple[list[float], list[float]]:
    """The world's distance between neighbours along each axis, and the first pixel's position."""
    matrix = to_world(state)
    lengths, scale = np.linalg.norm(matrix[:-1, :-1], axis=0), np.abs(state["scale"])
    steps = np.where(np.isclose(lengths, scale, atol=0), scale, lengths)  # Rotations round off.
    return steps.tolist(), matrix[:-1, -1].tolist()


def _merged(shown: StoredImage, stored: StoredImage) -> StoredImage:
    """The file's description, with the sizes that the layer itself has been given.

    A step of 1 without a unit is napari's default, and so says nothing. If the layer has any other
    step in space, all its spatial steps and its origin replace the file's.
    """
    stored = stored.relabelled(shown.axes)
    given = {a: size for a, size in shown.sizes.items() if size != (1, None)}
    times = {a: size for a, size in {**stored.sizes, **given}.items() if a not in SPATIAL}
    lengths, origin = {a: stored.sizes[a] for a in SPATIAL if a in stored.sizes}, stored.origin
    if set(given) & set(SPATIAL):
        unit = shown.unit or (stored.unit if stored.spacing == shown.spacing else None)
        lengths = {a: Size(shown.sizes[a].step, unit) for a in SPATIAL if a in shown.sizes}
        origin = shown.origin
    return replace(
        stored, sizes=times | lengths, origin=origin, levels=shown.levels, guessed=shown.guessed
    )


def describe_state(
    arrays: Sequence[Any], state: Mapping[str, Any], stored: StoredImage | None
) -> StoredImage:
    """Like ``describe``, from a layer's arrays and its attributes by name, which is all that napari
    hands to a writer. ``stored`` is what the layer's file says."""
    units = [unit_named(unit) for unit in state["units"]]
    axes, guessed = _axes(_named_axes(state["axis_labels"], units), state["rgb"], stored)
    steps, corner = _steps_and_origin(state)
    sizes = {a: Size(step, unit) for a, step, unit in zip(axes, steps, units, strict=False)}
    origin = {a: Size(place, unit) for a, place, unit in zip(axes, corner, units, strict=False)}
    data, *coarser = arrays
    image = StoredImage(data, axes, sizes=sizes, levels=coarser, origin=origin, guessed=guessed)
    return _corrected(_merged(image, stored) if stored else image, state)


def describe(layer: Any) -> StoredImage:
    """The layer's finest data, with their axes, sizes, channels and optics."""
    if not isinstance(layer, Image):
        raise TypeError(f"The source must be an image layer, not {layer!r:.80}.")
    state = {name: getattr(layer, name) for name in (*GEOMETRY, "rgb", "metadata")}
    return describe_state(levels(layer), state, provenance.stored(layer))


def correct_axes(layer: Image, axes: str) -> None:
    layer.metadata[CORRECTIONS] = {**layer.metadata.get(CORRECTIONS, {}), "axes": axes}


def correct_spacing(layer: Image, spacing: Sequence[float], unit: str | None) -> None:
    """Store the user's spacing in the layer's metadata. An axis that is not spatial now keeps the
    step that it was given while it was."""
    axes, corrections = describe(layer).axes, layer.metadata.get(CORRECTIONS, {})
    given, earlier = iter(spacing), corrections.get("steps", [None] * len(axes))
    steps = [next(given) if a in SPATIAL else old for a, old in zip(axes, earlier, strict=False)]
    typed = {"steps": steps, "unit": unit, "scale": layer.scale.tolist()}
    layer.metadata[CORRECTIONS] = corrections | typed


def inherited(layer: Image, image: StoredImage) -> dict[str, Any]:
    """The metadata for a new layer with the geometry of ``layer``, such that ``describe`` gives it
    the axes, sizes and channels of ``image``."""
    facts = provenance.encode(image, provenance.path(layer))
    facts["dtype"] = layer.metadata.get(provenance.FACTS, facts)["dtype"]
    metadata: dict[str, Any] = {provenance.FACTS: facts}
    source = describe(layer)
    corrections = dict(layer.metadata.get(CORRECTIONS, {}))
    if image.axes != source.axes:
        corrections["axes"] = image.axes
    if image.spacing != source.relabelled(image.axes).spacing:
        steps = [image.sizes[a].step if a in image.sizes else None for a in image.axes]
        corrections |= {"steps": steps, "unit": image.unit, "scale": layer.scale.tolist()}
    return metadata | {CORRECTIONS: corrections}
