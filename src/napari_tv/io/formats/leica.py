"""Leica LIF, through liffile. Each image in it is a series, and so is each tile of a mosaic."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np
from PIL import ImageColor

from napari_tv.core.arrays import Array, Shape
from napari_tv.io import metadata
from napari_tv.io.catalogue import Catalogue, Refusal, check_claim
from napari_tv.io.formats import gaps
from napari_tv.io.formats.arrays import PlaneArray
from napari_tv.io.formats.handles import Handle
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope, common, positive
from napari_tv.io.units import SECOND, Size, micrometres, time_step

_TILE = "M"
_EMISSION = "λ"


@dataclass(frozen=True)
class _Frames(PlaneArray):
    """The frames of image ``number``, along its dimensions ``outer``, at the indices ``fixed``."""

    handle: Handle
    number: int
    outer: tuple[str, ...]
    fixed: dict[str, int]
    tile_in_frame: tuple[Any, ...]

    def plane(self, place: Shape, window: tuple[Any, ...]) -> Array:
        with self.handle.use() as file:
            indices = dict(zip(self.outer, place, strict=True)) | self.fixed
            return np.asarray(file.images[self.number].frame(**indices)[self.tile_in_frame][window])


def _letter(name: str) -> str:
    if name in ("T", "C", "Z", "Y", "X", "S"):
        return name
    return "E" if name == _EMISSION else "Q"


def _stamped_step(image: Any, outer: dict[str, int]) -> float:
    """Seconds between time points, where each frame has a stamp."""
    stamps = image.timestamps
    if "T" not in outer or stamps is None or len(stamps) != math.prod(outer.values()):
        return 0.0
    firsts = stamps.reshape(*outer.values())[tuple(slice(None) if a == "T" else 0 for a in outer)]
    return time_step((firsts - firsts[0]) / np.timedelta64(1, "s"))


def _calibration(
    image: Any, outer: dict[str, int], tile: int
) -> tuple[dict[str, Size], dict[str, Size]]:
    """The sizes and the origin. liffile gives metres and seconds."""
    sizes, origin = {}, {}
    for name, places in image.coords.items():
        if name in ("T", "Z", "Y", "X") and len(places) > 1:
            step = abs(float(places[1] - places[0]))
            sizes[name] = Size(step, SECOND) if name == "T" else micrometres(step)
            origin[name] = micrometres(round(float(places[0]), 12))
    if "T" not in sizes:
        sizes["T"] = Size(_stamped_step(image, outer), SECOND)
    if _TILE in image.sizes and (scan := image.tilescan) is not None and tile < len(scan.tiles):
        origin |= {a: micrometres(float(scan.tiles[tile][f"pos_{a.lower()}"])) for a in "YX"}
    return sizes, origin


def _detected(setting: Element) -> list[Channel]:
    """A channel for each detector that one step of a confocal sequence uses."""
    bands = {
        band.get("Channel"): metadata.limits(band.get("LeftWorld"), band.get("RightWorld"))
        for band in setting.iterfind("Spectro/MultiBand")
    }
    lasers = [
        float(line.get("LaserLine", 0))
        for line in setting.iterfind("AotfList/Aotf/LaserLineSetting")
        if positive(line.get("IntensityDev"))
    ]
    pinhole, channels = positive(setting.get("PinholeAiry")), []
    for detector in setting.iterfind("DetectorList/Detector[@IsActive='1']"):
        if band := bands.get(detector.get("Channel")):
            own = metadata.detecting((band[0], band[1]), lasers)
            channels.append(replace(own, pinhole_airy=pinhole))
        else:  # Transmitted light and external detectors pass no pinhole.
            channels.append(Channel())
    return channels


def _optical_channels(hardware: Element, count: int) -> list[Channel]:
    """If the detectors cannot be matched to the channels, these get only what all steps share."""
    name = "ATLConfocalSettingDefinition"
    steps = hardware.findall(f"LDM_Block_Sequential/LDM_Block_Sequential_List/{name}")
    steps = steps or hardware.findall(name)
    channels = [channel for step in steps for channel in _detected(step)]
    if len(channels) == count:
        return channels
    source = hardware.get("DataSourceTypeName")
    shared = Channel(
        pinhole_airy=common(positive(step.get("PinholeAiry")) for step in steps),
        kind="widefield" if source == "Camera" else metadata.kind_in(source),
    )
    return [shared] * count


def _channels(xml: Element, hardware: Element) -> list[Channel]:
    scalings = xml.findall("./Data/Image/Attachment/ChannelScalingInfo")
    described = xml.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    channels = _optical_channels(hardware, len(described))
    for k, own in enumerate(described):
        name, top, shown = own.get("LUTName", "").lower(), positive(own.get("Max")), None
        name = {"green": "lime", "gray": "white"}.get(name, name)
        if top and k < len(scalings):
            ends = (top * float(scalings[k].get(end, 0)) for end in ("BlackValue", "WhiteValue"))
            shown = metadata.limits(*ends)
        colour = ImageColor.getrgb(name) if name in ImageColor.colormap else None
        channels[k] = replace(channels[k], colour=colour, limits=shown)
    return channels


def _microscope(hardware: Element) -> Microscope:
    own = next((part for part in hardware if part.tag.endswith("SettingDefinition")), hardware)
    settings = hardware.attrib | own.attrib
    return Microscope(
        na=positive(settings.get("NumericalAperture")),
        immersion=metadata.immersion_in(settings.get("Immersion")),
        refractive_index=positive(settings.get("RefractionIndex")),
        magnification=positive(settings.get("Magnification")),
    )


def _stored_frames(handle: Handle, image: Any, outer: dict[str, int]) -> int:
    """How many frames the image's block holds. They lie in it in the order of their axes."""
    block, planned = image.memory_block, math.prod(outer.values())
    check_claim(block.size, handle.path.stat().st_size - block.offset)
    check_claim(image.nbytes // planned, block.size)
    stored = block.size // (image.nbytes // planned)
    gaps.check_plan(planned, stored)
    return int(stored)


def _read(handle: Handle, number: int, tile: int) -> StoredImage:
    with handle.use() as file:
        image = file.images[number]
        if image.is_flim:
            raise Refusal(f"{image.name} holds photon arrival times, which are not supported")
        in_frame = image.frames.frame_dims
        outer = {name: n for name, n in image.sizes.items() if name not in in_frame}
        stored = _stored_frames(handle, image, outer)
        lengths = {name: n for name, n in image.sizes.items() if name != _TILE}
        data = _Frames(
            shape=tuple(lengths.values()),
            dtype=image.dtype,
            inner=len(set(in_frame) - {_TILE}),
            handle=handle,
            number=number,
            outer=tuple(name for name in outer if name != _TILE),
            fixed={_TILE: tile} if _TILE in outer else {},
            tile_in_frame=tuple(tile if name == _TILE else slice(None) for name in in_frame),
        )
        sizes, origin = _calibration(image, outer, tile)
        hardware = image.xml_element.find("./Data/Image/Attachment[@Name='HardwareSetting']")
        hardware = Element("Attachment") if hardware is None else hardware
        found = StoredImage(
            data,
            "".join(map(_letter, lengths)),
            sizes,
            origin=origin,
            channels=_channels(image.xml_element, hardware),
            microscope=_microscope(hardware),
        )
    if stored >= math.prod(outer.values()):
        return found
    present = (np.arange(math.prod(outer.values())) < stored).reshape(*outer.values())
    return gaps.recorded(
        found, present[(*(tile if a == _TILE else slice(None) for a in outer), ...)]
    )


def catalogue(path: Path) -> Catalogue:
    handle, places, names = Handle(path, liffile.LifFile), [], []
    with handle.use() as file:
        # Raw lifetime data come last, so that they do not shift the numbers of the images.
        for number, image in sorted(enumerate(file.images), key=lambda entry: entry[1].is_flim):
            tiles = 1 if image.is_flim else image.sizes.get(_TILE, 1)
            check_claim(tiles, path.stat().st_size)
            places += [(number, tile) for tile in range(tiles)]
            names += [f"{image.name} tile {k}" if tiles > 1 else image.name for k in range(tiles)]
    return Catalogue(
        names=names, read=lambda series: _read(handle, *places[series]), close=handle.close
    )
