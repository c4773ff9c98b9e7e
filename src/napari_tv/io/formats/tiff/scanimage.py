"""ScanImage's TIFFs, whose header says how the pages divide into times, slices and channels."""

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tifffile

from napari_tv.core.arrays import Array, Shape
from napari_tv.io.formats import gaps
from napari_tv.io.formats.arrays import PlaneArray
from napari_tv.io.formats.tiff.pixels import Stored
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, positive
from napari_tv.io.units import MICROMETRE, SECOND, Size

_ENTRY = re.compile(r"^(?:state|SI|scanimage\.SI\d?)\.([\w.]+) ?= ?(.*)$", re.MULTILINE)
_KEYS = {
    "channels": ("hChannels.channelSave", "channelsSave"),
    "channel count": ("acq.numberOfChannelsSave",),
    "is stack": ("hStackManager.enable",),
    "slices": (
        "hStackManager.actualNumSlices",
        "hStackManager.numSlices",
        "stackNumSlices",
        "acq.numberOfZSlices",
    ),
    "frames": ("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames"),
    "averaged": ("hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave"),
    "is fast": ("hFastZ.enable", "fastZEnable"),
    "mode": ("hStackManager.stackMode",),
    "volume": ("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume"),
    "has flyback": ("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames"),
    "flyback": ("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames"),
    "frame rate": ("hRoiManager.scanFrameRate", "scanFrameRate", "acq.frameRate"),
    "volume rate": ("hRoiManager.scanVolumeRate",),
    "z step": (
        "hStackManager.actualStackZStepSize",
        "hStackManager.stackZStepSize",
        "stackZStepSize",
        "acq.zStepSize",
    ),
    "z definition": ("hStackManager.stackDefinition",),
    "has regions": ("hRoiManager.mroiEnable",),
    "corners": ("hRoiManager.imagingFovUm",),
}
"""Each setting's names, from the latest version back to version 3."""


def _settings(file: Any) -> dict[str, Any]:
    page = file.pages.first
    texts = dict(_ENTRY.findall(f"{page.description}\n{page.software}".replace("\r", "\n")))
    static = (file.scanimage_metadata or {}).get("FrameData", {})
    settings = {}
    for setting, keys in _KEYS.items():
        values = [
            tifffile.matlabstr2py(texts[key]) if key in texts else static.get(f"SI.{key}")
            for key in keys
        ]
        if stated := [value for value in values if value not in (None, [])]:
            settings[setting] = stated[0]
    return settings


def _count(value: Any) -> int:
    """1 for what is absent or infinite."""
    return max(round(positive(value) or 1), 1)


class _Plan(NamedTuple):
    """The loops inside the outermost one, which repeats for as long as there are pages."""

    outer: str
    lengths: dict[str, int]
    period: int
    seconds: float


def _plan(settings: dict[str, Any]) -> _Plan:
    """``period`` counts frames, with those taken while the focus flies back. ``seconds`` is the
    step along T. Only ScanImage's fast mode repeats whole volumes in time."""
    slices = _count(settings.get("slices")) if settings.get("is stack", True) else 1
    averaged, rate = _count(settings.get("averaged")), positive(settings.get("frame rate"))
    frame_time = averaged / rate if rate else 0.0
    repeats = max(_count(settings.get("frames")) // averaged, 1)
    if slices == 1:
        return _Plan(
            outer="T" if "slices" in settings else "Q", lengths={}, period=1, seconds=frame_time
        )
    if not settings.get("is fast") and settings.get("mode") != "fast":
        lengths = {"Z": slices, "T": repeats}
        return _Plan(
            outer="Q" if repeats > 1 else "T",
            lengths=lengths,
            period=slices * repeats,
            seconds=frame_time if repeats > 1 else 0.0,
        )
    repeats = repeats if "mode" in settings else 1  # Earlier versions ignore it in this mode.
    flyback = round(settings.get("flyback", 0)) if settings.get("has flyback") else 0
    period = max(_count(settings.get("volume")), slices * repeats + flyback)
    volume_rate = positive(settings.get("volume rate"))
    seconds = 1 / volume_rate if volume_rate else period * frame_time
    return _Plan(outer="T", lengths={"Z": slices, "Q": repeats}, period=period, seconds=seconds)


def _lengths(settings: dict[str, Any], shape: Shape) -> dict[str, Size]:
    sizes = {}
    if (
        isinstance(step := settings.get("z step"), int | float)
        and settings.get("z definition") != "arbitrary"
    ):
        sizes["Z"] = Size(abs(step), MICROMETRE)
    if np.shape(settings.get("corners", ())) == (4, 2) and not settings.get("has regions"):
        first, along_x, _, along_y = settings["corners"]
        for letter, corner, length in zip("YX", (along_y, along_x), shape, strict=False):
            sizes[letter] = Size(math.dist(first, corner) / length, MICROMETRE)
    return sizes


@dataclass(frozen=True)
class _Arranged(PlaneArray):
    pages: Any
    numbers: Array

    def plane(self, place: Shape, window: tuple[Any, ...]) -> Array:
        return np.asarray(self.pages[(int(self.numbers[place]), *window)])


def arranged(file: Any, stored: Stored) -> StoredImage:
    """``stored`` has the pages along its first axis. Channels alternate from page to page."""
    settings, (count, *plane) = _settings(file), stored.data.shape
    saved = np.ravel(settings.get("channels", ()))
    channels = len(saved) or _count(settings.get("channel count"))
    plan = _plan(settings)
    rounds = math.ceil(count / (plan.period * channels))
    gaps.check_plan(rounds * plan.period * channels, count)
    numbers = np.arange(rounds * plan.period * channels).reshape(rounds, plan.period, channels)
    frames = math.prod(plan.lengths.values())
    flyback = np.count_nonzero(numbers[:, frames:] < count)
    loops = zip(
        (plan.outer, *plan.lengths, "C"), (rounds, *plan.lengths.values(), channels), strict=True
    )
    kept = {letter: length for letter, length in loops if length > 1}
    numbers = numbers[:, :frames].reshape(tuple(kept.values()))
    present = np.append(np.broadcast_to(stored.present, count), False)[np.minimum(numbers, count)]
    data = _Arranged(
        shape=(*numbers.shape, *plane),
        dtype=stored.data.dtype.newbyteorder("="),
        inner=len(plane),
        pages=stored.data,
        numbers=numbers,
    )
    image = StoredImage(
        data,
        "".join(kept) + "YX",
        _lengths(settings, tuple(plane)) | {"T": Size(plan.seconds, SECOND)},
        channels=[Channel(name=f"Channel {number}") for number in saved],
        remarks=(f"{flyback} pages taken while the focus flew back are left out",)
        if flyback
        else (),
    )
    return gaps.recorded(image, np.asarray(present))
