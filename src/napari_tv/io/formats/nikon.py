"""Nikon ND2, through the nd2 package. Each stage position is a series."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_tv.core.arrays import Shape
from napari_tv.io import metadata
from napari_tv.io.formats.arrays import PlaneArray, PlaneReader
from napari_tv.io.image import StoredImage, pick
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import MICROMETRE, Size

_IN_A_FRAME = "CYXS"
_POSITION = "P"


@dataclass(frozen=True)
class _Frames(PlaneArray):
    """A frame's number is ``first`` plus its index times the ``strides``."""

    first: int
    strides: Shape

    @contextmanager
    def opened(self) -> Iterator[PlaneReader]:
        with nd2.ND2File(self.path) as file:
            # A frame is a view of the file's memory map, which must be let go before it closes.
            yield lambda index: np.array(
                file.read_frame(self.first + int(np.dot(index, self.strides)))
            )


def _frames(path: Path, file: Any, position: int) -> _Frames:
    loops = {a: n for a, n in file.sizes.items() if a not in _IN_A_FRAME}
    strides = {a: int(np.prod(list(loops.values())[k + 1 :])) for k, a in enumerate(loops)}
    first = position * strides.pop(_POSITION, 0)
    shape = tuple(n for a, n in file.sizes.items() if a != _POSITION)
    return _Frames(path, shape, file.dtype, len(shape) - len(strides), first, (*strides.values(),))


def _sizes(file: Any, channels: list[Any]) -> dict[str, Size]:
    sizes = {}
    if channels:
        volume = channels[0].volume
        steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        sizes = {a: Size(step, MICROMETRE) for a, step, is_known in steps if is_known}
    for loop in file.experiment:
        periods = getattr(loop.parameters, "periods", [loop.parameters])
        intervals = {p.periodMs or p.periodDiff.avg for p in periods if hasattr(p, "periodMs")}
        if len(intervals) == 1:
            sizes["T"] = Size(intervals.pop(), "millisecond")
    return sizes


def _channel(described: Any) -> Channel:
    own = described.channel
    return Channel(
        name=own.name or None,
        colour=(own.color.r, own.color.g, own.color.b),
        emission=positive(own.emissionLambdaNm),
        excitation=positive(own.excitationLambdaNm),
        pinhole_micrometres=positive(described.microscope.pinholeDiameterUm),
    )


def _microscope(own: Any) -> Microscope:
    flags = own.modalityFlags
    return Microscope(
        kind=metadata.kind_in(flags)
        or ("widefield" if {"fluorescence", "camera"} == set(flags) else None),
        na=positive(own.objectiveNumericalAperture),
        immersion=metadata.immersion_in(own.objectiveName),
        refractive_index=positive(own.immersionRefractiveIndex),
        magnification=positive(own.objectiveMagnification),
    )


def _origin(file: Any, frame: int) -> dict[str, Size]:
    stage = file.frame_metadata(frame).channels[0].position.stagePositionUm
    return {a: Size(place, MICROMETRE) for a, place in zip("XYZ", stage, strict=True)}


def read(path: Path, series: int) -> StoredImage:
    with nd2.ND2File(path) as file:
        names = [f"position {k}" for k in range(file.sizes.get(_POSITION, 1))]
        pick(names, series)
        frames = _frames(path, file, series)
        channels = [] if file.is_legacy else list(file.metadata.channels or ())
        return StoredImage(
            frames.or_loaded(),
            "".join(a if a in "TZ" + _IN_A_FRAME else "Q" for a in file.sizes if a != _POSITION),
            _sizes(file, channels),
            origin=_origin(file, frames.first) if channels else {},
            channels=[] if file.is_rgb else list(map(_channel, channels)),
            microscope=_microscope(channels[0].microscope) if channels else Microscope(),
            series=names,
        )
