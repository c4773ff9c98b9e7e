"""PNG, JPEG and BMP. Pillow reads them, but imagecodecs keeps all 16 bits of a colour PNG."""

import json
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, ImageOps, JpegImagePlugin, PngImagePlugin

from napari_tv.io.image import StoredImage, check_claim, parse_note, pick
from napari_tv.io.recipes import KEY
from napari_tv.io.units import METRE, MICROMETRE, Size, convert

_MOST_DEFLATE = 1040
"""Derived: deflate compresses by 1032 at most."""
_MOST_JPEG = _MOST_RUN_LENGTH = 1000
_AFTER_HEADER = 33
_LONGEST_COMMENT = 65_000
_QUALITY = 95
_MICROMETRES_AN_INCH = 25400


def _axes(data: Any) -> str:
    return "YXS"[: data.ndim]


def _sizes(info: dict[Any, Any]) -> dict[str, Size]:
    steps = zip("XY", info.get("dpi", ()), strict=False)
    return {a: Size(float(f"{_MICROMETRES_AN_INCH / d:.6g}"), MICROMETRE) for a, d in steps if d}


def as_displayed(file: Image.Image) -> StoredImage:
    """Upright, and in grey or RGB. A profile for other colours than those no longer holds."""
    upright = ImageOps.exif_transpose(file)
    is_plain = upright.mode in ("L", "RGB", "RGBA")
    data = np.array(upright if is_plain else upright.convert("L" if file.mode == "1" else "RGB"))
    return StoredImage(data, _axes(data), icc=file.info.get("icc_profile") if is_plain else None)


def read_png(path: Path, series: int) -> StoredImage:
    pick([path], series)
    with PngImagePlugin.PngImageFile(path) as header:
        check_claim(header.width * header.height / 8, path.stat().st_size, _MOST_DEFLATE)
        info = header.info
    encoded = path.read_bytes()
    if b"IEND" not in encoded[encoded.rfind(b"IDAT") :]:
        raise ValueError("it is truncated: its end is missing")
    data = imagecodecs.png_decode(encoded)
    note = parse_note(info.get(KEY))
    origin = {a: Size(*place) for a, place in note.get("origin", {}).items()}
    profile = info.get("icc_profile")
    return StoredImage(data, _axes(data), _sizes(info), note=note, origin=origin, icc=profile)


def read_jpeg(path: Path, series: int) -> StoredImage:
    with JpegImagePlugin.JpegImageFile(pick([path], series)) as file:
        check_claim(file.width * file.height, path.stat().st_size, _MOST_JPEG)
        return replace(as_displayed(file), note=parse_note(file.info.get("comment")))


def read_bmp(path: Path, series: int) -> StoredImage:
    with BmpImagePlugin.BmpImageFile(pick([path], series)) as file:
        check_claim(file.width * file.height, path.stat().st_size, _MOST_RUN_LENGTH)
        return as_displayed(file)


def png_order(axes: str) -> str:
    if not {"Y", "X"} <= set(axes) <= set("YXS"):
        raise ValueError(
            f"A PNG or JPEG holds one picture, not the axes {axes}. Write .tif or .zarr."
        )
    return "YXS"[: len(axes)]


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def write_png(path: Path, image: StoredImage) -> None:
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(image.data[...])))
    note = json.dumps({**image.note, "origin": image.origin})
    chunks = _chunk(b"iTXt", KEY.encode() + b"\0" * 5 + note.encode())
    if image.icc:
        chunks += _chunk(b"iCCP", b"profile\0\0" + zlib.compress(image.icc))
    if image.unit:
        per_metre = [round(1 / convert(Size(s, image.unit), METRE)) for s in image.spacing[::-1]]
        if all(0 < count < 1 << 31 for count in per_metre):
            chunks += _chunk(b"pHYs", struct.pack(">IIB", *per_metre, 1))
    path.write_bytes(encoded[:_AFTER_HEADER] + chunks + encoded[_AFTER_HEADER:])


def write_jpeg(path: Path, image: StoredImage) -> None:
    """The note goes into the comment if it fits, since that holds only 64 kB."""
    note = json.dumps(image.note).encode()
    picture = Image.fromarray(np.ascontiguousarray(image.data[...]))
    if picture.mode not in ("L", "RGB"):
        raise ValueError("A JPEG holds no alpha. Write .png or .tif.")
    comment = note if len(note) < _LONGEST_COMMENT else b""
    picture.save(
        path, "JPEG", quality=_QUALITY, subsampling=0, icc_profile=image.icc, comment=comment
    )
