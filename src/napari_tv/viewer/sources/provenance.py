"""What a layer's file says of it, whichever reader opened it.

Our own reader puts that into the layer's metadata as plain data, where results inherit it and
writers find it. For a layer from another reader we read the file's header ourselves, and match the
layer's array with the file's by its shape and by a few of its pixels.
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
"""The key, in a layer's metadata, of what ``encode`` returns."""
PART = "napari_tv_file"
"""The key of the fields of a ``FilePart``, in the metadata of a layer from our own reader."""
_COMPARED_SIDE = 64
"""Chosen: so many pixels along each side tell one channel or position from another."""


class _Match(NamedTuple):
    """What the file says of a layer from another reader. It holds while the layer's data are the
    array with this ``data_id``."""

    data_id: int
    image: StoredImage | None
    part: FilePart | None


_matches: WeakKeyDictionary[Image, _Match] = WeakKeyDictionary()


def encode(image: StoredImage, path: str | None) -> dict[str, Any]:
    """The image's metadata as plain data, with the ``path`` of its file."""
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
    """The inverse of ``encode``, or None if ``data`` have another number of dimensions."""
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
    """The letters for an array of the shape ``shown``, which may have more or fewer axes of length
    1 than the file's shape ``stored``. Returns None if the shapes differ otherwise."""
    if stored == shown:
        return axes
    if [n for n in stored if n > 1] != [n for n in shown if n > 1]:
        return None
    letters = iter(letter for letter, n in zip(axes, stored, strict=True) if n > 1)
    return "".join(next(letters) if n > 1 else "Q" for n in shown)


def _middle(data: Any, channel: tuple[int, ...] = ()) -> Any:
    """A few pixels from the middle plane. ``channel`` is an axis and an index to take along it."""
    others = [axis for axis in range(len(data.shape)) if axis not in channel[:1]]
    index: list[Any] = [n // 2 for n in data.shape]
    for axis in [axis for axis in others if data.shape[axis] > 4][-2:]:
        index[axis] = slice(index[axis] // 2, index[axis] // 2 + _COMPARED_SIDE)
    if channel:
        index[channel[0]] = channel[1]
    return np.asarray(data[tuple(index)])


def _possible_channels(image: StoredImage, data: Any) -> Iterator[tuple[int, ...]]:
    """The parts of the image that a layer's data may be: first the whole, as an empty tuple, and
    then the axis and index of each channel whose pixels are equal to them."""
    yield ()
    for axis in (image.axes.index(letter) for letter in "CS" if letter in image.axes):
        shape = image.data.shape
        if _aligned_axes("Q" * (len(shape) - 1), (*shape[:axis], *shape[axis + 1 :]), data.shape):
            pixels = _middle(data)
            for index in range(shape[axis]):
                if np.array_equal(_middle(image.data, (axis, index)), pixels):
                    yield axis, index


def _as_one_series(image: StoredImage, path: str, data: Any) -> tuple[StoredImage, FilePart] | None:
    """Describe a layer's data if they are this image of the file, or one of its channels."""
    for channel in _possible_channels(image, data):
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
    """Describe a layer in which a reader has put all the file's positions along one more axis.

    That axis is Q. It is found by comparing pixels with those of the first position. Where that
    fails, each axis gets the letter of the file's only axis of its length, or else Q. No axis is
    guessed to be Z, which would mix the positions.
    """
    shape = tuple(data.shape)
    for axis in (k for k, n in enumerate(shape[:-2]) if n == len(image.series)):
        first = sliceable(data)[(slice(None),) * axis + (0,)]
        if match := _as_one_series(image, path, first):
            described, part = match
            if part.channel or np.array_equal(*(_middle(a).ravel() for a in (image.data, first))):
                return replace(
                    described, data=data, axes=f"{described.axes[:axis]}Q{described.axes[axis:]}"
                )
    last = 3 if image.axes.endswith("S") and shape[-1] == image.length("S") else 2
    letters = ""
    for length in shape[:-last]:
        candidates = [a for a in image.axes if a not in "YXS" and image.length(a) == length]
        letters += candidates[0] if len(candidates) == 1 == shape[:-last].count(length) else "Q"
    return StoredImage(data, letters + "YXS"[:last], guessed=letters)


def _as_sideways_picture(image: StoredImage, data: Any) -> StoredImage | None:
    """napari's own reader shows a photograph as it is stored, without the quarter turn that its
    EXIF may ask for. Its EXIF and colour information still belong to the layer."""
    if image.axes not in ("YX", "YXS"):
        return None
    sideways = upright(image, TRANSPOSED)
    return replace(sideways, data=data) if sideways.data.shape == tuple(data.shape) else None


def _read(layer: Image, data: Any) -> tuple[StoredImage | None, FilePart | None]:
    """Match a layer from another reader with its file. The image is None if they do not match."""
    if not (path := layer.source.path):
        return None, None
    foreign = FilePart(str(path), reader=layer.source.reader_plugin or "napari")
    try:
        with header_only(), warnings.catch_warnings(action="ignore"):
            image = files.read_image(path, 0)
        if match := _as_one_series(image, str(path), data):
            return match
        if image.series[1:]:
            return _as_all_series(image, str(path), data), foreign
        return _as_sideways_picture(image, data), foreign
    except (ImportError, OSError, ValueError):
        return None, foreign


def _of_foreign_reader(layer: Image, data: Any) -> _Match:
    """The result of ``_read``, which is kept until the layer gets other data."""
    if layer not in _matches or _matches[layer].data_id != id(data):
        image, place = _read(layer, data)
        _matches[layer] = _Match(data_id=id(data), image=image, part=place)
    return _matches[layer]


def _finest(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def stored(layer: Image) -> StoredImage | None:
    """The layer's data as its file describes them. A result has the description of its source."""
    if FACTS in layer.metadata:
        return decode(layer.metadata[FACTS], _finest(layer))
    return _of_foreign_reader(layer, _finest(layer)).image


def part(layer: Image) -> FilePart | None:
    """Where in a file the layer's data lie, or None if it came from no file."""
    if PART in layer.metadata:
        return FilePart(**layer.metadata[PART])
    return _of_foreign_reader(layer, _finest(layer)).part


def path(layer: Image) -> str | None:
    """The file that the layer, or the source of a result, was read from."""
    opened = layer.source.path
    return str(opened) if opened else layer.metadata.get(FACTS, {}).get("path")
