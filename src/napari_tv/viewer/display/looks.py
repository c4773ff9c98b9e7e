"""Showing before and after alike."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary, ref

from napari.layers import Image, Layer

LINKED = ("contrast_limits", "gamma", "colormap")

_range_of: WeakKeyDictionary[Layer, ref[Layer]] = WeakKeyDictionary()
_copying: list[Layer] = []


def share_range(layer: Image, other: Image | None) -> None:
    """Give the layer the other's contrast limits from now on; or, with None, limits of its own."""
    if other is None:
        _range_of.pop(layer, None)
    elif layer not in _range_of or _range_of[layer]() is not other:
        _range_of[layer] = ref(other)
        copy(other, [layer], "contrast_limits")


def _range_owner(layer: Layer) -> Layer:
    other = _range_of[layer]() if layer in _range_of else None
    return layer if other is None else _range_owner(other)


def shares_range(a: Layer, b: Layer) -> bool:
    return _range_owner(a) is _range_owner(b)


def copy(changed: Image, fellows: Iterable[Image], name: str) -> None:
    """Pass a display setting on. Contrast limits go only to the layers that share them."""
    if _copying:
        return
    _copying.append(changed)
    try:
        for layer in fellows:
            is_linked = name != "contrast_limits" or shares_range(layer, changed)
            if is_linked and getattr(layer, name) != getattr(changed, name):
                setattr(layer, name, getattr(changed, name))
    finally:
        _copying.pop()


def borrow_thumbnail(layer: Image, source: Image) -> None:
    """napari's thumbnail takes floating-point colour to lie on 0–1, whatever the contrast limits,
    and so is white for the result of an 8-bit photograph. At that size the source looks alike."""
    own, lender = ref(layer), ref(source)

    def borrow(_: object = None) -> None:
        result, raw = own(), lender()
        if result is not None and raw is not None:
            with result.events.thumbnail.blocker(borrow):
                result.thumbnail = raw.thumbnail

    layer.events.thumbnail.connect(borrow)
    borrow()
