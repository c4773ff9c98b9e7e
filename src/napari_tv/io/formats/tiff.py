"""TIFF in its plain, ImageJ and OME forms, through tifffile."""

import json
import logging
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import zarr

from napari_tv.core.arrays import Array
from napari_tv.io.formats import raw
from napari_tv.io.image import Size, StoredImage, check_claim, parse_note, symbol, unit_named
from napari_tv.pipeline.axes import guessed_axes

_MOST_COMPRESSION = 50_000
_CLASSIC = 3.9e9
"""Beyond this many bytes a file must be a BigTIFF."""
_DAMAGE = re.compile("invalid|corrupt|missing|failed|not match|truncat|incorrect", re.IGNORECASE)
_RESOLUTION_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}


@contextmanager
def _strict() -> Iterator[None]:
    """tifffile reads what it can of a damaged file, and only logs the rest. Make that an error."""
    complaints, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if record.thread == thread and _DAMAGE.search(text) and "TiffTag" not in text:
            complaints.append(re.sub(r"<[^>]*> ?", "", text))
        return record.thread != thread

    tifffile.logger().addFilter(note)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    if complaints:
        raise ValueError(f"it is truncated or damaged ({complaints[0]})")


def _open(path: Path) -> tifffile.TiffFile:
    file = tifffile.TiffFile(path)
    try:
        kinds = {(series.shape, series.dtype, len(series)) for series in file.series}
    except BaseException:
        file.close()
        raise
    if file.is_shaped and len(file.series) > 1 and len(kinds) == 1:  # Written plane by plane.
        file.close()
        return tifffile.TiffFile(path, is_shaped=False)
    return file


@dataclass(frozen=True)
class _Pages(raw.FileArray):
    """Compressed or scattered pages, decoded as they are needed."""

    level: int

    @cached_property
    def _array(self) -> Any:
        return zarr.open(_open(self.path).series[0].aszarr(level=self.level), mode="r")

    def __getitem__(self, index: Any) -> Array:
        return np.asarray(self._array[index])

    def __reduce__(self) -> Any:
        return _Pages, (self.path, self.shape, self.dtype, self.level)


def _pixels(path: Path, series: Any, level: int) -> Any:
    series = series.levels[level]
    claimed, key = math.prod(series.shape) * series.dtype.itemsize, series.keyframe
    if series.dataoffset is not None and not series.is_multifile:
        check_claim(claimed, max(path.stat().st_size - series.dataoffset, 0))
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        return raw.RawArray(path, series.shape, dtype, series.dataoffset).or_loaded()
    stored = 0
    for page in series:
        if page is None or len(page.dataoffsets) < math.prod(key.chunked):
            raise ValueError("it is truncated or damaged: some of its pixels are missing")
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        if end > page.parent.filehandle.size:
            raise ValueError("it is truncated: its pixels go on beyond its end")
        stored += sum(page.databytecounts)
    check_claim(claimed, stored, 16 if key.compression == 1 else _MOST_COMPRESSION)
    if claimed <= raw.SMALL:
        return series.asarray()
    return _Pages(path, series.shape, series.dtype, level)


def _axes(series: Any) -> str:
    axes, shape = series.axes, series.shape
    if "Y" not in axes or "X" not in axes:
        return guessed_axes(shape)
    if "S" in axes and series.keyframe.photometric in (0, 1) and "C" not in axes:
        alpha = shape[axes.index("S")] == 2 and series.keyframe.extrasamples in ((1,), (2,))
        axes = axes if alpha else axes.replace("S", "C")
    # Axes that the file leaves unnamed are taken for Z, then T.
    axes = axes.replace("I", "Q")
    for letter in "ZT":
        if letter not in axes:
            axes = axes[::-1].replace("Q", letter, 1)[::-1]
    return axes


def _ome(xml: str) -> tuple[dict[str, Size], Any]:
    root = ElementTree.fromstring(xml)
    pixels = next(root.iterfind(".//{*}Pixels")).attrib
    names = {"T": ("TimeIncrement", "s")} | {a: (f"PhysicalSize{a}", "µm") for a in "ZYX"}
    sizes = {
        letter: Size(float(pixels[name]), unit_named(pixels.get(f"{name}Unit", default)))
        for letter, (name, default) in names.items()
        if name in pixels
    }
    return sizes, root.findtext(".//{*}Image/{*}Description")


def _described(file: Any) -> tuple[dict[str, Size], Any]:
    """The sizes, and the text that may be our note."""
    if file.is_ome:
        return _ome(file.ome_metadata)
    own = (file.shaped_metadata or [{}])[0]
    if "napari_tv_sizes" in own:
        return {a: Size(*size) for a, size in own["napari_tv_sizes"].items()}, own.get("Info")
    page, imagej = file.pages.first, file.imagej_metadata or own
    unit = unit_named(imagej.get("unit")) or _RESOLUTION_UNITS.get(page.tags.valueof(296, 2))
    sizes: dict[str, Size] = {}
    for letter, tag in (("X", 282), ("Y", 283)):
        pixels, length = page.tags.valueof(tag, (0, 0))
        if pixels and (pixels != length or "unit" in imagej):
            sizes[letter] = Size(
                length / pixels, unit_named(imagej.get(f"{letter.lower()}unit")) or unit
            )
    if "spacing" in imagej or (file.is_imagej and unit_named(imagej.get("unit"))):
        sizes["Z"] = Size(
            abs(float(imagej.get("spacing", 1))), unit_named(imagej.get("zunit")) or unit
        )
        sizes = {"X": Size(1.0, unit), "Y": Size(1.0, unit)} | sizes
    if "finterval" in imagej:
        sizes["T"] = Size(imagej["finterval"], unit_named(imagej.get("tunit", "s")))
    return sizes, imagej.get("Info")


def read(path: Path) -> StoredImage:
    with _strict(), _open(path) as file:
        if not file.series:
            raise ValueError("it is truncated or holds no image")
        series = file.series[0]
        if len(file.series) > 1:
            count = len(file.series)
            warnings.warn(
                f"{path.name} holds {count} images. Only the first is read.", stacklevel=3
            )
        data, *levels = (_pixels(path.resolve(), series, k) for k in range(len(series.levels)))
        sizes, text = _described(file)
        return StoredImage(data, _axes(series), sizes, levels, parse_note(text))


def ome_order(axes: str) -> str:
    """The nearest order of these axes that OME-TIFF can hold."""
    if not {"Y", "X"} <= set(axes) <= set("TCZYXS"):
        raise ValueError(f"OME-TIFF cannot hold the axes {axes}. Write .tif or .zarr instead.")
    return "".join(a for a in axes if a in "TCZ") + "YX" + "S" * ("S" in axes)


def _as_imagej(image: StoredImage) -> dict[str, Any]:
    metadata: dict[str, Any] = {"Info": json.dumps(image.note)}
    spacing = dict(zip((a for a in image.axes if a in "ZYX"), image.spacing, strict=True))
    if image.unit:
        metadata["unit"] = {"micrometer": "um", "angstrom": "angstrom", "inch": "inch"}.get(
            image.unit, symbol(image.unit)
        )
    if "Z" in spacing and set(image.sizes) - {"T"}:
        metadata["spacing"] = spacing["Z"]
    if "T" in image.sizes:
        step, unit = image.sizes["T"]
        metadata |= {"finterval": step, "tunit": symbol(unit or "second")}
    return {
        "imagej": True,
        "metadata": metadata,
        "resolution": (1 / spacing["X"], 1 / spacing["Y"]),
    }


def _as_ome(image: StoredImage) -> dict[str, Any]:
    metadata: dict[str, Any] = {"Description": json.dumps(image.note)}
    for letter, (step, unit) in image.sizes.items():
        name = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        metadata[name] = step
        metadata[f"{name}Unit"] = symbol(unit) if unit else "s" if letter == "T" else "pixel"
    return {"ome": True, "metadata": metadata}


def write(path: Path, image: StoredImage, ome: bool = False) -> None:
    """In ImageJ's form where that can hold the image, else OME's, else tifffile's own."""
    data, axes = image.data, image.axes
    big = math.prod(data.shape) * data.dtype.itemsize > _CLASSIC
    samples = data.shape[axes.index("S")] if axes.endswith(("YXS", "SYX")) else 1
    rgb = samples in (3, 4)
    types = ["uint8"] if rgb else ["uint8", "uint16", "int16", "float32"]
    if re.fullmatch("T?Z?C?YX" + "S" * rgb, axes) and data.dtype in types and not (ome or big):
        options = _as_imagej(image)
    elif ome or re.fullmatch("[TCZ]*(YXS?|SYX)", axes):
        options = _as_ome(image)
    else:
        own = {"Info": json.dumps(image.note), "napari_tv_sizes": image.sizes}
        options = {"ome": False, "metadata": own}
    options["metadata"]["axes"] = axes
    if samples > 1:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
        if samples in (2, 4):
            options["extrasamples"] = ["unassalpha"]
    place = tifffile.imwrite(
        path,
        shape=data.shape,
        dtype=data.dtype,
        bigtiff=big,
        returnoffset=True,
        photometric="rgb" if rgb else "minisblack" if axes[1:] else None,
        **options,
    )
    assert place is not None
    raw.copy_into(data, path, place[0])


def write_ome(path: Path, image: StoredImage) -> None:
    write(path, image, ome=True)
