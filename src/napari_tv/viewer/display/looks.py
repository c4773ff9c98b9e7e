"""Keeping the display settings of a source and its results equal, so that they compare fairly."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary, ref

from napari.layers import Image, Layer

LINKED = ("contrast_limits", "gamma", "colormap")
"""The display settings that a source and its covers have in common."""

_range_of: WeakKeyDictionary[Layer, ref[Layer]] = WeakKeyDictionary()
_copying: list[Layer] = []
"""It is not empty during ``copy``, whose assignments would otherwise call that again."""


def share_range(layer: Image, other: Image | None) -> None:
    """Link the layer's contrast limits to the other's, or unlink them if that is None."""
    if other is None:
        _range_of.pop(layer, None)
    elif layer not in _range_of or _range_of[layer]() is not other:
        _range_of[layer] = ref(other)
        copy(other, [layer], "contrast_limits")


def _range_owner(layer: Layer) -> Layer:
    """The layer at the end of this one's chain of links."""
    other = _range_of[layer]() if layer in _range_of else None
    return layer if other is None else _range_owner(other)


def shares_range(a: Layer, b: Layer) -> bool:
    return _range_owner(a) is _range_owner(b)


def copy(changed: Image, others: Iterable[Image], name: str) -> None:
    """Copy a display setting to other layers. Contrast limits go only to linked layers."""
    if _copying:
        return
    _copying.append(changed)
    try:
        for layer in others:
            is_linked = name != "contrast_limits" or shares_range(layer, changed)
            if is_linked and getattr(layer, name) != getattr(changed, name):
                setattr(layer, name, getattr(changed, name))
    finally:
        _copying.pop()


def borrow_thumbnail(layer: Image, source: Image) -> None:
    """Show the source's thumbnail for a colour layer, from now on.

    napari's thumbnail assumes that floating-point colour lies on 0–1, whatever the contrast limits.
    It would be white for the result of an 8-bit photograph.
    """
    layer_ref, source_ref = ref(layer), ref(source)

    def borrow(_: object = None) -> None:
        result, raw = layer_ref(), source_ref()
        if result is not None and raw is not None:
            with result.events.thumbnail.blocker(borrow):
                result.thumbnail = raw.thumbnail

    layer.events.thumbnail.connect(borrow)
    borrow()
