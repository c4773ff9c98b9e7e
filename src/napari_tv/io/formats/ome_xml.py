"""OME-XML: what it says of each image, and the same for a file that is written."""

import re
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_tv.io import metadata
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import MICROMETRE, Size, convert, symbol, time_step, unit_named

_NANOMETRE = "nanometer"
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_MODES = {"confocal": "LaserScanningConfocalMicroscopy", "widefield": "WideField"}


class Described(NamedTuple):
    sizes: dict[str, Size]
    origin: dict[str, Size]
    channels: list[Channel]
    microscope: Microscope
    description: str | None


def legal(xml: str) -> str:
    """With spaces for the control characters that XML forbids, but that programs leave in names."""
    return _NOT_IN_XML.sub(" ", xml).strip()


def parse(xml: str | bytes) -> Element:
    return ElementTree.fromstring(legal(xml) if isinstance(xml, str) else xml)


def _attributes(parent: Element, path: str) -> dict[str, str]:
    found = parent.find(path)
    return {} if found is None else found.attrib


def _quantity(attributes: dict[str, str], name: str, default: str) -> Size:
    return Size(float(attributes[name] or 0), unit_named(attributes.get(f"{name}Unit", default)))


def _channel(attributes: dict[str, str]) -> Channel:
    def length(name: str, unit: str) -> float | None:
        return (
            positive(convert(_quantity(attributes, name, unit), unit))
            if name in attributes
            else None
        )

    colour = attributes.get("Color")
    return Channel(
        name=attributes.get("Name") or None,
        colour=tuple((int(colour) % (1 << 32)).to_bytes(4)[:3]) if colour else None,
        emission=length("EmissionWavelength", _NANOMETRE),
        excitation=length("ExcitationWavelength", _NANOMETRE),
        pinhole_micrometres=length("PinholeSize", MICROMETRE),
        kind=metadata.kind_in(attributes.get("AcquisitionMode")),
    )


def _microscope(objectives: list[dict[str, str]], image: Element) -> Microscope:
    settings = _attributes(image, "{*}ObjectiveSettings")
    used = [o for o in objectives if len(objectives) == 1 or o.get("ID") == settings.get("ID")]
    objective = used[0] if used else {}
    return Microscope(
        na=positive(objective.get("LensNA")),
        immersion=metadata.immersion_in(settings.get("Medium") or objective.get("Immersion")),
        refractive_index=positive(settings.get("RefractiveIndex")),
        magnification=positive(objective.get("NominalMagnification")),
    )


def _time_step(image: Element) -> Size | None:
    """From the planes' own times, if they are evenly spaced."""
    planes = [p.attrib for p in image.iterfind("{*}Pixels/{*}Plane") if "DeltaT" in p.attrib]
    first = [p for p in planes if p.get("TheZ") == p.get("TheC") == "0"]
    times = [_quantity(plane, "DeltaT", "s") for plane in first]
    if not times:
        return None
    return Size(time_step(sorted(convert(time, times[0].unit) for time in times)), times[0].unit)


def _described(objectives: list[dict[str, str]], image: Element) -> Described:
    pixels = _attributes(image, "{*}Pixels")
    names = {"T": ("TimeIncrement", "s")} | {a: (f"PhysicalSize{a}", MICROMETRE) for a in "ZYX"}
    sizes = {a: _quantity(pixels, *name) for a, name in names.items() if name[0] in pixels}
    if not sizes.get("T", Size(0, None)).step and (step := _time_step(image)):
        sizes["T"] = step
    label, plane = _attributes(image, "{*}StageLabel"), _attributes(image, "{*}Pixels/{*}Plane")
    origin = {
        letter: _quantity(source, prefix + letter, MICROMETRE)
        for source, prefix in ((label, ""), (plane, "Position"))
        for letter in "ZYX"
        if prefix + letter in source
    }
    channels = [_channel(channel.attrib) for channel in image.iterfind("{*}Pixels/{*}Channel")]
    return Described(
        sizes, origin, channels, _microscope(objectives, image), image.findtext("{*}Description")
    )


def images(root: Element) -> list[Described]:
    objectives = [objective.attrib for objective in root.iterfind("{*}Instrument/{*}Objective")]
    return [_described(objectives, image) for image in root.iterfind("{*}Image")]


def _stated(**attributes: Any) -> dict[str, str]:
    return {name: str(value) for name, value in attributes.items() if value is not None}


def _add_microscope(root: Element, image: Element, microscope: Microscope) -> None:
    objective = _stated(
        LensNA=microscope.na,
        Immersion=microscope.immersion,
        NominalMagnification=microscope.magnification,
    )
    if not (objective or microscope.refractive_index):
        return
    root.insert(0, instrument := Element("Instrument", ID="Instrument:0"))
    instrument.append(Element("Objective", objective, ID="Objective:0"))
    settings = _stated(ID="Objective:0", RefractiveIndex=microscope.refractive_index)
    image[-1:-1] = (
        Element("InstrumentRef", ID="Instrument:0"),
        Element("ObjectiveSettings", settings),
    )


def _channel_attributes(channel: Channel) -> dict[str, str]:
    colour = channel.colour and int.from_bytes([*channel.colour, 255], signed=True)
    return _stated(
        Name=channel.label,
        Color=colour,
        EmissionWavelength=channel.emission,
        ExcitationWavelength=channel.excitation,
        PinholeSize=channel.pinhole_micrometres,
        AcquisitionMode=_MODES.get(channel.kind or ""),
    )


def completed(xml: str, described: Described) -> str:
    """The XML of one image's bare pixels, with all that is known of it. The result is ASCII."""
    root = parse(xml)
    namespace = root.tag[1:].partition("}")[0]
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    root.set("xmlns", namespace)
    (image,), (pixels,) = root.findall("Image"), root.findall("Image/Pixels")
    image.insert(0, description := Element("Description"))
    description.text = described.description
    _add_microscope(root, image, described.microscope)
    for letter, (step, unit) in described.sizes.items():
        name = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        if unit or letter != "T":  # A time without a unit would be read as seconds.
            pixels.attrib |= {name: str(step), f"{name}Unit": symbol(unit) if unit else "pixel"}
    for element, channel in zip(pixels.findall("Channel"), described.channels, strict=False):
        element.attrib |= _channel_attributes(channel)
    if described.origin:
        pixels.append(plane := Element("Plane", TheZ="0", TheT="0", TheC="0"))
        for letter, (place, unit) in described.origin.items():
            name = f"Position{letter}"
            plane.attrib |= {name: str(place), f"{name}Unit": symbol(unit) if unit else "pixel"}
    text = ElementTree.tostring(root, "us-ascii").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'
