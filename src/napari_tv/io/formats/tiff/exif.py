"""A photograph's EXIF and XMP in a TIFF. tifffile cannot write EXIF's directories, so Pillow
encodes them and they are appended to the file."""

import struct
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import tifffile
from PIL import Image

from napari_tv.io import photo
from napari_tv.io.photo import DESCRIPTIVE, SUBDIRECTORIES, Photo

_XMP, _ICC = 700, 34675


def read(page: Any) -> Photo:
    """Malformed tags are no reason to refuse the pixels, and count as absent."""
    xmp, exif, file = page.tags.valueof(_XMP, b""), b"", page.parent
    if any(tag in page.tags for tag in (*DESCRIPTIVE, *SUBDIRECTORIES)):
        tags = Image.Exif()
        tags.bigtiff, tags.endian = file.is_bigtiff, file.byteorder
        with (
            Path(file.filehandle.path).open("rb") as stream,
            warnings.catch_warnings(action="ignore"),
            suppress(Exception),
        ):
            tags.load_from_fp(stream, page.offset)
            exif = photo.upright_exif(tags, DESCRIPTIVE)
    return Photo(exif=exif, xmp=photo.upright_xmp(xmp) if isinstance(xmp, bytes | str) else b"")


def _stand_in(pointer: int) -> int:
    """tifffile refuses a pointer's own code. The unassigned one before it sorts to its place."""
    return pointer - 1


def extra_tags(described: Photo, icc: bytes | None, is_big: bool) -> list[tuple[Any, ...]]:
    """For ``tifffile.imwrite``. In a BigTIFF only the note has EXIF's directories."""
    tags = described.tags()
    blocks = ((_XMP, described.xmp), (_ICC, icc))
    extra: list[tuple[Any, ...]] = [(code, "B", len(b), b, True) for code, b in blocks if b]
    for code in DESCRIPTIVE:
        if isinstance(text := tags.get(code), str) and text:
            extra.append((code, "s", 0, text.encode("latin-1", "replace"), True))
    pointers = [] if is_big else [pointer for pointer in SUBDIRECTORIES if pointer in tags]
    return extra + [(_stand_in(pointer), "I", 1, 0, True) for pointer in pointers]


def append_directories(path: Path, described: Photo) -> None:
    """Complete a little-endian file that was written with ``extra_tags``."""
    tags = described.tags()
    if not any(pointer in tags for pointer in SUBDIRECTORIES):
        return
    with tifffile.TiffFile(path) as written:
        own = written.pages.first.tags
        entries = {p: own[_stand_in(p)].offset for p in SUBDIRECTORIES if _stand_in(p) in own}
    with path.open("r+b") as file:
        for pointer, entry in entries.items():
            directory = photo.directory(tags.get_ifd(pointer), photo.HEADERS["<"], pointer)
            start = file.seek(0, 2)
            start += file.write(bytes(start % 2))
            file.write(directory.tobytes(start))
            file.seek(entry)
            file.write(struct.pack("<HHII", pointer, tifffile.DATATYPE.LONG, 1, start))
