"""Reading PNG, JPEG, GIF, WebP and BMP, with the frames of an animation along T.

Pillow reads them, but imagecodecs keeps all 16 bits of a colour PNG.
"""

import io
import math
import struct
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import (
    BmpImagePlugin,
    GifImagePlugin,
    Image,
    ImageSequence,
    JpegImagePlugin,
    PngImagePlugin,
    WebPImagePlugin,
)
from PIL.ExifTags import Base

from napari_tv.core.arrays import Array
from napari_tv.io import photo
from napari_tv.io.catalogue import ANY_CODEC, DEFLATE, LZW, Catalogue, Refusal, check_claim, single
from napari_tv.io.formats.orientation import upright
from napari_tv.io.image import StoredImage, parse_note
from napari_tv.io.photo import Photo
from napari_tv.io.recipes import KEY
from napari_tv.io.units import Size, is_for_printing, micrometres, time_step

PNG_COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP", "mDCV", "cLLI")
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
"""For each colour type."""
_METRES_AN_INCH = 0.0254
_MOST_PIXELS_A_BYTE = {"JPEG": 512, "MPO": 512, "BMP": 128, "GIF": LZW, "WEBP": ANY_CODEC}
"""Derived: a JPEG block of 64 pixels takes at least a bit, and a BMP run of 255 two bytes."""
_EMPTIEST_GIF = 100
"""Chosen: the first frame of a large GIF covers at least one part in so many of its canvas."""
_JPEG_FILLERS = (127, 128)
"""The values of a block without data: the middle one, which a CMYK JPEG stores inverted."""
_JPEG_END = b"\xff\xd9"
_JPEG_PROBE = b"".join(bytes([*range(1, 255), 0xFF, restart]) for restart in range(0xD0, 0xD8))
"""Arbitrary data after each of the eight restart markers, one of which a decoder may wait for."""
_MPO_ENTRIES = 0xB002


def _axes(frames: int, ndim: int) -> str:
    return "TYXS"[:ndim] if frames > 1 else "YXS"[:ndim]


def _described(file: Image.Image, data: Array, frames: int, **fields: Any) -> StoredImage:
    """The pixels with what Pillow found beside them, turned upright."""
    remarks, exif, orientation = fields.pop("remarks", ()), b"", 1
    try:
        tags = file.getexif()
        orientation = tags.get(Base.Orientation, 1)
        exif = photo.upright_exif(tags, photo.DESCRIPTIVE if file.format == "TIFF" else None)
    except Exception:  # Pillow fails on malformed tags in many ways.
        remarks += ("its EXIF is malformed, and is left out",)
    is_converted = file.mode in ("CMYK", "LAB")  # The profile of those colours no longer holds.
    image = StoredImage(
        data,
        _axes(frames, data.ndim),
        icc=None if is_converted else file.info.get("icc_profile") or None,
        photo=Photo(
            exif=exif,
            xmp=photo.upright_xmp(file.info.get("xmp") or b""),
            colour=fields.pop("colour", {}),
            dpi=fields.pop("dpi", ()),
        ),
        remarks=remarks,
        **fields,
    )
    return upright(image, orientation)


def _noted(text: Any, sizes: dict[str, Size]) -> dict[str, Any]:
    """The fields that a result file's note gives. It has the exact sizes."""
    note = parse_note(text)
    exact, origin = (
        {a: Size(*size) for a, size in note.get(key, {}).items()} for key in ("sizes", "origin")
    )
    return {"note": note, "sizes": sizes | exact, "origin": origin}


def _dpi(file: Image.Image) -> tuple[float, ...]:
    dpi = tuple(round(float(value), 4) for value in file.info.get("dpi", ()))
    return dpi if all(0 < value < math.inf for value in dpi) else ()


def as_displayed(file: Image.Image) -> StoredImage:
    """A still picture: upright, and in grey or RGB."""
    is_plain = file.mode in ("L", "RGB", "RGBA")
    data = np.array(file if is_plain else file.convert("L" if file.mode == "1" else "RGB"))
    comments = [body for marker, body in getattr(file, "applist", ()) if marker == "COM"]
    return _described(file, data, 1, dpi=_dpi(file), **_noted(b"".join(comments), {}))


def _frames(file: Any, mode: str, file_size: int) -> tuple[list[Array], list[float]]:
    """Each frame as it is shown, and its duration in milliseconds."""
    frames, durations = list[Array](), list[float]()
    for frame in ImageSequence.Iterator(file):
        check_claim((len(frames) + 1) * file.width * file.height, file_size, ANY_CODEC)
        frames.append(np.array(frame.convert(mode)))
        durations.append(frame.info.get("duration", 0))
    return frames, durations


def _frame_step(durations: list[float]) -> dict[str, Size]:
    """The last frame is often held for longer, so its duration does not count."""
    return {"T": Size(time_step(np.cumsum([0, *durations[:-1]])), "millisecond")}


def _animation(path: Path, file: Any) -> StoredImage:
    """GIF and WebP have no grey mode, so a picture is grey if all its pixels are."""
    if file.format == "GIF":
        left, top, right, bottom = file.tile[0][1]
        check_claim(
            4 * file.width * file.height, 4 * (right - left) * (bottom - top), _EMPTIEST_GIF
        )
    frames, durations = _frames(file, "RGBA", path.stat().st_size)
    data = np.stack(frames) if len(frames) > 1 else frames[0]
    if (data[..., 3] == 255).all():
        is_grey = (data[..., :2] == data[..., 1:3]).all() and not file.info.get("icc_profile")
        data = data[..., 0] if is_grey else data[..., :3]
    return _described(file, data, len(frames), sizes=_frame_step(durations))


def _png_chunks(encoded: bytes) -> Iterator[tuple[str, memoryview]]:
    at, view = len(_PNG_SIGNATURE), memoryview(encoded)
    while at + 12 <= len(encoded):
        length, name = struct.unpack_from(">I4s", encoded, at)
        if name == b"IEND":
            return
        yield name.decode("latin-1"), view[at + 8 : at + 8 + length]
        at += length + 12
    raise Refusal("it is truncated: its end is missing")


def is_animated_png(path: Path) -> bool:
    try:
        with PngImagePlugin.PngImageFile(path) as file:
            return bool(file.is_animated)
    except Exception:  # The file is refused when it is read.
        return False


def _png_frames(file: Any, encoded: bytes, still: Array) -> tuple[Array, list[float]]:
    """``still`` is the file's ordinary picture, whose type the frames share."""
    mode = {(): "L", (2,): "LA", (3,): "RGB", (4,): "RGBA"}[still.shape[2:]]
    frames, durations = _frames(file, mode, len(encoded))
    first = int(file.default_image)
    if still.dtype == np.uint8:
        return np.stack(frames[first:]), durations[first:]
    deep = imagecodecs.apng_decode(encoded).reshape(-1, *still.shape)
    return deep[-len(frames[first:]) :], durations[first:]


def _png(path: Path, file: Any) -> StoredImage:
    encoded = path.read_bytes()
    chunks = dict(_png_chunks(encoded))
    width, height, depth, colour_type = struct.unpack_from(">IIBB", chunks["IHDR"])
    check_claim(width * height * depth * _PNG_SAMPLES[colour_type] / 8, len(encoded), DEFLATE)
    data, frames, remarks = imagecodecs.png_decode(encoded), 1, []
    # Without this entry, Pillow would decode all pixels again to look for EXIF after them.
    file.info.setdefault("exif", bytes(chunks["eXIf"]) if "eXIf" in chunks else None)
    sizes, dpi = {}, _dpi(file)
    steps = {a: micrometres(_METRES_AN_INCH / n) for a, n in zip("XY", dpi, strict=False)}
    if not all(map(is_for_printing, steps.values())):
        sizes = {a: Size(float(f"{step:.6g}"), unit) for a, (step, unit) in steps.items()}
    fields = _noted(file.info.get(KEY), sizes)
    if file.is_animated:
        if file.default_image:
            remarks.append("the still picture that stands in for its animation is left out")
        data, durations = _png_frames(file, encoded, data)
        frames, fields["sizes"] = len(data), fields["sizes"] | _frame_step(durations)
        data = data if frames > 1 else data[0]
    colour = {name: bytes(chunks[name]) for name in PNG_COLOUR_CHUNKS if name in chunks}
    dpi = () if fields["sizes"].keys() - {"T"} else dpi
    return _described(file, data, frames, colour=colour, dpi=dpi, remarks=tuple(remarks), **fields)


def _opened(stream: Any) -> Any:
    """By content, since pictures often have another format's suffix. ``Image.open`` would refuse
    large ones."""
    start = stream.read(len(_PNG_SIGNATURE))
    stream.seek(0)
    openers: dict[bytes, Callable[..., Any]] = {
        _PNG_SIGNATURE: PngImagePlugin.PngImageFile,
        b"\xff\xd8": JpegImagePlugin.jpeg_factory,
        b"GIF8": GifImagePlugin.GifImageFile,
        b"RIFF": WebPImagePlugin.WebPImageFile,
        b"BM": BmpImagePlugin.BmpImageFile,
    }
    for signature, opener in openers.items():
        if start.startswith(signature):
            return opener(stream)
    raise Refusal("it is truncated, or is no PNG, JPEG, GIF, WebP or BMP")


def _lacks_rows(path: Path, file: Any) -> bool:
    """Whether a JPEG's data end before its last row. libjpeg then fills the rest with grey, and
    raises no error.

    A picture that ends in that grey is decoded again, with arbitrary bytes after its data. The
    decoder skips them if the data were complete, and otherwise makes pixels of them.
    """
    last_row = np.asarray(file.crop((0, file.height - 1, file.width, file.height)))
    if not np.isin(last_row, _JPEG_FILLERS).all():
        return False
    stream = io.BytesIO(path.read_bytes()[getattr(file, "offset", 0) :])
    JpegImagePlugin.JpegImageFile(stream)  # This reads past the header and its thumbnail.
    encoded = stream.getvalue()
    if (end := encoded.find(_JPEG_END, stream.tell())) < 0:
        return False
    probed = JpegImagePlugin.JpegImageFile(io.BytesIO(encoded[:end] + _JPEG_PROBE + _JPEG_END))
    return bool(probed.tobytes() != file.tobytes())


def _view(path: Path, views: list[int], series: int) -> StoredImage:
    with path.open("rb") as stream, _opened(stream) as file:
        file.seek(views[series])
        check_claim(file.width * file.height, path.stat().st_size, _MOST_PIXELS_A_BYTE[file.format])
        if file.format != "BMP" and _lacks_rows(path, file):
            raise Refusal(
                f"its header claims {file.height} rows, but its data end sooner: it is truncated "
                "or damaged"
            )
        return as_displayed(file)


def catalogue(path: Path) -> Catalogue:
    """The views of a JPEG with several, as from a stereo camera, are series. Previews are not."""
    with path.open("rb") as stream, _opened(stream) as file:
        if file.format == "PNG":
            return single(_png(path, file))
        if file.format in ("GIF", "WEBP"):
            most = _MOST_PIXELS_A_BYTE[file.format]
            check_claim(file.width * file.height, path.stat().st_size, most)
            return single(_animation(path, file))
        entries = file.mpinfo[_MPO_ENTRIES] if file.format == "MPO" else ()
    kinds = [entry["Attribute"]["MPType"] for entry in entries]
    views = [0] + [k for k, kind in enumerate(kinds) if k and "Thumbnail" not in kind]
    return Catalogue(names=[""] * len(views), read=partial(_view, path, views))
