"""What a layer's file says of it, whichever reader opened it.

It is kept in a layer's metadata as plain data, so that results inherit it and writers get it.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image

from napari_tv.io import files, metadata, photo
from napari_tv.io.formats.arrays import header_only, sliceable
from napari_tv.io.formats.orientation import TRANSPOSED, upright
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope
from napari_tv.io.script import FilePart
from napari_tv.io.units import Size

FACTS = "napari_tv_source"
"""In a layer's metadata: what ``encode`` gives."""
PART = "napari_tv_file"
"""In the metadata of a layer from our own reader: the fields of its ``FilePart``."""
_COMPARED = 64


class _Found(NamedTuple):
    data_id: int
    image: StoredImage | None
    part: FilePart | None


_found: WeakKeyDictionary[Image, _Found] = WeakKeyDictionary()


def encode(image: StoredImage, path: str | None) -> dict[str, Any]:
    return {
        "path": path,
        "dtype": np.dtype(image.data.dtype).name,
        "axes": image.axes,
        "guessed": image.guessed,
        "sizes": dict(image.sizes),
        "origin": dict(image.origin),
        "series": list(image.series),
        "icc": image.icc.hex() if image.icc else None,
        "photo": photo.encode(image.photo),
        **metadata.encode(image.channels, image.microscope),
    }


def decode(facts: dict[str, Any], data: Any) -> StoredImage | None:
    """None if they are about an array of another kind."""
    if len(facts["axes"]) != len(data.shape):
        return None
    return StoredImage(
        data,
        facts["axes"],
        {letter: Size(*size) for letter, size in facts["sizes"].items()},
        origin={letter: Size(*place) for letter, place in facts["origin"].items()},
        channels=[metadata.filled(Channel(), entry) for entry in facts["channels"]],
        microscope=metadata.filled(Microscope(), facts["microscope"]),
        icc=bytes.fromhex(facts["icc"]) if facts["icc"] else None,
        guessed=facts["guessed"],
        series=facts.get("series", ("",)),
        photo=photo.decode(facts.get("photo", {})),
    )


def _aligned_axes(axes: str, stored: tuple[int, ...], shown: tuple[int, ...]) -> str | None:
    """The letters of a reader's array, which may have more or fewer axes of length 1."""
    if stored == shown:
        return axes
    if [n for n in stored if n > 1] != [n for n in shown if n > 1]:
        return None
    letters = iter(letter for letter, n in zip(axes, stored, strict=True) if n > 1)
    return "".join(next(letters) if n > 1 else "Q" for n in shown)


def _middle(data: Any, channel: tuple[int, ...] = ()) -> Any:
    """A few pixels from the middle plane, to tell channels apart."""
    others = [axis for axis in range(len(data.shape)) if axis not in channel[:1]]
    index: list[Any] = [n // 2 for n in data.shape]
    for axis in [axis for axis in others if data.shape[axis] > 4][-2:]:
        index[axis] = slice(index[axis] // 2, index[axis] // 2 + _COMPARED)
    if channel:
        index[channel[0]] = channel[1]
    return np.asarray(data[tuple(index)])


def _channels_like(image: StoredImage, data: Any) -> Iterator[tuple[int, ...]]:
    """The ways in which a layer may be the whole image, or one of its channels."""
    yield ()
    for axis in (image.axes.index(letter) for letter in "CS" if letter in image.axes):
        shape = image.data.shape
        if _aligned_axes("Q" * (len(shape) - 1), (*shape[:axis], *shape[axis + 1 :]), data.shape):
            own = _middle(data)
            for index in range(shape[axis]):
                if np.array_equal(_middle(image.data, (axis, index)), own):
                    yield axis, index


def _as_one_series(image: StoredImage, path: str, data: Any) -> tuple[StoredImage, FilePart] | None:
    """If the layer's data are this image of the file, or one of its channels."""
    for channel in _channels_like(image, data):
        kept = [axis for axis in range(len(image.axes)) if axis not in channel[:1]]
        shape = tuple(image.data.shape[axis] for axis in kept)
        if axes := _aligned_axes("".join(image.axes[k] for k in kept), shape, tuple(data.shape)):
            channels = image.channels[channel[1] : channel[1] + 1] if channel else image.channels
            part = FilePart(path, 0 if image.series[1:] else None, channel)
            if shape != tuple(data.shape):
                part = part._replace(shape=tuple(data.shape))
            return replace(image, data=data, axes=axes, channels=channels, levels=()), part
    return None


def _as_all_series(image: StoredImage, path: str, data: Any) -> StoredImage:
    """Some readers put all the positions of a file along one more axis, which is then Q.

    The axis is found by comparing pixels with those of the first position. Where that fails, an
    axis has the meaning of the file's only axis of its length, or else none. None is Z by guess.
    """
    shape = tuple(data.shape)
    for axis in (k for k, n in enumerate(shape[:-2]) if n == len(image.series)):
        first = sliceable(data)[(slice(None),) * axis + (0,)]
        if found := _as_one_series(image, path, first):
            own, part = found
            if part.channel or np.array_equal(*(_middle(a).ravel() for a in (image.data, first))):
                return replace(own, data=data, axes=f"{own.axes[:axis]}Q{own.axes[axis:]}")
    last = 3 if image.axes.endswith("S") and shape[-1] == image.length("S") else 2
    letters = ""
    for length in shape[:-last]:
        alike = [a for a in image.axes if a not in "YXS" and image.length(a) == length]
        letters += alike[0] if len(alike) == 1 == shape[:-last].count(length) else "Q"
    return StoredImage(data, letters + "YXS"[:last], guessed=letters)


def _as_sideways_picture(image: StoredImage, data: Any) -> StoredImage | None:
    """napari's own reader shows a photograph as it is stored, without the quarter turn that its
    EXIF may ask for. Its EXIF and colour information still belong to the layer."""
    if image.axes not in ("YX", "YXS"):
        return None
    sideways = upright(image, TRANSPOSED)
    return replace(sideways, data=data) if sideways.data.shape == tuple(data.shape) else None


def _read(layer: Image, data: Any) -> tuple[StoredImage | None, FilePart | None]:
    if not (path := layer.source.path):
        return None, None
    foreign = FilePart(str(path), reader=layer.source.reader_plugin or "napari")
    try:
        with header_only(), warnings.catch_warnings(action="ignore"):
            image = files.read_image(path, 0)
        if found := _as_one_series(image, str(path), data):
            return found
        if image.series[1:]:
            return _as_all_series(image, str(path), data), foreign
        return _as_sideways_picture(image, data), foreign
    except (ImportError, OSError, ValueError):
        return None, foreign


def _of_foreign_reader(layer: Image, data: Any) -> _Found:
    if layer not in _found or _found[layer].data_id != id(data):
        _found[layer] = _Found(id(data), *_read(layer, data))
    return _found[layer]


def _finest(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def stored(layer: Image) -> StoredImage | None:
    """The layer's data as its file, or its source's, describes them."""
    if FACTS in layer.metadata:
        return decode(layer.metadata[FACTS], _finest(layer))
    return _of_foreign_reader(layer, _finest(layer)).image


def part(layer: Image) -> FilePart | None:
    """None unless the layer came from a file."""
    if PART in layer.metadata:
        return FilePart(**layer.metadata[PART])
    return _of_foreign_reader(layer, _finest(layer)).part


def path(layer: Image) -> str | None:
    """The file that the layer, or the source of a result, was read from."""
    own = layer.source.path
    return str(own) if own else layer.metadata.get(FACTS, {}).get("path")
