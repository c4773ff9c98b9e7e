"""Writing PNG and JPEG."""

import io
import json
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from napari_tv.io.image import StoredImage
from napari_tv.io.photo import EXIF_NAME, LONGEST_SEGMENT
from napari_tv.io.recipes import KEY
from napari_tv.io.units import METRE, Size, convert

_AFTER_PNG_HEADER = 33
_QUALITY = 95
_APP1, _COMMENT = 0xFFE1, 0xFFFE
_XMP_NAME = b"http://ns.adobe.com/xap/1.0/\0"
_LARGEST_JFIF_DPI = 65_535


def order(axes: str) -> str:
    if not {"Y", "X"} <= set(axes) <= set("YXS"):
        raise ValueError(
            f"A PNG or JPEG holds one picture, not the axes {axes}. Write .tif or .zarr."
        )
    return "YXS"[: len(axes)]


def _note(image: StoredImage) -> bytes:
    return json.dumps({**image.note, "sizes": image.sizes, "origin": image.origin}).encode()


def _pixels(image: StoredImage) -> np.ndarray:
    data = np.ascontiguousarray(image.data[...])
    return data[..., 0] if data.shape[2:] == (1,) else data


def _chunk(kind: str, body: bytes) -> bytes:
    content = kind.encode() + body
    return struct.pack(">I", len(body)) + content + struct.pack(">I", zlib.crc32(content))


def _text_chunk(keyword: str, text: bytes) -> bytes:
    return _chunk("iTXt", keyword.encode() + b"\0" * 5 + text)


def _pixels_per_metre(image: StoredImage) -> list[int]:
    """Along X and Y: from the pixel size, or else from the print resolution."""
    steps = [Size(1 / dpi, "inch") for dpi in image.photo.dpi]
    if image.unit and {"Y", "X"} <= set(image.sizes):
        steps = [image.sizes[a] for a in "XY"]
    counts = [round(1 / convert(step, METRE)) for step in steps]
    return counts if all(0 < count < 1 << 31 for count in counts) else []


def write_png(path: Path, image: StoredImage) -> None:
    if image.length("S") > 4:
        raise ValueError("A PNG holds at most four samples a pixel. Write .tif or .zarr.")
    encoded, photo = bytes(imagecodecs.png_encode(_pixels(image))), image.photo
    chunks = [_chunk(kind, body) for kind, body in photo.colour.items()]
    if image.icc:
        chunks.append(_chunk("iCCP", b"profile\0\0" + zlib.compress(image.icc)))
    if per_metre := _pixels_per_metre(image):
        chunks.append(_chunk("pHYs", struct.pack(">IIB", *per_metre, 1)))
    if photo.exif:
        chunks.append(_chunk("eXIf", photo.exif.removeprefix(EXIF_NAME)))
    if photo.xmp:
        chunks.append(_text_chunk("XML:com.adobe.xmp", photo.xmp))
    chunks.append(_text_chunk(KEY, _note(image)))
    path.write_bytes(encoded[:_AFTER_PNG_HEADER] + b"".join(chunks) + encoded[_AFTER_PNG_HEADER:])


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">HH", marker, len(body) + 2) + body


def write_jpeg(path: Path, image: StoredImage) -> None:
    """The note is spread over as many comments as it needs. EXIF or XMP that is too long for its
    one segment is kept only in the note."""
    if image.length("S") not in (1, 3):
        raise ValueError("A JPEG holds grey or RGB, and no alpha. Write .png or .tif.")
    stream, photo, note = io.BytesIO(), image.photo, _note(image)
    options = {"dpi": photo.dpi} if 0 < max(photo.dpi, default=0) <= _LARGEST_JFIF_DPI else {}
    Image.fromarray(_pixels(image)).save(
        stream, "JPEG", quality=_QUALITY, subsampling=0, icc_profile=image.icc, **options
    )
    segments = [
        _segment(_APP1, name + body)
        for name, body in ((b"", photo.exif), (_XMP_NAME, photo.xmp))
        if 0 < len(body) <= LONGEST_SEGMENT
    ]
    for start in range(0, len(note), LONGEST_SEGMENT):
        segments.append(_segment(_COMMENT, note[start : start + LONGEST_SEGMENT]))
    encoded = stream.getvalue()
    after_jfif = 4 + int.from_bytes(encoded[4:6])
    path.write_bytes(encoded[:after_jfif] + b"".join(segments) + encoded[after_jfif:])
