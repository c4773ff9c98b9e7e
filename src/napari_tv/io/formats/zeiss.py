"""Zeiss CZI, through czifile. Each scene is a series, and a mosaic's tiles are put in place.

czifile's interface changed with the releases that need Python 3.12. Only ``_described`` and
``_pixels`` know of that.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.io import metadata
from napari_tv.io.formats.arrays import FileArray, per_axis
from napari_tv.io.image import StoredImage, pick
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import MICROMETRE, SECOND, Size, micrometres

_SAMPLES = "0"
_ZSTD, _ZSTD_WITH_HEADER = 5, 6


class _Subblock(NamedTuple):
    """A box of pixels: where it starts and how long it is along each dimension."""

    number: int
    scene: int
    tile: int
    start: dict[str, int]
    lengths: dict[str, int]
    dtype: np.dtype


def _described(number: int, entry: Any) -> _Subblock:
    names = [*(entry.dims if hasattr(entry, "dims") else entry.axes)[:-1], _SAMPLES]
    start, lengths = (dict(zip(names, v, strict=True)) for v in (entry.start, entry.shape))
    scene = start.pop("S", getattr(entry, "scene_index", 0))
    lengths.pop("S", None)
    return _Subblock(
        number, scene, entry.mosaic_index or 0, start, lengths, np.dtype(entry.dtype).base
    )


def _unzstd(entry: Any, encoded: bytes) -> Array:
    """The older czifile does not know ZEN's present compression."""
    header = encoded[0] if entry.compression == _ZSTD_WITH_HEADER else 0
    values = np.frombuffer(imagecodecs.zstd_decode(encoded[header:]), np.uint8)
    if header == 3 and encoded[2] & 1:  # All low bytes come first, then all high ones.
        values = np.ascontiguousarray(values.reshape(2, -1).T)
    pixels = values.reshape(-1).view(np.dtype(entry.dtype).base).reshape(entry.stored_shape)
    return pixels[..., ::-1] if pixels.shape[-1] == 3 else pixels


def _pixels(file: Any, number: int) -> Array:
    entry = file.subblock_directory[number]
    if hasattr(entry, "read_segment_data"):
        return np.asarray(entry.read_segment_data(file).data())
    if entry.compression in (_ZSTD, _ZSTD_WITH_HEADER):
        return _unzstd(entry, entry.data_segment().data(raw=True))
    return np.asarray(entry.data_segment().data(resize=False))


@dataclass(frozen=True)
class _Mosaic(FileArray):
    """Subblock ``numbers[k]`` covers ``starts[k]`` up to ``stops[k]``. Later ones lie on top, and
    what none covers is 0."""

    numbers: Array
    starts: Array
    stops: Array

    def __getitem__(self, index: Any) -> Array:
        parts = per_axis(index, self.ndim)
        wanted = [np.arange(n)[part] for n, part in zip(self.shape, parts, strict=True)]
        shape = [len(along) for along in wanted if along.ndim]
        if 0 in shape:
            return np.zeros(shape, self.dtype)
        low, high = np.array([(along.min(), along.max() + 1) for along in wanted]).T
        box = np.zeros(high - low, self.dtype)
        with czifile.CziFile(str(self.path)) as file:
            for k in np.flatnonzero(((self.starts < high) & (self.stops > low)).all(axis=1)):
                start, stop = self.starts[k], self.stops[k]
                first, last = np.maximum(start, low), np.minimum(stop, high)
                pixels = _pixels(file, int(self.numbers[k])).reshape(stop - start)
                box[*map(slice, first - low, last - low)] = pixels[
                    *map(slice, first - start, last - start)
                ]
        steps = [slice(None, None, part.step) if isinstance(part, slice) else 0 for part in parts]
        return box[*steps]


def _mosaic(path: Path, blocks: Sequence[_Subblock]) -> tuple[_Mosaic, list[str], dict[str, int]]:
    """The array, its dimensions, and where it starts along each."""
    names = list(blocks[0].start)
    starts = np.array([[block.start[name] for name in names] for block in blocks])
    stops = starts + [[block.lengths[name] for name in names] for block in blocks]
    if len({block.lengths[_SAMPLES] for block in blocks}) > 1:
        raise ValueError("it mixes grey and colour channels in one scene")
    corner = starts.min(axis=0)
    lengths = stops.max(axis=0) - corner
    kept = [k for k, name in enumerate(names) if lengths[k] > 1 or name in "YX"]
    shape: Shape = tuple(lengths[kept].tolist())
    dtype = np.result_type(*{block.dtype for block in blocks})
    numbers = np.array([block.number for block in blocks])
    array = _Mosaic(
        path, shape, dtype, numbers, (starts - corner)[:, kept], (stops - corner)[:, kept]
    )
    return array, [names[k] for k in kept], dict(zip(names, corner.tolist(), strict=True))


def _sizes(xml: ElementTree.Element) -> dict[str, Size]:
    sizes = {
        distance.get("Id", ""): micrometres(step)
        for distance in xml.iterfind(".//Scaling/Items/Distance")
        if (step := positive(distance.findtext("Value")))
    }
    if step := positive(xml.findtext(".//Dimensions/T/Positions/Interval/Increment")):
        sizes["T"] = Size(step, SECOND)
    return sizes


def _channels(xml: ElementTree.Element, dtype: np.dtype) -> list[Channel]:
    looks = xml.findall(".//DisplaySetting/Channels/Channel")
    top = np.iinfo(dtype).max if dtype.kind == "u" else 0
    channels = []
    for k, own in enumerate(xml.iterfind(".//Information/Image/Dimensions/Channels/Channel")):
        look = looks[k] if k < len(looks) else own
        low, high = (top * (positive(look.findtext(end)) or 0) for end in ("Low", "High"))
        channels.append(
            Channel(
                name=own.get("Name"),
                colour=metadata.hex_colour(look.findtext("Color")),
                limits=metadata.limits(low, high),
                emission=positive(own.findtext("EmissionWavelength")),
                excitation=positive(own.findtext("ExcitationWavelength")),
                pinhole_airy=positive(own.findtext("PinholeSizeAiry")),
            )
        )
    return channels


def _microscope(xml: ElementTree.Element) -> Microscope:
    objective = ".//Information/Instrument/Objectives/Objective/"
    return Microscope(
        kind=metadata.kind_in(xml.findtext(".//Dimensions/Channels/Channel/AcquisitionMode")),
        na=positive(xml.findtext(objective + "LensNA")),
        immersion=metadata.immersion_in(xml.findtext(objective + "Immersion")),
        refractive_index=positive(xml.findtext(".//ObjectiveSettings/RefractiveIndex")),
        magnification=positive(xml.findtext(objective + "NominalMagnification")),
    )


def _letter(name: str) -> str:
    return {_SAMPLES: "S"}.get(name, name if name in "TCZYX" else "Q")


def read(path: Path, series: int) -> StoredImage:
    scenes = defaultdict(list)
    with (
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        czifile.CziFile(str(path)) as file,
    ):
        entries = list(enumerate(file.subblock_directory))
        xml = ElementTree.fromstring(file.metadata() or "<ImageDocument/>")
    for number, entry in entries:
        if entry.stored_shape == entry.shape:  # The others are a pyramid's.
            block = _described(number, entry)
            scenes[block.scene].append(block)
    blocks = sorted(scenes[pick(sorted(scenes), series)], key=lambda block: block.tile)
    array, names, corner = _mosaic(path, blocks)
    axes, sizes = "".join(map(_letter, names)), _sizes(xml)
    return StoredImage(
        array.or_loaded(),
        axes,
        sizes,
        origin={a: Size(corner[a] * sizes[a].step, MICROMETRE) for a in "YX" if a in sizes},
        channels=[] if "S" in axes else _channels(xml, array.dtype),
        microscope=_microscope(xml),
        series=[f"scene {k}" for k in range(len(scenes))],
    )
