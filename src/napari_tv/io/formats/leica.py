"""Leica LIF, through liffile. Each image in it is a series, and so is each tile of a mosaic."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
from PIL import ImageColor

from napari_tv.io import metadata
from napari_tv.io.formats.arrays import PlaneArray, PlaneReader
from napari_tv.io.image import StoredImage, pick
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import SECOND, Size, micrometres

_TILE = "M"
_EMISSION = "λ"


@dataclass(frozen=True)
class _Frames(PlaneArray):
    image: int
    outer: tuple[str, ...]
    fixed: dict[str, int]

    @contextmanager
    def opened(self) -> Iterator[PlaneReader]:
        with liffile.LifFile(self.path) as file:
            image: Any = file.images[self.image]
            yield lambda index: image.frame(
                **dict(zip(self.outer, index, strict=True)), **self.fixed
            )


def _letter(name: str) -> str:
    if name in ("T", "C", "Z", "Y", "X", "S"):
        return name
    return "E" if name == _EMISSION else "Q"


def _calibration(image: Any) -> tuple[dict[str, Size], dict[str, Size]]:
    """The sizes and the origin. liffile gives metres and seconds."""
    sizes, origin = {}, {}
    for name, places in image.coords.items():
        if name in ("T", "Z", "Y", "X") and len(places) > 1:
            step = abs(float(places[1] - places[0]))
            sizes[name] = Size(step, SECOND) if name == "T" else micrometres(step)
            origin[name] = micrometres(round(float(places[0]), 12))
    return sizes, origin


def _settings(xml: Element) -> dict[str, str]:
    """Of the hardware, for this image and not for the other steps of its sequence."""
    found = xml.find("./Data/Image/Attachment[@Name='HardwareSetting']")
    if found is None:
        return {}
    own = next((part for part in found if part.tag.endswith("SettingDefinition")), found)
    return found.attrib | own.attrib


def _channels(xml: Element, pinhole: float | None) -> list[Channel]:
    scalings = xml.findall("./Data/Image/Attachment/ChannelScalingInfo")
    channels = []
    for k, own in enumerate(
        xml.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    ):
        name, top, shown = own.get("LUTName", "").lower(), positive(own.get("Max")), None
        name = {"green": "lime", "gray": "white"}.get(name, name)
        if top and k < len(scalings):
            ends = (top * float(scalings[k].get(end, 0)) for end in ("BlackValue", "WhiteValue"))
            shown = metadata.limits(*ends)
        colour = ImageColor.getrgb(name) if name in ImageColor.colormap else None
        channels.append(Channel(colour=colour, limits=shown, pinhole_airy=pinhole))
    return channels


def _microscope(settings: dict[str, str]) -> Microscope:
    source = settings.get("DataSourceTypeName")
    return Microscope(
        kind="widefield" if source == "Camera" else metadata.kind_in(source),
        na=positive(settings.get("NumericalAperture")),
        immersion=metadata.immersion_in(settings.get("Immersion")),
        refractive_index=positive(settings.get("RefractionIndex")),
        magnification=positive(settings.get("Magnification")),
    )


def read(path: Path, series: int) -> StoredImage:
    with liffile.LifFile(path) as file:
        images = [(k, image) for k, image in enumerate(file.images) if not image.is_flim]
        tiles = [
            (k, image, tile) for k, image in images for tile in range(image.sizes.get(_TILE, 1))
        ]
        number, image, tile = pick(tiles, series)
        lengths = {name: n for name, n in image.sizes.items() if name != _TILE}
        inner = min(3 if tuple(lengths)[-1] == "S" else 2, len(lengths))
        fixed = {_TILE: tile} if _TILE in image.sizes else {}
        shape, outer = tuple(lengths.values()), tuple(lengths)[:-inner]
        frames = _Frames(path, shape, image.dtype, inner, number, outer, fixed)
        (sizes, origin), settings = _calibration(image), _settings(image.xml_element)
        return StoredImage(
            frames.or_loaded(),
            "".join(map(_letter, lengths)),
            sizes,
            origin=origin,
            channels=_channels(image.xml_element, positive(settings.get("PinholeAiry"))),
            microscope=_microscope(settings),
            series=[f"{i.name} tile {t}" if _TILE in i.sizes else i.name for _, i, t in tiles],
        )
