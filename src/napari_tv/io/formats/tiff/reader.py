"""Finding the images in a TIFF file, and what their axes are."""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import TiffImagePlugin
from tifffile import PHOTOMETRIC

from napari_tv.io.formats import arrays, ome_xml, pictures
from napari_tv.io.formats.ome_xml import Described
from napari_tv.io.formats.tiff import dialects, display, pixels, sets
from napari_tv.io.formats.tiff.pixels import Source
from napari_tv.io.image import StoredImage, parse_note, pick
from napari_tv.pipeline.axes import guessed_axes

_DAMAGE = re.compile("invalid|corrupt|missing|failed|not match|truncat|incorrect", re.IGNORECASE)
_HARMLESS = re.compile("TiffTag|read_uic|ImageJ series metadata|OME series|MMStack series")
"""Complaints about metadata alone, or about planes that ``pixels`` accounts for."""
_POSITIONS = {"mmstack": "R", "ndtiff": "R", "lsm": "MP"}
_ALPHAS = ((1,), (2,))


class _Image(NamedTuple):
    """One of tifffile's series, at one stage position if it has several."""

    number: int
    position: dict[str, int]
    name: str


@contextmanager
def _strict() -> Iterator[None]:
    """tifffile reads what it can of a damaged file, and only logs the rest. Make that an error."""
    complaints, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if record.thread == thread and _DAMAGE.search(text) and not _HARMLESS.search(text):
            complaints.append(re.sub(r"<[^>]*> ?", "", text))
        return record.thread != thread

    tifffile.logger().addFilter(note)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    if complaints:
        raise ValueError(f"it is truncated or damaged ({complaints[0]})")


def members(path: Path) -> list[Path]:
    with _strict():
        return sets.members(path)


def _images(file: Any) -> list[_Image]:
    """Thumbnails are left out."""
    found = []
    for number, series in enumerate(file.series):
        if number and series.keyframe.is_reduced:
            continue
        letters = [a for a in series.axes if a in _POSITIONS.get(series.kind, "")]
        for place in np.ndindex(*(series.shape[series.axes.index(a)] for a in letters)):
            name = f"position {', '.join(map(str, place))}" if place else series.name
            found.append(_Image(number, dict(zip(letters, place, strict=True)), name))
    return found


def _sample_letter(file: Any, series: Any, data: Any) -> str:
    """S for colours and alpha, and C for samples that are channels. Unasked, tifffile writes any
    four planes or channels as RGBA."""
    page, axis = series.keyframe, series.axes.index("S")
    count, has_alpha = series.shape[axis], tuple(page.extrasamples) in _ALPHAS
    if page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        is_colour = count == 2 and has_alpha
    elif page.photometric == PHOTOMETRIC.RGB and count > 3:
        unasked = page.software == "tifffile.py" and not file.is_ome and not _stated_axes(file)
        is_colour = count == 4 and (arrays.holds_alpha(data, axis) or (has_alpha and not unasked))
    else:
        is_colour = True
    if is_colour:
        return "S"
    return "Q" if "C" in series.axes else "C"


def _stated_axes(file: Any) -> bool:
    return bool(file.is_shaped and "axes" in file.shaped_metadata[0])


def _named(axes: str) -> tuple[str, str]:
    """Axes that the file leaves unnamed are taken for Z, then T. Returns those guesses too."""
    axes, guessed = axes.replace("I", "Q"), ""
    for letter in "ZT":
        if letter not in axes and "Q" in axes:
            axes, guessed = axes[::-1].replace("Q", letter, 1)[::-1], guessed + letter
    return axes, guessed


def _axes(file: Any, series: Any, data: Any) -> tuple[str, str]:
    """The axes, and those of them that are guesses."""
    axes, guessed = series.axes, ""
    if not _stated_axes(file):
        if "Y" not in axes or "X" not in axes:
            return guessed_axes(series.shape), ""
        if series.kind != "ome":
            axes, guessed = _named(axes)
    if "S" in axes and (letter := _sample_letter(file, series, data)) != "S":
        axes = axes.replace("S", letter)
        if series.keyframe.photometric == PHOTOMETRIC.RGB:
            guessed += letter
    return axes, guessed


def _described(file: Any, image: _Image, ome: sets.OmeSet | None) -> Described:
    series = file.series[image.number]
    own = dialects.described(file, series.keyframe)
    if ome is None:
        return own
    stated = ome_xml.images(ome_xml.parse(ome.xml))
    names = [entry.get("Name") for entry in ome_xml.parse(ome.xml).iterfind("{*}Image")]
    number = sum(image.position.values()) if image.position else image.number
    if len(stated) > len(file.series) and not image.position and names.count(series.name) == 1:
        number = names.index(series.name)  # tifffile skips an image whose files are missing.
    found = stated[min(number, len(stated) - 1)]
    if len(found.channels) == len(
        own.channels
    ):  # Micro-Manager keeps its display in ImageJ's tags.
        pairs = zip(found.channels, own.channels, strict=True)
        found = found._replace(
            channels=[replace(a, colour=a.colour or b.colour, limits=b.limits) for a, b in pairs]
        )
    return found


def _warn_of_stale_header(file: Any, series: Any, name: str) -> None:
    if file.is_imagej and series.kind not in ("imagej", "ome", "mmstack"):
        warnings.warn(
            f"The ImageJ header of {name} speaks of {file.imagej_metadata.get('images', 'other')} "
            f"planes, but it holds {len(series)}. Those are read, and their axes are a guess.",
            stacklevel=1,
        )


def _needs_pillow(page: Any) -> bool:
    """tifffile neither converts L*a*b* nor decodes subsampled colour outside JPEG."""
    is_subsampled = page.photometric == PHOTOMETRIC.YCBCR and page.is_subsampled
    return page.photometric == PHOTOMETRIC.CIELAB or (
        is_subsampled and page.compression not in display.JPEG
    )


def _appended(file: Any) -> bool:
    """Whether the series are alike, and were written one after the other as parts of one image."""
    kinds = {(series.shape, series.dtype, series.axes) for series in file.series}
    return bool(file.is_shaped and len(file.series) > 1 and len(kinds) == 1)


def _read_appended(source: Source, file: Any) -> tuple[Any, str, str]:
    first = file.series[0]
    joined = replace(source, options={"is_shaped": False})
    with joined.open() as whole:
        data = pixels.stored(joined, whole, 0, 0)
    shape = (len(file.series), *first.shape)
    data = data if data.shape == shape else arrays.sliceable(data).reshape(shape)
    axes, guessed = _axes(file, first, arrays.sliceable(data)[0])
    outer = next(a for a in ("TQ" if set(axes) & set("CZ") else "ZTQ") if a not in axes or a == "Q")
    return data, outer + axes, outer + guessed


def _read(source: Source, file: Any, ome: sets.OmeSet | None, wanted: int) -> StoredImage:
    images = _images(file)[:1] if _appended(file) else _images(file)
    image = pick(images, wanted)
    series, levels = file.series[image.number], []
    if _needs_pillow(series.keyframe) and len(file.pages) == 1:
        with TiffImagePlugin.TiffImageFile(source.path) as picture:
            return pictures.as_displayed(picture)
    if _appended(file):
        data, axes, guessed = _read_appended(source, file)
    else:
        data, *levels = (
            pixels.stored(source, file, image.number, k) for k in range(len(series.levels))
        )
        axes, guessed = _axes(file, series, data)
    if image.position:
        index = tuple(image.position.get(a, slice(None)) for a in axes)
        data, *levels = (
            arrays.loaded_if_small(arrays.sliceable(a)[index]) for a in (data, *levels)
        )
        axes = "".join(a for a in axes if a not in image.position)
    _warn_of_stale_header(file, series, source.path.name)
    found = _described(file, image, ome)
    stored = StoredImage(
        data,
        axes,
        found.sizes,
        levels,
        parse_note(found.description),
        found.origin,
        found.channels,
        found.microscope,
        icc=series.keyframe.tags.valueof("InterColorProfile"),
        guessed=guessed,
        series=[each.name for each in images],
    )
    return display.as_meant(stored, file, series.keyframe)


def read(path: Path, series: int) -> StoredImage:
    with _strict():
        ome, source = sets.find(path), Source(path, {})
        if ome and ome.holder in ome.files:
            source = Source(ome.holder, {})
        elif ome and ome.files:
            source = Source(ome.files[0], {"omexml": ome.xml})
        with source.open() as file:
            if ome is None and file.is_ome:
                warnings.warn(
                    f"{path.name} is read alone: its set's metadata file is missing.",
                    stacklevel=1,
                )
            return _read(source, file, ome, series)
