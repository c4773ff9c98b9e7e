"""What a photograph's file says besides its pixels: EXIF, XMP, colour space and print size."""

import base64
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from PIL import Image, TiffImagePlugin, TiffTags
from PIL.ExifTags import IFD, Base

DESCRIPTIVE = (Base.Make, Base.Model, Base.DateTime, Base.Artist, Base.Copyright)
"""The tags of a TIFF's first directory that describe the shot, and not how it is stored."""
SUBDIRECTORIES = (IFD.Exif, IFD.GPSInfo)
HEADERS = {"<": b"II*\0\x08\0\0\0", ">": b"MM\0*\0\0\0\x08"}
EXIF_NAME = b"Exif\0\0"
_STALE = (Base.ExifImageWidth, Base.ExifImageHeight, IFD.Interop)
LONGEST_SEGMENT = 65_500
"""Bytes. Derived: a JPEG segment holds 65,533, of which its name takes up to 29."""
_XMP_ORIENTATION = re.compile(rb'(tiff:Orientation(?:="|>))[2-8]')


@dataclass(frozen=True)
class Photo:
    """``exif`` is the block as a JPEG holds it. ``colour`` has a PNG's chunks on gamma and
    primaries, by their names. ``dpi`` is the print resolution along X and Y."""

    exif: bytes = b""
    xmp: bytes = b""
    colour: Mapping[str, bytes] = field(default_factory=dict)
    dpi: tuple[float, ...] = ()

    def tags(self) -> Image.Exif:
        tags = Image.Exif()
        tags.load(self.exif)
        return tags


def directory(entries: Mapping[int, Any], header: bytes, group: int | None = None) -> Any:
    """Pillow's encoder for these tags, in the byte order of a TIFF ``header``.

    Programs write UTF-8 where EXIF demands ASCII. Pillow reads that as Latin-1 and would write
    question marks, so it is given the original bytes.
    """
    encoder = TiffImagePlugin.ImageFileDirectory_v2(header, group=group)
    for tag, value in entries.items():
        if isinstance(value, str):
            encoder.tagtype[tag], value = TiffTags.ASCII, value.encode("latin-1", "replace")
        encoder[tag] = value
    return encoder


def upright_exif(source: Image.Exif, kept: Collection[int] | None = None) -> bytes:
    """EXIF for an image that has been turned upright. Of the first directory only the tags in
    ``kept`` are taken, if that is given. The thumbnail shows the unrestored picture, and goes."""
    header = HEADERS[source.endian or "<"]  # A maker's note and a comment depend on the order.
    wanted = set(source if kept is None else kept) - {Base.Orientation, *SUBDIRECTORIES}
    first = {tag: source[tag] for tag in wanted if tag in source}
    nested = {
        pointer: {tag: value for tag, value in source.get_ifd(pointer).items() if tag not in _STALE}
        for pointer in SUBDIRECTORIES
        if pointer in source
    }
    if not first and not any(nested.values()):
        return b""
    with warnings.catch_warnings(action="ignore"):  # Pillow warns of tags with unusual counts.
        first |= {pointer: 0 for pointer, entries in nested.items() if entries}
        end, tail = len(header) + len(directory(first, header).tobytes(len(header))), b""
        for pointer in filter(first.__contains__, nested):
            first[pointer] = end + len(tail)
            tail += directory(nested[pointer], header, pointer).tobytes(first[pointer])
        return EXIF_NAME + header + directory(first, header).tobytes(len(header)) + tail


def upright_xmp(xmp: bytes | str) -> bytes:
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp.encode() if isinstance(xmp, str) else xmp)


def to_text(content: bytes) -> str:
    return base64.b64encode(content).decode()


def encode(photo: Photo) -> dict[str, Any]:
    """As plain data, without what is empty."""
    entries = {
        "exif": to_text(photo.exif),
        "xmp": to_text(photo.xmp),
        "colour": {name: to_text(body) for name, body in photo.colour.items()},
        "dpi": list(photo.dpi),
    }
    return {key: value for key, value in entries.items() if value}


def decode(entries: Mapping[str, Any]) -> Photo:
    return Photo(
        exif=base64.b64decode(entries.get("exif", "")),
        xmp=base64.b64decode(entries.get("xmp", "")),
        colour={name: base64.b64decode(text) for name, text in entries.get("colour", {}).items()},
        dpi=tuple(entries.get("dpi", ())),
    )
