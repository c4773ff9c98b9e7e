"""Which format a name stands for, and reading any of them."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral
from pathlib import Path

from napari_tv.io import planes
from napari_tv.io.formats import omezarr, omezarr_writer, pictures, raw
from napari_tv.io.formats.tiff import reader as tiff_reader
from napari_tv.io.formats.tiff import writer as tiff_writer
from napari_tv.io.image import StoredImage

Read = Callable[[Path, int], StoredImage]


@dataclass(frozen=True)
class Format:
    """``read`` takes a file and the number of a series. ``order`` gives the order in which
    ``write`` stores some axes, and raises if it cannot. ``members`` are the files that one is read
    with. ``dtypes``, unless empty, are all that it can be written in."""

    read: Read
    write: Callable[[Path, StoredImage], None] | None = None
    order: Callable[[str], str] = str
    members: Callable[[Path], list[Path]] = lambda path: [path]
    dtypes: tuple[str, ...] = ()
    is_store: bool = False


def _vendor(module: str) -> Format:
    """Its library is imported when a file needs it."""
    return Format(lambda *file: import_module(f"napari_tv.io.formats.{module}").read(*file))


_TIFF = Format(tiff_reader.read, tiff_writer.write, members=tiff_reader.members)
_OME_TIFF = Format(
    tiff_reader.read, tiff_writer.write_ome, tiff_writer.ome_order, tiff_reader.members
)
_ZARR = Format(omezarr.read, omezarr_writer.finish, omezarr_writer.order, is_store=True)
_JPEG = Format(pictures.read_jpeg, pictures.write_jpeg, pictures.png_order, dtypes=("uint8",))
FORMATS = {
    **dict.fromkeys((".ome.tif", ".ome.tiff", ".ome.btf"), _OME_TIFF),
    **dict.fromkeys((".tif", ".tiff", ".btf"), _TIFF),
    **dict.fromkeys(
        (".companion.ome", ".ome"), Format(tiff_reader.read, members=tiff_reader.members)
    ),
    ".lsm": Format(tiff_reader.read),
    ".ome.zarr": Format(
        omezarr.read, omezarr_writer.finish, omezarr_writer.strict_order, is_store=True
    ),
    ".zarr": _ZARR,
    ".png": Format(
        pictures.read_png, pictures.write_png, pictures.png_order, dtypes=("uint8", "uint16")
    ),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".bmp": Format(pictures.read_bmp),
    ".npy": Format(raw.read_npy, raw.write_npy),
    ".nd2": _vendor("nikon"),
    ".czi": _vendor("zeiss"),
    ".lif": _vendor("leica"),
    ".ims": _vendor("imaris"),
    **dict.fromkeys((".dv", ".r3d", ".mrc", ".mrcs", ".rec"), _vendor("mrc")),
}


class _Unchosen(int):
    """The first series, where the caller did not ask for one and so may not know of the others."""


FIRST = _Unchosen(0)


def is_store(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))  # noqa: PTH113


def is_folder(path: Path) -> bool:
    """False also where that cannot be told."""
    return os.path.isdir(path) and not is_store(path)  # noqa: PTH112


def suffix(path: Path) -> str:
    """The known suffix of a name, in lower case; or an empty string."""
    return next((known for known in FORMATS if path.name.lower().endswith(known)), "")


def _numbered(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if suffix(p) and not p.name.startswith("."))


def members(path: Path) -> list[Path]:
    """All the files that an image is read from, the leading one first. A damaged file stands alone,
    and is refused when it is read."""
    try:
        if is_folder(path):
            return _numbered(path)
        return FORMATS[suffix(path)].members(path)
    except Exception:
        return [path]


def _read(path: Path, series: int) -> StoredImage:
    kind = _ZARR if is_store(path) else FORMATS.get(suffix(path))
    if kind is not None and (kind.is_store or not path.is_dir()):
        return kind.read(path.absolute(), series)
    if path.is_dir():
        return planes.read_folder(_numbered(path.absolute()), series, _read_plane)
    raise ValueError(f"its suffix is none of {', '.join(FORMATS)}")


def _read_plane(path: Path) -> StoredImage:
    return read_image(path, 0)


def read_image(path: str | os.PathLike[str], series: int = FIRST) -> StoredImage:
    """Open an image file, a zarr store, or a folder of numbered planes.

    The result has ``data``, ``axes``, ``spacing`` and ``unit``, and what else the file says: see
    ``StoredImage``. ``data`` is a NumPy array, or for a zarr store or a file of over 256 MB one
    that is read on demand. ``series`` picks one of several images, whose names are in ``.series``.
    A truncated or damaged file raises ValueError.
    """
    path = Path(path)
    if isinstance(series, bool) or not isinstance(series, Integral) or series < 0:
        raise ValueError(f"series must be a whole number from 0 on, not {series!r}.")
    if not os.path.exists(path):  # noqa: PTH110
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        image = _read(path, int(series)).with_noted_metadata()
    except (PermissionError, Warning):
        raise
    except Exception as error:  # Each decoder fails on a damaged file in ways of its own.
        reason = str(error).rstrip(".") or type(error).__name__
        if not reason.startswith("it") and not path.is_dir():
            reason = f"it is truncated, damaged or of another format ({reason})"
        raise ValueError(f"Cannot read {path}: {reason}.") from error
    if series is FIRST and len(image.series) > 1:
        warnings.warn(
            f"{path.name} holds {len(image.series)} images, and only the first is read. For the "
            "others use --series N or --series all, or series=N in Python.",
            stacklevel=2,
        )
    return image
