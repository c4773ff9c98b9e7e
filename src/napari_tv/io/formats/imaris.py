"""Imaris 5.5 files, which are HDF5, through h5py."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.io import metadata
from napari_tv.io.formats.arrays import FileArray, per_axis
from napari_tv.io.image import StoredImage, pick
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import MICROMETRE, SECOND, Size, unit_named

_AXES = "TCZYX"


@dataclass(frozen=True)
class _Level(FileArray):
    """``lengths`` are along all of ``_AXES``, of which ``shape`` keeps the ``axes``. The stored
    volumes are longer: they are filled up to whole chunks."""

    group: str
    lengths: Shape
    axes: str

    def __getitem__(self, index: Any) -> Array:
        given = dict(zip(self.axes, per_axis(index, self.ndim), strict=True))
        times, channels, *space = (
            range(n)[given.get(a, 0)] for a, n in zip(_AXES, self.lengths, strict=True)
        )
        window = tuple(slice(r.start, r.stop, r.step) if isinstance(r, range) else r for r in space)
        with h5py.File(self.path, "r") as file:
            volumes = [
                file[f"{self.group}/TimePoint {t}/Channel {c}/Data"][window]
                for t in np.atleast_1d(times)
                for c in np.atleast_1d(channels)
            ]
        shape = np.broadcast_to(0, self.shape)[tuple(given.values())].shape
        return np.array(volumes, self.dtype).reshape(shape)


def _texts(file: Any, group: str) -> dict[str, str]:
    """Imaris stores each attribute as an array of single characters."""
    attributes = file[group].attrs if group in file else {}
    return {
        key: value
        if isinstance(value, str)
        else np.asarray(value).tobytes().decode("latin-1").strip("\0")
        for key, value in attributes.items()
    }


def _number(text: str) -> float | None:
    """Some writers add a unit."""
    found = re.match(r"[\d.]+", text)
    return positive(found and found[0])


def _level(path: Path, file: Any, group: str) -> _Level:
    first = f"{group}/TimePoint 0/Channel 0"
    stored, stated = file[first]["Data"], _texts(file, first)
    space = [int(stated.get(f"ImageSize{a}", n)) for a, n in zip("ZYX", stored.shape, strict=True)]
    lengths = (len(file[group]), len(file[f"{group}/TimePoint 0"]), *space)
    kept = {a: n for a, n in zip(_AXES, lengths, strict=True) if n > 1 or a in "YX"}
    return _Level(path, tuple(kept.values()), stored.dtype, group, lengths, "".join(kept))


def _channel(own: dict[str, str]) -> Channel:
    colour = tuple(round(255 * float(part)) for part in own.get("Color", "").split())
    ends = own.get("ColorRange", "").split()
    return Channel(
        name=own.get("Name") or None,
        colour=colour or None,
        limits=metadata.limits(*ends) if len(ends) == 2 else None,
        emission=_number(own.get("LSMEmissionWavelength", "")),
        excitation=_number(own.get("LSMExcitationWavelength", "")),
    )


def _time_step(stamps: dict[str, str], count: int) -> float:
    try:
        first, last = (datetime.fromisoformat(stamps[f"TimePoint{k}"]) for k in (1, count))
    except (KeyError, ValueError):
        return 0.0
    return (last - first).total_seconds() / max(count - 1, 1)


def read(path: Path, series: int) -> StoredImage:
    with h5py.File(path, "r") as file:
        names = sorted(
            (n for n in file if re.fullmatch(r"DataSet\d*", n)), key=lambda n: (len(n), n)
        )
        name = pick(names, series)
        info = name.replace("DataSet", "DataSetInfo")
        finest, *coarser = (
            _level(path, file, f"{name}/ResolutionLevel {k}") for k in range(len(file[name]))
        )
        times, channels, *space = finest.lengths
        image = _texts(file, f"{info}/Image")
        unit = unit_named(image.get("Unit", MICROMETRE))
        sizes = {"T": Size(_time_step(_texts(file, f"{info}/TimeInfo"), times), SECOND)}
        origin = {}
        for k, (letter, length) in enumerate(zip("XYZ", space[::-1], strict=True)):
            low, high = (float(image.get(f"Ext{end}{k}", 0)) for end in ("Min", "Max"))
            sizes[letter] = Size(abs(high - low) / length, unit)
            origin[letter] = Size(
                low + sizes[letter].step / 2, unit
            )  # Extents are the outer edges.
        return StoredImage(
            finest.or_loaded(),
            finest.axes,
            sizes,
            levels=[level for level in coarser if level.axes == finest.axes],
            origin=origin,
            channels=[_channel(_texts(file, f"{info}/Channel {k}")) for k in range(channels)],
            microscope=Microscope(
                kind=metadata.kind_in(image.get("MicroscopeMode")),
                na=positive(image.get("NumericalAperture")),
                magnification=_number(image.get("LensPower", "")),
            ),
            series=names,
        )
