"""PNG and JPEG. Pillow reads their headers; imagecodecs keeps all 16 bits of a colour PNG."""

import json
import struct
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ImageOps, JpegImagePlugin, PngImagePlugin

from napari_tv.io.image import Size, StoredImage, check_claim, convert, parse_note
from napari_tv.io.recipes import KEY

_MOST_DEFLATE = 1040
_AFTER_HEADER = 33


def _axes(data: Any) -> str:
    return "YXS"[: data.ndim]


def read_png(path: Path) -> StoredImage:
    with PngImagePlugin.PngImageFile(path) as header:
        check_claim(header.width * header.height / 8, path.stat().st_size, _MOST_DEFLATE)
        info = header.info
    encoded = path.read_bytes()
    if b"IEND" not in encoded[encoded.rfind(b"IDAT") :]:
        raise ValueError("it is truncated: its end is missing")
    data = imagecodecs.png_decode(encoded)
    steps = zip("XY", info.get("dpi", ()), strict=False)
    sizes: dict[str, Size] = {
        a: Size(float(f"{25400 / d:.6g}"), "micrometer") for a, d in steps if d
    }
    return StoredImage(data, _axes(data), sizes, note=parse_note(info.get(KEY)))


def read_jpeg(path: Path) -> StoredImage:
    with JpegImagePlugin.JpegImageFile(path) as file:
        check_claim(file.width * file.height, path.stat().st_size, 1000)
        upright = ImageOps.exif_transpose(file)
        data = np.array(upright if upright.mode in ("L", "RGB") else upright.convert("RGB"))
    return StoredImage(data, _axes(data))


def png_order(axes: str) -> str:
    if not {"Y", "X"} <= set(axes) <= set("YXS"):
        raise ValueError(f"A PNG holds one picture, not the axes {axes}. Write .tif or .zarr.")
    return "YXS"[: len(axes)]


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def write_png(path: Path, image: StoredImage) -> None:
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(image.data[...])))
    chunks = _chunk(b"iTXt", KEY.encode() + b"\0" * 5 + json.dumps(image.note).encode())
    if image.unit:
        per_metre = [round(1 / convert(Size(s, image.unit), "meter")) for s in image.spacing[::-1]]
        if all(0 < count < 1 << 31 for count in per_metre):
            chunks += _chunk(b"pHYs", struct.pack(">IIB", *per_metre, 1))
    path.write_bytes(encoded[:_AFTER_HEADER] + chunks + encoded[_AFTER_HEADER:])
