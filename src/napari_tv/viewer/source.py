"""What an image layer says about its data."""

import re
from typing import Any

from napari.layers import Image

from napari_tv.io.image import StoredImage
from napari_tv.io.units import TIMES, Size, unit_named
from napari_tv.pipeline.axes import guessed_axes, letter_for
from napari_tv.pipeline.setup import is_lazy

_UNNAMED = re.compile(r"((axis|dim)[ _]?)?-?\d*")
"""The labels that napari and xarray make up."""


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


def _axes(layer: Image, units: list[str | None]) -> str:
    letters = []
    for label, unit in zip(layer.axis_labels, units, strict=True):
        named = _letter(label.strip().lower(), unit)
        letters.append("" if named in letters and named != "Q" else named)
    order = "XY" + ("ZT" if layer.ndim < 5 else "ZCT") + "C"
    spare = [letter for letter in dict.fromkeys(order) if letter not in letters]
    for axis in reversed(range(layer.ndim)):
        letters[axis] = letters[axis] or (spare.pop(0) if spare else "Q")
    if not set(letters) & set("ZYX") and layer.ndim > 2:
        letters[-2:] = "YX"
    if not set(letters) & set("ZYX"):
        letters = list(guessed_axes((0,) * layer.ndim))
    if layer.rgb:
        letters.append("S")
    return "".join(letters)


def describe(layer: Any) -> StoredImage:
    """The layer's finest data, with axes from its labels and units and sizes from its scale."""
    if not isinstance(layer, Image):
        raise TypeError(f"The source must be an image layer, not {layer!r:.80}.")
    units = [unit_named(unit) for unit in layer.units]
    axes = _axes(layer, units)
    sizes = {
        a: Size(abs(step), unit) for a, step, unit in zip(axes, layer.scale, units, strict=False)
    }
    data, *coarser = levels(layer)
    return StoredImage(data, axes, sizes, coarser)
