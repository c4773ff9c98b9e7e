"""What a layer's file says of it, whichever reader opened it.

Our own reader puts that into the layer's metadata as plain data, where results inherit it and
writers find it. For a layer from another reader we read the file's header ourselves, and match the
layer's array with the file's by its shape and by a few of its pixels.

Among the axes' letters, C counts channels, S the colour samples of a pixel, and Q is an axis of
unknown meaning. A *series* is one of the images in a file, such as a stage position.
"""

import warnings
from dataclasses import replace
from pathlib import Path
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
_SMALL_PATCH, _LARGE_PATCH = 64, 2048
"""Chosen: the sides, in pixels, of the patches that tell one channel or series from another. The
large one is read only where the small one fits several, as it does if it is blank."""
_MOST_SAMPLES = 4
"""An axis up to this long may hold the colours of a pixel, and so is not taken for Y or X."""


class _Match(NamedTuple):
    """What the file says of a layer from another reader, for as long as that has these ``data``."""

    data: Any
    image: StoredImage | None
    part: FilePart | None


class _Candidate(NamedTuple):
    """A part of a file that has the shape of a layer's data, apart from axes of length 1.

    ``image`` is the file's series number ``series``. ``channel`` is an axis of it and an index
    along that, or is empty for the whole image. ``axes`` are the letters for the layer's data.
    """

    image: StoredImage
    series: int
    channel: tuple[int, ...]
    axes: str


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
    # ``metadata.filled`` sets the fields of an empty record from their encoded values.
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


def _middle(data: Any, side: int, channel: tuple[int, ...] = ()) -> Any:
    """A patch of at most this ``side`` from the centre of the middle plane. ``channel`` is an axis
    and an index to take along it."""
    index: list[Any] = [n // 2 for n in data.shape]
    long_axes = [axis for axis, n in enumerate(data.shape) if n > _MOST_SAMPLES]
    if channel:
        channel_axis, index_along_it = channel
        index[channel_axis] = index_along_it
        long_axes = [axis for axis in long_axes if axis != channel_axis]
    for axis in long_axes[-2:]:
        start = max(index[axis] - side // 2, 0)
        index[axis] = slice(start, start + side)
    return np.asarray(data[tuple(index)])


def _candidates(image: StoredImage, series: int, data: Any) -> list[_Candidate]:
    """The whole image if it has the shape of a layer's data, or else each channel or colour sample
    that has."""
    shape, shown = tuple(image.data.shape), tuple(data.shape)
    if axes := _aligned_axes(image.axes, shape, shown):
        return [_Candidate(image=image, series=series, channel=(), axes=axes)]
    found = []
    for k in (image.axes.index(letter) for letter in "CS" if letter in image.axes):
        others = image.axes[:k] + image.axes[k + 1 :]
        if axes := _aligned_axes(others, shape[:k] + shape[k + 1 :], shown):
            found += [
                _Candidate(image=image, series=series, channel=(k, index), axes=axes)
                for index in range(shape[k])
            ]
    return found


def _with_equal_pixels(candidates: list[_Candidate], data: Any) -> list[_Candidate]:
    """Those of the candidates whose pixels equal a layer's data, as far as they are compared."""
    for side in (_SMALL_PATCH, _LARGE_PATCH):
        patch = _middle(data, side)
        candidates = [
            each
            for each in candidates
            if np.array_equal(_middle(each.image.data, side, each.channel), patch, equal_nan=True)
        ]
        if len(candidates) < 2:
            break
    return candidates


def _described(candidate: _Candidate, data: Any) -> StoredImage:
    """A layer's data, with all that the file says of this candidate."""
    image, channels = candidate.image, candidate.image.channels
    if candidate.channel:
        axis, index = candidate.channel
        if image.axes[axis] == "C":
            channels = channels[index : index + 1]
    return replace(image, data=data, axes=candidate.axes, channels=channels, levels=())


def _file_part(candidate: _Candidate, path: str, data: Any) -> FilePart:
    """Where a script finds the candidate. A file with only one image needs no series number."""
    image, shape = candidate.image, list(candidate.image.data.shape)
    if candidate.channel:
        del shape[candidate.channel[0]]
    return FilePart(
        path=path,
        series=candidate.series if len(image.series) > 1 else None,
        channel=candidate.channel,
        shape=() if shape == list(data.shape) else tuple(data.shape),
    )


def _as_one_series(
    file: files.ImageFile, first: StoredImage, data: Any
) -> tuple[StoredImage, FilePart | None] | None:
    """Describe a layer's data if they are one series of the file, or one channel of a series.

    They must have the shape of the ``first`` series or of its channels. If their pixels do not tell
    which series or channel they are, they get no ``FilePart``, and only the description that does
    not depend on that.
    """
    if not (candidates := _candidates(first, 0, data)):
        return None
    equal = _with_equal_pixels(candidates, data)
    is_blank = len(np.unique(_middle(data, _SMALL_PATCH))) == 1
    if is_blank or not equal:
        for series in range(1, len(file.names)):
            candidates += _candidates(file.read(series), series, data)
        equal = _with_equal_pixels(candidates, data)
    if len(equal) == 1:
        return _described(equal[0], data), _file_part(equal[0], str(file.path), data)
    likeliest = (equal or candidates)[0]
    if likeliest.channel and not equal:
        return None
    image = _described(likeliest, data)
    origin = image.origin if len(file.names) == 1 else {}
    return replace(image, origin=origin, channels=() if likeliest.channel else image.channels), None


def _as_all_series(image: StoredImage, data: Any) -> StoredImage:
    """Describe a layer in which a reader has put all the file's positions along one more axis.

    That axis is Q. It is found by comparing pixels with those of the first position. Where that
    fails, each axis gets the letter of the file's only axis of its length, or else Q. No axis is
    guessed to be Z, which would mix the positions.
    """
    shape = tuple(data.shape)
    for axis in (k for k, n in enumerate(shape[:-2]) if n == len(image.series)):
        first = sliceable(data)[(slice(None),) * axis + (0,)]
        if equal := _with_equal_pixels(_candidates(image, 0, first), first):
            described = _described(equal[0], first)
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
        # Under ``header_only`` even a small file's pixels are read only where they are compared.
        with (
            header_only(),
            warnings.catch_warnings(action="ignore"),
            files.ImageFile(Path(path)) as file,
        ):
            first = file.read(0)
            if match := _as_one_series(file, first, data):
                return match
            if len(file.names) > 1:
                return _as_all_series(first, data), foreign
            return _as_sideways_picture(first, data), foreign
    except (ImportError, OSError, RuntimeError, ValueError):  # Codecs raise a RuntimeError.
        return None, foreign


def _of_foreign_reader(layer: Image, data: Any) -> _Match:
    """The result of ``_read``, which is kept until the layer gets other data."""
    if layer not in _matches or _matches[layer].data is not data:
        image, place = _read(layer, data)
        _matches[layer] = _Match(data=data, image=image, part=place)
    return _matches[layer]


def _finest(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def stored(layer: Image) -> StoredImage | None:
    """The layer's data as its file describes them. A result has the description of its source."""
    if FACTS in layer.metadata:
        return decode(layer.metadata[FACTS], _finest(layer))
    return _of_foreign_reader(layer, _finest(layer)).image


def part(layer: Image) -> FilePart | None:
    """Where in a file the layer's data lie, or None if they were not found in one."""
    if PART in layer.metadata:
        return FilePart(**layer.metadata[PART])
    return _of_foreign_reader(layer, _finest(layer)).part


def path(layer: Image) -> str | None:
    """The file that the layer, or the source of a result, was read from."""
    opened = layer.source.path
    return str(opened) if opened else layer.metadata.get(FACTS, {}).get("path")
