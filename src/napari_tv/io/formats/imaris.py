"""Imaris 5.5 files, which are HDF5, through h5py."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.io import metadata
from napari_tv.io.catalogue import Catalogue, check_claim
from napari_tv.io.formats import gaps, hdf5_datasets
from napari_tv.io.formats.arrays import FileArray, as_window, selected
from napari_tv.io.formats.handles import Handle
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import MICROMETRE, SECOND, Size, time_step, unit_named

_AXES = "TCZYX"


@dataclass(frozen=True)
class _Level(FileArray):
    """``lengths`` are along all of ``_AXES``, of which ``shape`` keeps the ``axes``. The stored
    volumes are longer: they are filled up to whole chunks."""

    handle: Handle
    group: str
    lengths: Shape
    axes: str

    def __getitem__(self, index: Any) -> Array:
        given = dict(zip(self.axes, selected(index, self.shape), strict=True))
        times, channels, *space = (given.get(a, 0) for a in _AXES)
        with self.handle.use() as file:
            volumes = [
                hdf5_datasets.read(file[_volume(self.group, t, c)], as_window(space))
                for t in np.atleast_1d(times)
                for c in np.atleast_1d(channels)
            ]
        shape = [len(along) for along in given.values() if isinstance(along, range)]
        return np.array(volumes, self.dtype).reshape(shape)


def _volume(group: str, time: int, channel: int) -> str:
    return f"{group}/TimePoint {time}/Channel {channel}/Data"


def _text(value: Any) -> str:
    """Imaris stores an array of single bytes: in UTF-8, or in Latin-1 if it is an old version."""
    if isinstance(value, str):
        return value
    stored = np.asarray(value)
    if stored.dtype.kind != "S":
        return ("" if stored.dtype.kind in "OU" else " ").join(map(str, stored.ravel()))
    content = stored.tobytes().strip(b"\0")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _texts(file: Any, group: str) -> dict[str, str]:
    attributes = file[group].attrs if group in file else {}
    return {key: _text(value) for key, value in attributes.items()}


def _number(text: str) -> float | None:
    """Some writers add a unit."""
    found = re.match(r"[\d.]+", text)
    return positive(found and found[0])


def _count(group: Any, word: str) -> int:
    """Of the members that are called by this word and a number, up to the last."""
    numbers = [int(found[1]) for name in group if (found := re.fullmatch(rf"{word} (\d+)", name))]
    return max(numbers) + 1


def _level(handle: Handle, file: Any, group: str) -> _Level:
    stored, stated = file[_volume(group, 0, 0)], _texts(file, f"{group}/TimePoint 0/Channel 0")
    space = [int(stated.get(f"ImageSize{a}", n)) for a, n in zip("ZYX", stored.shape, strict=True)]
    for length, held in zip(space, stored.shape, strict=True):
        check_claim(stored.nbytes / held * length, stored.nbytes)
    counts = _count(file[group], "TimePoint"), _count(file[f"{group}/TimePoint 0"], "Channel")
    gaps.check_plan(math.prod(counts), len(file[group]) * counts[1])
    lengths = (*counts, *space)
    kept = {a: n for a, n in zip(_AXES, lengths, strict=True) if n > 1 or a in "YX"}
    return _Level(
        shape=tuple(kept.values()),
        dtype=stored.dtype,
        handle=handle,
        group=group,
        lengths=lengths,
        axes="".join(kept),
    )


def _written(file: Any, level: _Level) -> Array:
    """Which planes were stored, along those of T, C and Z that the level has."""
    times, channels, depth = level.lengths[:3]
    volumes = {
        place: hdf5_datasets.written(file[name], 1)[:depth]
        for place in np.ndindex(times, channels)
        if (name := _volume(level.group, *place)) in file
    }
    gaps.check_plan(times * channels * depth, sum(int(own.sum()) for own in volumes.values()))
    present = np.zeros((times, channels, depth), bool)
    for place, planes in volumes.items():
        present[place][: len(planes)] = planes
    return present.reshape(level.shape[:-2])


def _channel(own: dict[str, str]) -> Channel:
    colour = tuple(round(255 * float(part)) for part in own.get("Color", "").split())
    ends = own.get("ColorRange", "").split()
    return Channel(
        name=own.get("Name") or None,
        colour=colour or None,
        limits=metadata.limits(*ends) if len(ends) == 2 else None,
        emission=_number(own.get("LSMEmissionWavelength", "")),
        excitation=_number(own.get("LSMExcitationWavelength", "")),
        kind=metadata.kind_in(own.get("MicroscopeMode")),
    )


def _time_step(stamps: dict[str, str], count: int) -> float:
    try:
        times = [datetime.fromisoformat(stamps[f"TimePoint{k + 1}"]) for k in range(count)]
    except (KeyError, ValueError):
        return 0.0
    return time_step([(time - times[0]).total_seconds() for time in times])


def _read(handle: Handle, name: str) -> StoredImage:
    info = name.replace("DataSet", "DataSetInfo")
    with handle.use() as file:
        finest, *coarser = (
            _level(handle, file, f"{name}/ResolutionLevel {k}")
            for k in range(_count(file[name], "ResolutionLevel"))
        )
        present = _written(file, finest)
        times, channels, *space = finest.lengths
        stated = _texts(file, f"{info}/Image")
        unit = unit_named(stated.get("Unit", MICROMETRE))
        sizes = {"T": Size(_time_step(_texts(file, f"{info}/TimeInfo"), times), SECOND)}
        origin = {}
        for k, (letter, length) in enumerate(zip("XYZ", space[::-1], strict=True)):
            # The extents are the outer edges, and the origin is the first voxel's centre.
            low, high = (float(stated.get(f"Ext{end}{k}", 0)) for end in ("Min", "Max"))
            sizes[letter] = Size(abs(high - low) / length, unit)
            origin[letter] = Size(low + sizes[letter].step / 2, unit)
        image = StoredImage(
            finest,
            finest.axes,
            sizes,
            levels=[level for level in coarser if level.axes == finest.axes],
            origin=origin,
            channels=[_channel(_texts(file, f"{info}/Channel {k}")) for k in range(channels)],
            microscope=Microscope(
                kind=metadata.kind_in(stated.get("MicroscopeMode")),
                na=positive(stated.get("NumericalAperture")),
                magnification=_number(stated.get("LensPower", "")),
            ),
        )
    return gaps.recorded(image, present)


def catalogue(path: Path) -> Catalogue:
    handle = Handle(path, hdf5_datasets.opened)
    with handle.use() as file:
        names = [name for name in file if re.fullmatch(r"DataSet\d*", name)]
    names.sort(key=lambda name: (len(name), name))
    return Catalogue(names=names, read=lambda k: _read(handle, names[k]), close=handle.close)
