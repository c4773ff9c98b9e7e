"""Finding the images in a TIFF file, and what their axes are.

Axes have tifffile's letters. Besides T, C, Z, Y and X, there is S for the samples of a pixel, Q for
an axis of unknown meaning, and I for a plain sequence of pages.
"""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import TiffImagePlugin
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from napari_tv.io.catalogue import ANY_CODEC, Catalogue, Refusal, check_claim, single
from napari_tv.io.formats import arrays, gaps, ome_xml, pictures
from napari_tv.io.formats.handles import Handle
from napari_tv.io.formats.ome_xml import Described
from napari_tv.io.formats.tiff import dialects, display, exif, pixels, scanimage, sets
from napari_tv.io.formats.tiff.pixels import Stored
from napari_tv.io.image import StoredImage, parse_note
from napari_tv.pipeline.axes import guessed_axes

_DAMAGE = re.compile("invalid|corrupt|missing|failed|not match|truncat|incorrect", re.IGNORECASE)
_HARMLESS = re.compile("TiffTag|read_uic|ImageJ series metadata|OME series|MMStack series")
"""Complaints about metadata alone, or about planes that ``pixels`` accounts for."""
_POSITIONS = {"mmstack": "R", "ndtiff": "R", "lsm": "MP"}
"""For each kind of series, the letters of the axes that count stage positions. R is Micro-Manager's
position, and M and P are an LSM file's mosaic tile and position."""
_ALPHAS = ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,))
"""The values of the ExtraSamples tag that declare one alpha sample, premultiplied or not."""
_ACQUIRED = ("ome", "mmstack", "ndtiff")
"""The kinds of series whose header is written before the planes, and so may list more."""
_LEAST_PAGE = 100
"""Bytes. Derived: a page's directory takes at least this much."""
_SIGNED_OFFSETS = 1 << 31
"""Beyond this many bytes, the offsets in an old ScanImage file are wrong."""

_logger_lock = threading.Lock()
_logger_settings: list[tuple[int, bool]] = []
"""The ``level`` and ``disabled`` of tifffile's logger before each ``_logged`` that is under way, in
any thread. The first entry is the application's own setting."""


class _Image(NamedTuple):
    """One of tifffile's series, at one stage position if it has several."""

    number: int
    position: dict[str, int]
    name: str


@contextmanager
def _logged() -> Iterator[list[str]]:
    """Collect this thread's complaints of damage from tifffile, which reads what it can of a
    damaged file and only logs the rest.

    Where calls are nested, only the innermost gets a complaint. They are collected even if the
    application has silenced tifffile's logger, though not under ``logging.disable``.
    """
    complaints: list[str] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if record.thread == thread and _DAMAGE.search(text) and not _HARMLESS.search(text):
            complaints.append(re.sub(r"<[^>]*> ?", "", text))
        return record.thread != thread

    logger = tifffile.logger()
    with _logger_lock:
        _logger_settings.append((logger.level, logger.disabled))
        logger.setLevel(min(logger.getEffectiveLevel(), logging.WARNING))
        # A filter that drops a record hides it from the later ones, so this one goes first.
        logger.disabled, logger.filters = False, [note, *logger.filters]
    try:
        yield complaints
    finally:
        with _logger_lock:
            logger.filters = [other for other in logger.filters if other is not note]
            level, logger.disabled = _logger_settings.pop()
            logger.setLevel(level)


@contextmanager
def _strict() -> Iterator[None]:
    """Refuse the file if tifffile complains of damage meanwhile."""
    # tifffile divides a tag's fractions, and Prairie View writes 0 / 0 for the step along Z.
    with _logged() as complaints, np.errstate(invalid="ignore"):
        yield
    if complaints:
        raise Refusal(f"it is truncated or damaged ({complaints[0]})")


def members(path: Path) -> list[Path]:
    """All the files of the OME-TIFF set that this file belongs to, or else this file alone."""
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
            axes = guessed_axes(series.shape)
            return axes, axes.replace("YX", "") if len(axes) > 2 else ""
        if series.kind != "ome":
            axes, guessed = _named(axes)
    if "S" in axes and (letter := _sample_letter(file, series, data)) != "S":
        axes = axes.replace("S", letter)
        if series.keyframe.photometric == PHOTOMETRIC.RGB:
            guessed += letter
    return axes, guessed


def _with_display(found: Described, own: Described) -> Described:
    """Micro-Manager keeps the display of an OME-TIFF's channels in ImageJ's tags."""
    if len(found.channels) == len(own.channels):
        pairs = zip(found.channels, own.channels, strict=True)
        found = found._replace(
            channels=[replace(a, colour=a.colour or b.colour, limits=b.limits) for a, b in pairs]
        )
    return found


def _unread_pages(file: Any) -> list[str]:
    """Remarks on a header that does not fit the pages."""
    first = file.series[0]
    if file.is_imagej and first.kind not in ("imagej", "ome", "mmstack"):
        return [
            f"its ImageJ header speaks of {file.imagej_metadata.get('images', 'other')} planes, "
            f"but it holds {len(first)}. Those are read, and their axes are a guess"
        ]
    if first.kind not in ("imagej", "ome", "shaped"):
        return []
    levels = [level for series in file.series for level in series.levels]
    planes = sum(level.size // max(level.keyframe.size, 1) for level in levels)
    # ImageJ needs only the first directory, so complaints of the others are dropped.
    with _logged() if first.kind == "imagej" else nullcontext():
        extra = len(file.pages) - planes
    return [f"{extra} pages that its header does not list are left out"] if extra > 0 else []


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


def _read_appended(path: Path, file: Any) -> tuple[Any, str, str]:
    """The series stacked along a new first axis: the data, their axes, and the guessed axes."""
    first = file.series[0]
    with closing(pixels.handle_of(path, is_shaped=False)) as joined, joined.use() as whole:
        data, present = pixels.stored(joined, whole.series[0], 0, 0)
    _check_whole(present)
    shape = (len(file.series), *first.shape)
    data = data if data.shape == shape else arrays.sliceable(data).reshape(shape)
    axes, guessed = _axes(file, first, arrays.sliceable(data)[0])
    # Planes are taken for the slices of a stack, and parts with channels or slices for time points.
    # Where the parts have those axes already, the new one stays unknown.
    letters = "T" if set(axes) & set("CZ") else "ZT"
    new_axis = next((a for a in letters if a not in axes), "Q")
    return data, new_axis + axes, new_axis + guessed


def _check_whole(present: Any) -> None:
    if not present.all():
        raise Refusal("it is truncated or damaged: some of its pixels are missing")


class _Contents:
    """What is found once for all the images of a file."""

    def __init__(self, handle: Handle, file: Any, xml: Any, remarks: list[str]) -> None:
        self._handle = handle
        self._is_appended = _appended(file)
        self.images = _images(file)[:1] if self._is_appended else _images(file)
        self._remarks = remarks + (_unread_pages(file) if self.images else [])
        self._stated = [] if xml is None else ome_xml.images(xml)
        self._names = [] if xml is None else [e.get("Name") for e in xml.iterfind("{*}Image")]
        self._positions: dict[int, list[Stored]] = {}
        if (absent := len(self._stated) - len(self.images)) > 0:
            self._remarks.append(
                f"{absent} of the images that it lists have no pixels in its files"
            )

    def _described(self, file: Any, image: _Image) -> Described:
        series = file.series[image.number]
        own = dialects.described(file, series.keyframe)
        if not self._stated:
            return own
        # Micro-Manager's XML lists an image for each position. LSM files have no XML.
        number = image.position.get("R", image.number)
        is_short = len(self._stated) > len(file.series) and not image.position
        if is_short and self._names.count(series.name) == 1:
            number = self._names.index(series.name)  # tifffile skips an image without files.
        return _with_display(self._stated[min(number, len(self._stated) - 1)], own)

    def _levels(self, series: Any, image: _Image) -> list[Stored]:
        """The levels of the image's pyramid, the finest first.

        All stage positions share one series, whose pages are looked at only once. Only the finest
        level of a series without positions may be loaded ``at_once``, and all else is read on
        demand.
        """
        if image.number in self._positions:
            return self._positions[image.number]
        levels = [
            pixels.stored(self._handle, series, image.number, k, at_once=not (k or image.position))
            for k in range(len(series.levels))
        ]
        if image.position:
            self._positions[image.number] = levels
        return levels

    def _read(self, file: Any, image: _Image) -> StoredImage:
        series, levels, present = file.series[image.number], [], np.ones((), bool)
        if _needs_pillow(series.keyframe) and len(file.pages) == 1:
            with TiffImagePlugin.TiffImageFile(self._handle.path) as picture:
                return pictures.as_displayed(picture).remarked(*self._remarks)
        if self._is_appended:
            data, axes, guessed = _read_appended(self._handle.path, file)
        else:
            (data, present), *coarser = self._levels(series, image)
            if series.kind not in _ACQUIRED:
                _check_whole(present)
            levels = [level.data for level in coarser if level.present.all()]
            axes, guessed = _axes(file, series, data)
        if image.position:
            places = [image.position.get(a) for a in axes]
            data, *levels = (arrays.fixed(level, places) for level in (data, *levels))
            present = present[
                *(slice(None) if k is None else k for k in places[: present.ndim]), ...
            ]
            axes = "".join(a for a in axes if a not in image.position)
        found = self._described(file, image)
        stored = StoredImage(
            data,
            axes,
            found.sizes,
            levels,
            note=parse_note(found.description),
            origin=found.origin,
            channels=found.channels,
            microscope=found.microscope,
            icc=series.keyframe.tags.valueof("InterColorProfile"),
            guessed=guessed,
            photo=exif.read(series.keyframe),
            remarks=tuple(self._remarks),
        )
        return display.as_meant(gaps.recorded(stored, present), file, series.keyframe)

    def read(self, series: int) -> StoredImage:
        with _strict(), self._handle.use() as file:
            return self._read(file, self.images[series])


def _scanimage(path: Path, file: Any, on_error: ExitStack) -> Catalogue:
    """The catalogue of a ScanImage recording, which holds one image. The file is opened anew, and
    ``on_error`` is given the duty to close it.

    tifffile infers the pages of a classic ScanImage file from the file's size, and so misses a last
    page that ends with the file. That inference is therefore switched off, unless the file is too
    large for its offsets to be followed. A recording that was broken off ends in a dangling offset,
    and its whole pages are read. tifffile cannot open one that ends inside a directory, nor a
    classic one that ends within its first five pages.
    """
    size, remarks = path.stat().st_size, []
    is_inferred = size >= _SIGNED_OFFSETS and not file.is_bigtiff
    handle = pixels.handle_of(path, **({} if is_inferred else {"is_scanimage": False}))
    on_error.callback(handle.close)
    with _logged() as complaints, handle.use() as pages:
        stored = pixels.stored(handle, pages.series[0], 0, 0)
        last = pages.series[0][-1] if is_inferred else None
        if last is not None and size - last.dataoffsets[0] >= 2 * last.nbytes:
            remarks.append("its last page cannot be located, and is left out")
        if others := sum(map(len, pages.series[1:])):
            remarks.append(f"{others} pages of another size are left out")
    if complaints:
        remarks.append("it ends early, and is read as far as its pages are whole")
    if stored.data.ndim == 2:
        stored = stored._replace(data=np.asarray(stored.data)[None])
    image = scanimage.arranged(file, stored).remarked(*remarks)
    return single(image)._replace(close=handle.close)


def _check_planned_planes(xml: Any, files: tuple[Path, ...]) -> None:
    """Refuse XML that claims larger or more planes than these files could hold, even under the
    strongest compression. tifffile would fill the memory with a list of all those planes."""
    size, planned = sum(file.stat().st_size for file in files), 0
    for image in xml.iterfind("{*}Image/{*}Pixels"):
        lengths = {a: int(image.get(f"Size{a}", 1)) for a in "TZCYX"}
        check_claim(lengths["Y"] * lengths["X"], size, compression=ANY_CODEC)
        planned += math.prod(lengths[a] for a in "TZC")
    counts = [int(part.get("PlaneCount", 0)) for part in xml.iterfind(".//{*}TiffData")]
    gaps.check_plan(max(planned, sum(counts)), size // _LEAST_PAGE)


def _handle(path: Path, ome: sets.OmeSet | None) -> Handle:
    """The handle through which tifffile reads this file, or the whole set that it belongs to.

    ``ome.holder`` is the file with the set's XML. tifffile is handed the XML if that file has no
    pixels, or if ``ome_xml.legal`` had to replace characters that XML forbids.
    """
    if ome is None or not ome.files:
        return pixels.handle_of(path)
    xml = ome_xml.legal(ome.xml)
    if ome.holder in ome.files and xml == ome.xml.strip():
        return pixels.handle_of(ome.holder)
    return pixels.handle_of(ome.holder if ome.holder in ome.files else ome.files[0], omexml=xml)


def _opened(path: Path, on_error: ExitStack) -> Catalogue:
    """The file's catalogue. ``on_error`` is given the duty to close all that is opened for it."""
    ome, xml = sets.find(path), None
    if ome is not None:
        _check_planned_planes(xml := ome_xml.parse(ome.xml), ome.files)
    handle = _handle(path, ome)
    on_error.callback(handle.close)
    with handle.use() as file:
        # A program that edits a recording may keep ScanImage's text beside its own.
        if file.is_scanimage and not (file.is_ome or file.is_imagej or file.is_shaped):
            with closing(handle):
                return _scanimage(path, file, on_error)
        is_alone = ome is None and file.is_ome
        remarks = ["it is read alone: its set's metadata file is missing"] if is_alone else []
        if ome is not None and file.series and file.series[0].kind in ("generic", "uniform"):
            remarks.append("its OME-XML does not fit its pages, so their axes are a guess")
        contents = _Contents(handle, file, xml, remarks)
    names = [image.name for image in contents.images]
    return Catalogue(names=names, read=contents.read, close=handle.close)


def catalogue(path: Path) -> Catalogue:
    """Open a TIFF file or an OME-TIFF set. One that is refused is left closed."""
    with ExitStack() as on_error:
        with _strict():
            opened = _opened(path, on_error)
        on_error.pop_all()
    return opened
