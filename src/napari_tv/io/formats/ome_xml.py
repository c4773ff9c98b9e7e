"""OME-XML: what it says of each image, and the same for a file that is written."""

import itertools
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_tv.io import metadata
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import MICROMETRE, Size, convert, symbol, unit_named

_NANOMETRE = "nanometer"
_EVEN_STEPS = 1.1
_MODES = {"confocal": "LaserScanningConfocalMicroscopy", "widefield": "WideField"}


class Described(NamedTuple):
    sizes: dict[str, Size]
    origin: dict[str, Size]
    channels: list[Channel]
    microscope: Microscope
    description: str | None


def parse(xml: str | bytes) -> Element:
    return ElementTree.fromstring(xml)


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
    )


def _microscope(root: Element, image: Element) -> Microscope:
    settings = _attributes(image, "{*}ObjectiveSettings")
    objectives = [objective.attrib for objective in root.iterfind("{*}Instrument/{*}Objective")]
    used = [o for o in objectives if len(objectives) == 1 or o.get("ID") == settings.get("ID")]
    objective = used[0] if used else {}
    return Microscope(
        kind=metadata.kind_in(_attributes(image, "{*}Pixels/{*}Channel").get("AcquisitionMode")),
        na=positive(objective.get("LensNA")),
        immersion=metadata.immersion_in(settings.get("Medium") or objective.get("Immersion")),
        refractive_index=positive(settings.get("RefractiveIndex")),
        magnification=positive(objective.get("NominalMagnification")),
    )


def _time_step(image: Element) -> Size | None:
    """From the planes' own times, if they are evenly spaced to within a tenth."""
    planes = [p.attrib for p in image.iterfind("{*}Pixels/{*}Plane") if "DeltaT" in p.attrib]
    first = [p for p in planes if p.get("TheZ") == p.get("TheC") == "0"]
    times = sorted(_quantity(plane, "DeltaT", "s") for plane in first)
    steps = [later.step - earlier.step for earlier, later in itertools.pairwise(times)]
    if not steps or max(steps) > _EVEN_STEPS * min(steps):
        return None
    return Size(sum(steps) / len(steps), times[0].unit)


def _described(root: Element, image: Element) -> Described:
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
        sizes, origin, channels, _microscope(root, image), image.findtext("{*}Description")
    )


def images(root: Element) -> list[Described]:
    return [_described(root, image) for image in root.iterfind("{*}Image")]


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


def _channel_attributes(channel: Channel, kind: str | None) -> dict[str, str]:
    colour = channel.colour and int.from_bytes([*channel.colour, 255], signed=True)
    return _stated(
        Name=channel.name,
        Color=colour,
        EmissionWavelength=channel.emission,
        ExcitationWavelength=channel.excitation,
        PinholeSize=channel.pinhole_micrometres,
        AcquisitionMode=_MODES.get(kind or ""),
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
        element.attrib |= _channel_attributes(channel, described.microscope.kind)
    if described.origin:
        pixels.append(plane := Element("Plane", TheZ="0", TheT="0", TheC="0"))
        for letter, (place, unit) in described.origin.items():
            name = f"Position{letter}"
            plane.attrib |= {name: str(place), f"{name}Unit": symbol(unit) if unit else "pixel"}
    text = ElementTree.tostring(root, "us-ascii").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'
