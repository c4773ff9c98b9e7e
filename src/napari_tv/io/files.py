"""Which format a name stands for, and reading any of them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_tv.io.formats import omezarr, pictures, raw, tiff
from napari_tv.io.image import StoredImage


@dataclass(frozen=True)
class Format:
    read: Callable[[Path], StoredImage]
    write: Callable[[Path, StoredImage], None] | None = None
    order: Callable[[str], str] = str
    """The order in which it stores these axes. Raises if it cannot."""


_TIFF = Format(tiff.read, tiff.write)
_OME_TIFF = Format(tiff.read, tiff.write_ome, tiff.ome_order)
_JPEG = Format(pictures.read_jpeg)
ZARR = Format(omezarr.read, omezarr.finish, omezarr.order)
PNG = Format(pictures.read_png, pictures.write_png, pictures.png_order)
FORMATS = {
    ".ome.tif": _OME_TIFF,
    ".ome.tiff": _OME_TIFF,
    ".ome.btf": _OME_TIFF,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".btf": _TIFF,
    ".ome.zarr": ZARR,
    ".zarr": ZARR,
    ".png": PNG,
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".npy": Format(raw.read_npy, raw.write_npy),
}


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def suffix(path: Path) -> str:
    """The known suffix of a name, in lower case; or an empty string."""
    return next((known for known in FORMATS if path.name.lower().endswith(known)), "")


def read_image(path: str | os.PathLike[str]) -> StoredImage:
    """Open a TIFF, OME-Zarr, PNG, JPEG or .npy file: ``.data``, ``.axes``, ``.spacing``, ``.unit``.

    ``data`` is a NumPy array, or for a zarr store or a file of over 256 MB one that is read on
    demand. A truncated or damaged file raises ValueError.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    kind = ZARR if is_store(path) else FORMATS.get(suffix(path))
    if kind is None:
        raise ValueError(f"Cannot read {path}: the known suffixes are {', '.join(FORMATS)}.")
    try:
        return kind.read(path)
    except (PermissionError, Warning):
        raise
    except Exception as error:  # Each decoder fails on a damaged file in ways of its own.
        reason = str(error).rstrip(".") or type(error).__name__
        if not reason.startswith("it"):
            reason = f"it is truncated, damaged or of another format ({reason})"
        raise ValueError(f"Cannot read {path}: {reason}.") from error
