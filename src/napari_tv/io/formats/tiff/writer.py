"""Writing a TIFF: in ImageJ's form where that can hold the image, else OME's, else tifffile's."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_tv.io.formats import ome_xml, raw
from napari_tv.io.formats.tiff import dialects, exif
from napari_tv.io.image import StoredImage
from napari_tv.io.units import Size, convert, symbol
from napari_tv.pipeline.axes import SPATIAL

_CLASSIC = 3.9e9
"""Beyond this many bytes a file must be a BigTIFF."""
_IMAGEJ_UNITS = {"micrometer": "um", "microsecond": "us", "angstrom": "angstrom", "inch": "inch"}
"""Its description is ASCII."""
_FINER_TO_COARSER = (
    "femtometer",
    "picometer",
    "nanometer",
    "micrometer",
    "millimeter",
    "meter",
    "kilometer",
)
_RESOLVED = (1e-5, 1e5)
"""Chosen: TIFF's fractions of 32-bit numbers hold steps in this range to five digits or more."""


def _samples(axes: str, shape: tuple[int, ...]) -> int:
    return shape[axes.index("S")] if axes.endswith(("YXS", "SYX")) else 1


def _bare_xml(axes: str, shape: tuple[int, ...], dtype: Any) -> str:
    """OME holds axes besides T, C and Z as annotations, as far as tifffile knows them."""
    lengths, samples = dict(zip(axes, shape, strict=True)), _samples(axes, shape)
    planar, contiguous = (1, samples) if axes.endswith("S") else (samples, 1)
    planes = math.prod(shape) // (lengths["Y"] * lengths["X"] * samples)
    xml = tifffile.OmeXml()
    xml.addimage(
        dtype, shape, (planes, planar, 1, lengths["Y"], lengths["X"], contiguous), axes=axes
    )
    return str(xml.tostring())


def ome_order(axes: str) -> str:
    """The nearest order of these axes that OME-TIFF can hold."""
    order = "".join(a for a in axes if a not in "YXS") + ("YXS" if "S" in axes else "YX")
    try:
        if sorted(order) != sorted(axes):
            raise ValueError
        _bare_xml(order, (3,) * len(order), "uint8")
    except (ValueError, tifffile.OmeXmlError):
        raise ValueError(
            f"OME-TIFF cannot hold the axes {axes}. Write .tif or .zarr instead."
        ) from None
    return order


def _imagej_display(image: StoredImage) -> dict[str, Any]:
    channels, metadata = image.channels, dict[str, Any]()
    if any(channel.colour for channel in channels):
        metadata["LUTs"] = [channel.table().astype(np.uint8) for channel in channels]
        metadata["mode"] = "composite"
    if channels and all(channel.limits for channel in channels):
        metadata["Ranges"] = tuple(end for channel in channels for end in channel.limits or ())
        metadata["min"], metadata["max"] = metadata["Ranges"][:2]
    if any(channel.label for channel in channels):
        repeats = image.length("T") * image.length("Z")
        metadata["Labels"] = [channel.label or "" for channel in channels] * repeats
    return metadata


def _for_imagej(image: StoredImage) -> StoredImage | None:
    """With its lengths in a unit that TIFF's resolution can hold. None if there is none, or if
    ImageJ's form would invent or lose a calibration: it has either X and Y, or no length at all."""
    stated = {a for a in SPATIAL if a in image.sizes}
    if (stated and not {"Y", "X"} <= stated) or ("T" in image.sizes and not image.sizes["T"].unit):
        return None
    for unit in (image.unit, *(_FINER_TO_COARSER[::-1] if image.unit else ())):
        lengths = {a: Size(convert(image.sizes[a], unit), unit) for a in stated}
        least, most = _RESOLVED if unit == image.unit else (0.1, _RESOLVED[1])
        if all(least <= lengths[a].step <= most for a in stated - {"Z"}):
            return replace(image, sizes={**image.sizes, **lengths})
    return None


def _as_imagej(image: StoredImage) -> dict[str, Any]:
    metadata = {"axes": image.axes, "Info": json.dumps(image.note), **_imagej_display(image)}
    spacing = dict(zip((a for a in image.axes if a in SPATIAL), image.spacing, strict=True))
    if image.unit:
        metadata["unit"] = _IMAGEJ_UNITS.get(image.unit) or symbol(image.unit)
    if "Z" in image.sizes:
        metadata["spacing"] = spacing["Z"]
    step, unit = image.sizes.get("T", (0, None))
    if unit:  # A time without a unit would be read as seconds.
        metadata |= {"finterval": step, "tunit": _IMAGEJ_UNITS.get(unit) or symbol(unit)}
    metadata |= {
        f"{a.lower()}origin": -place / spacing[a] for a, (place, _) in image.origin.items()
    }
    options = {"imagej": True, "resolution": (1 / spacing["X"], 1 / spacing["Y"])}
    # ImageJ takes the colours of a single channel from the TIFF's colour map, which tifffile does
    # not write for signed integers.
    if "LUTs" in metadata and "C" not in image.axes and image.data.dtype.kind != "i":
        options["colormap"] = 257 * metadata["LUTs"][0].astype(np.uint16)
    return options | {"metadata": metadata}


def _as_ome(image: StoredImage) -> dict[str, Any]:
    channels = [] if "S" in image.axes else list(image.channels)
    described = ome_xml.Described(
        dict(image.sizes), dict(image.origin), channels, image.microscope, json.dumps(image.note)
    )
    xml = ome_xml.completed(_bare_xml(image.axes, image.data.shape, image.data.dtype), described)
    return {"ome": False, "metadata": None, "description": xml}


def _as_shaped(image: StoredImage) -> dict[str, Any]:
    own = {dialects.SIZES: image.sizes, dialects.ORIGIN: image.origin}
    return {"ome": False, "metadata": {"axes": image.axes, "Info": json.dumps(image.note), **own}}


def write(path: Path, image: StoredImage, ome: bool = False) -> None:
    data, axes = image.data, image.axes
    big = math.prod(data.shape) * data.dtype.itemsize > _CLASSIC
    samples = _samples(axes, data.shape)
    rgb = samples in (3, 4)
    pattern, types = "T?Z?C?YX", ["uint8", "uint16", "int16", "float32"]
    if rgb:
        pattern, types = "T?Z?C?YXS", ["uint8"]
    fits_imagej = re.fullmatch(pattern, axes) and data.dtype in types and not (ome or big)
    if fits_imagej and (rescaled := _for_imagej(image)):
        options = _as_imagej(rescaled)
    elif ome or re.fullmatch("[TCZ]*(YXS?|SYX)", axes):
        options = _as_ome(image)
    else:
        options = _as_shaped(image)
    if samples > 1:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    if samples in (2, 4):
        options["extrasamples"] = ["unassalpha"]
    if len(axes) > 1:
        options["photometric"] = "rgb" if rgb else "minisblack"
    if "colormap" in options and data.dtype == np.uint8:
        options["photometric"] = "palette"
    options["extratags"] = exif.extra_tags(image.photo, image.icc, big)
    place = tifffile.imwrite(
        path, shape=data.shape, dtype=data.dtype, bigtiff=big, returnoffset=True, **options
    )
    assert place is not None
    offset, _ = place
    raw.copy_into(data, path, offset)
    exif.append_directories(path, image.photo)


def write_ome(path: Path, image: StoredImage) -> None:
    write(path, image, ome=True)
