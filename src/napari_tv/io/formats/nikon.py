"""Nikon ND2, through the nd2 package. Each stage position is a series."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import nd2
import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.io import metadata
from napari_tv.io.catalogue import DEFLATE, Catalogue, Refusal, check_claim
from napari_tv.io.formats import gaps
from napari_tv.io.formats.arrays import PlaneArray
from napari_tv.io.formats.handles import Handle
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope, common, positive
from napari_tv.io.units import MICROMETRE, Size, time_step

_IN_A_FRAME = "CYXS"
_POSITION = "P"
_COLOUR_COMPONENTS = 4
"""Red, green, blue and alpha. A grey image made from a colour one may still state them."""
_MOST_UNRECORDED = 100_000
"""Frames. Chosen: to give any frame's stage position, nd2 builds a table of all planned frames. If
more than these were never recorded, the origin is not worth that table's memory."""


@dataclass(frozen=True)
class _Frames(PlaneArray):
    """``numbers`` has each frame's number in the file."""

    handle: Handle
    numbers: Array
    is_bgr: bool

    def plane(self, place: Shape, window: tuple[Any, ...]) -> Array:
        with self.handle.use() as file:
            # A frame is a view of the file's memory map, which must be let go before it closes.
            frame = file.read_frame(self.numbers[place]).reshape(self.shape[len(place) :])
            return np.array((frame[..., ::-1] if self.is_bgr else frame)[window])


class _Recording(NamedTuple):
    """``numbers`` is the grid of the planned frames, along the ``loops``. ``present`` and the
    ``stamps`` in milliseconds go by a frame's number."""

    loops: str
    numbers: Array
    present: Array
    stamps: Array
    remarks: tuple[str, ...]


def _stored_frames(file: Any, file_size: int) -> list[int]:
    """The numbers of the frames that are there. nd2 returns any other as zeros, and only its
    private reader tells them apart."""
    described, offsets = file.attributes, file._rdr._frame_offsets
    row = described.widthPx * described.componentCount * file.dtype.itemsize
    length = described.heightPx * max(row, described.widthBytes)
    if described.compressionType == "lossless":
        check_claim(length * len(offsets), file_size, DEFLATE)
        return list(offsets)
    check_claim(length * max(len(offsets), 1), file_size)
    return [number for number, offset in offsets.items() if offset + length <= file_size]


def _check_components(file: Any) -> None:
    """nd2 builds lists as long as each channel's stated number of components. Only its private
    reader gives that number beforehand."""
    planes = file._rdr._cached_raw_metadata().get("sPicturePlanes", {})
    channels = planes.get("sPlaneNew") or planes.get("sPlane", {})
    claimed = max((channel.get("uiCompCount", 1) for channel in channels.values()), default=1)
    if claimed > max(stored := file.attributes.componentCount, _COLOUR_COMPONENTS):
        raise Refusal(
            f"its header claims {claimed} components in one channel, but a pixel holds {stored}: "
            "it is damaged"
        )


def _recording(file: Any, file_size: int) -> _Recording:
    loops = {a: n for a, n in file.sizes.items() if a not in _IN_A_FRAME}
    planned = math.prod(loops.values())
    # nd2 counts a legacy file's frames itself. Without its private reader, all frames are trusted.
    if file.is_legacy or not hasattr(file, "_rdr"):
        stored, times = list(range(planned)), []
    else:
        stored = _stored_frames(file, file_size)
        _check_components(file)
        if not loops and len(stored) > 1:  # Frames that were taken by hand belong to no loop.
            loops, planned = {"Q": max(stored) + 1}, max(stored) + 1
        gaps.check_plan(planned, len(stored))
        times = file._rdr._cached_frame_times()[:planned]
    present, stamps = np.zeros(planned, bool), np.full(planned, np.nan)
    present[[number for number in stored if number < planned]] = True
    stamps[: len(times)] = times
    extra = len(stored) - present.sum()
    return _Recording(
        loops="".join(loops),
        numbers=np.arange(planned).reshape(tuple(loops.values())),
        present=present,
        stamps=stamps,
        remarks=(f"{extra} frames beyond those of its experiment are left out",) if extra else (),
    )


def _sizes(file: Any, channels: list[Any], stamps: Array) -> dict[str, Size]:
    sizes = {}
    if channels:
        volume = channels[0].volume
        steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        sizes = {a: Size(step, MICROMETRE) for a, step, is_known in steps if is_known}
    planned = common(
        period.periodMs or period.periodDiff.avg
        for loop in file.experiment
        for period in getattr(loop.parameters, "periods", [loop.parameters])
        if hasattr(period, "periodMs")
    )
    return sizes | {"T": Size(time_step(stamps, planned), "millisecond")}


def _channel(described: Any) -> Channel:
    own, flags = described.channel, described.microscope.modalityFlags
    return Channel(
        name=own.name or None,
        colour=(own.color.r, own.color.g, own.color.b),
        emission=positive(own.emissionLambdaNm),
        excitation=positive(own.excitationLambdaNm),
        pinhole_micrometres=positive(described.microscope.pinholeDiameterUm),
        kind="widefield" if set(flags) == {"fluorescence", "camera"} else metadata.kind_in(flags),
    )


def _microscope(channels: list[Any]) -> Microscope:
    def shared(name: str) -> Any:
        return common(getattr(channel.microscope, name) for channel in channels)

    return Microscope(
        na=positive(shared("objectiveNumericalAperture")),
        immersion=metadata.immersion_in(shared("objectiveName")),
        refractive_index=positive(shared("immersionRefractiveIndex")),
        magnification=positive(shared("objectiveMagnification")),
    )


def _origin(file: Any, recording: _Recording, frame: int) -> dict[str, Size]:
    if np.count_nonzero(~recording.present) > _MOST_UNRECORDED:
        return {}
    try:
        stage = file.frame_metadata(frame).channels[0].position.stagePositionUm
    except IndexError:  # The frame has no time stamp, which nd2 looks up first.
        return {}
    return {a: Size(place, MICROMETRE) for a, place in zip("XYZ", stage, strict=True)}


def _read(handle: Handle, recording: _Recording, position: int) -> StoredImage:
    loops = recording.loops.replace(_POSITION, "")
    own = tuple(position if a == _POSITION else slice(None) for a in recording.loops)
    numbers = recording.numbers[(*own, ...)]
    # Each time point's first frame.
    firsts = np.atleast_1d(numbers[tuple(slice(None) if a == "T" else 0 for a in loops)])
    stamps = recording.stamps[firsts[recording.present[firsts]]]
    with handle.use() as file:
        frame = {a: n for a, n in file.sizes.items() if a in _IN_A_FRAME}
        channels = [] if file.is_legacy else list(file.metadata.channels or ())
        data = _Frames(
            shape=(*numbers.shape, *frame.values()),
            dtype=file.dtype,
            inner=len(frame),
            handle=handle,
            numbers=numbers,
            is_bgr="S" in frame and not file.is_legacy,  # A legacy file's JPEG 2000 gives RGB.
        )
        image = StoredImage(
            data,
            "".join(a if a in "TZ" else "Q" for a in loops) + "".join(frame),
            _sizes(file, channels, stamps),
            origin=_origin(file, recording, int(firsts[0])) if channels else {},
            channels=[] if file.is_rgb else list(map(_channel, channels)),
            microscope=_microscope(channels),
            remarks=recording.remarks,
        )
    return gaps.recorded(image, np.asarray(recording.present[numbers]))


def _opened(stream: Any) -> Any:
    return nd2.ND2File(stream)


def catalogue(path: Path) -> Catalogue:
    handle = Handle(path, _opened)
    with handle.use() as file:
        recording = _recording(file, path.stat().st_size)
        names = [f"position {k}" for k in range(file.sizes.get(_POSITION, 1))]
    return Catalogue(names=names, read=partial(_read, handle, recording), close=handle.close)
