"""OME-TIFF sets: several files, whose XML stands in each, in a master or in a companion."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import tifffile

from napari_tv.io.formats import ome_xml

COMPANION = ".ome"


class OmeSet(NamedTuple):
    """``files`` are those that hold pixels and exist. ``holder`` has the ``xml``."""

    xml: str
    holder: Path
    files: tuple[Path, ...]


def _xml_in(path: Path) -> str | None:
    if path.name.lower().endswith(COMPANION):
        return path.read_text("utf-8-sig", errors="replace")
    with tifffile.TiffFile(path, is_stk=False) as file:
        return file.ome_metadata if file.is_ome else None


@lru_cache(8)
def _files(holder: Path, xml: str) -> tuple[Path, ...]:
    """A file may have been renamed since it was written, so it knows itself by its UUID."""
    root = ome_xml.parse(xml)
    names = [
        holder.name if uuid.text == root.get("UUID") else uuid.get("FileName", holder.name)
        for uuid in root.iterfind(".//{*}TiffData/{*}UUID")
    ]
    return tuple(holder.parent / name for name in dict.fromkeys(names)) or (holder,)


def find(path: Path) -> OmeSet | None:
    """The set of any of its files. None for another TIFF, or for one whose master is gone."""
    if (xml := _xml_in(path)) is None:
        return None
    holder, pointer = path, ome_xml.parse(xml).find("{*}BinaryOnly")
    if pointer is not None:
        holder = path.parent / pointer.get("MetadataFile", "")
        if not holder.is_file() or (xml := _xml_in(holder)) is None:
            return None
    return OmeSet(xml, holder, tuple(file for file in _files(holder, xml) if file.is_file()))


def members(path: Path) -> list[Path]:
    """All the files that this one is read with, the one with the XML first."""
    found = find(path)
    return [path] if found is None else list(dict.fromkeys([found.holder, *found.files, path]))
