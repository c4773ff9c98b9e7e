"""Which format a name stands for, and reading any of them."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from numbers import Integral
from pathlib import Path
from typing import Self

from napari_tv.io import planes
from napari_tv.io.catalogue import Catalogue, Refusal
from napari_tv.io.formats import (
    arrays,
    omezarr,
    omezarr_writer,
    picture_writer,
    pictures,
    plugins,
    raw,
)
from napari_tv.io.formats.tiff import reader as tiff_reader
from napari_tv.io.formats.tiff import writer as tiff_writer
from napari_tv.io.image import StoredImage

_MOST_LISTED = 20


@dataclass(frozen=True)
class Format:
    """``order`` gives the order in which ``write`` stores some axes, and raises if it cannot.
    ``members`` are the files that one is read with. ``dtypes``, unless empty, are all that it can
    be written in, and ``longest`` is the most pixels along an axis."""

    open: Callable[[Path], Catalogue]
    write: Callable[[Path, StoredImage], None] | None = None
    order: Callable[[str], str] = str
    members: Callable[[Path], list[Path]] = lambda path: [path]
    dtypes: tuple[str, ...] = ()
    longest: int | None = None
    is_store: bool = False


def _on_demand(module: str) -> Format:
    """A format whose library is imported when a file needs it."""
    return Format(lambda path: import_module(f"napari_tv.io.formats.{module}").catalogue(path))


_TIFF_SET = Format(tiff_reader.catalogue, members=tiff_reader.members)
_TIFF = replace(_TIFF_SET, write=tiff_writer.write)
_OME_TIFF = replace(_TIFF_SET, write=tiff_writer.write_ome, order=tiff_writer.ome_order)
_ZARR = Format(omezarr.catalogue, omezarr_writer.finish, omezarr_writer.order, is_store=True)
_PICTURE = Format(pictures.catalogue, order=picture_writer.order)
_PNG = replace(_PICTURE, write=picture_writer.write_png, dtypes=("uint8", "uint16"), longest=10**6)
_JPEG = replace(_PICTURE, write=picture_writer.write_jpeg, dtypes=("uint8",), longest=65_500)
_MRC_SUFFIXES = (".dv", ".r3d", ".mrc", ".mrcs", ".rec", ".map", ".ccp4", ".st", ".ali")
FORMATS = {
    **dict.fromkeys((".ome.tif", ".ome.tiff", ".ome.btf"), _OME_TIFF),
    **dict.fromkeys((".tif", ".tiff", ".btf"), _TIFF),
    **dict.fromkeys((".companion.ome", ".ome", ".tf2", ".tf8"), _TIFF_SET),
    **dict.fromkeys((".lsm", ".stk"), Format(tiff_reader.catalogue)),
    ".ome.zarr": replace(_ZARR, order=omezarr_writer.strict_order),
    ".zarr": _ZARR,
    ".png": _PNG,
    **dict.fromkeys((".jpg", ".jpeg"), _JPEG),
    **dict.fromkeys((".apng", ".jfif", ".mpo", ".bmp", ".gif", ".webp"), _PICTURE),
    ".npy": Format(raw.catalogue, raw.write_npy),
    ".nd2": _on_demand("nikon"),
    ".czi": _on_demand("zeiss"),
    ".lif": _on_demand("leica"),
    ".ims": _on_demand("imaris"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), _on_demand("hdf5")),
    **dict.fromkeys(_MRC_SUFFIXES, _on_demand("mrc")),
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


def _catalogue(path: Path) -> Catalogue:
    kind = _ZARR if is_store(path) else FORMATS.get(suffix(path))
    if kind is not None and (kind.is_store or not path.is_dir()):
        return kind.open(path)
    if path.is_dir():
        return planes.catalogue(_numbered(path), _read_plane)
    return plugins.catalogue(path, known=list(FORMATS))


def _read_plane(path: Path) -> StoredImage:
    with ImageFile(path) as file:
        return file.read(FIRST)


def _listed(names: Sequence[str]) -> str:
    """The series by number, with their names."""
    entries = [f"{k} ({name})" if name else str(k) for k, name in enumerate(names[:_MOST_LISTED])]
    return ", ".join(entries) + (f", ... {len(names) - 1}" if names[_MOST_LISTED:] else "")


class ImageFile:
    """An opened file, store or folder of planes, from which any number of series can be read."""

    def __init__(self, path: Path) -> None:
        if not os.path.exists(path):  # noqa: PTH110
            raise FileNotFoundError(f"{path} does not exist.")
        self.path = path
        with self._explained():
            self._catalogue = _catalogue(path.absolute())
            self.names = self._catalogue.names
            if not self.names:
                self._catalogue.close()
                raise Refusal("it is truncated or holds no image")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._catalogue.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Each library fails in ways of its own. All become a ValueError that names the file."""
        try:
            yield
        except (PermissionError, Warning):
            raise
        except Exception as error:
            reason = str(error).rstrip(".") or type(error).__name__
            if isinstance(error, ImportError | MemoryError | NotImplementedError):
                reason = f"its reader cannot handle it ({reason})"
            elif not isinstance(error, Refusal) and not is_folder(self.path):
                reason = (
                    "it may be truncated or corrupt, or a variant that its reader does not know "
                    f"({reason})"
                )
            raise ValueError(f"Cannot read {self.path}: {reason}.") from error

    def read(self, series: int) -> StoredImage:
        """What is left out is named in the image's ``remarks``."""
        with self._explained():
            if series >= len(self.names):
                raise Refusal(f"it has no series {series}, only {_listed(self.names)}")
            image = self._catalogue.read(int(series)).with_noted_metadata()
            image = replace(image, data=arrays.loaded_if_small(image.data), series=self.names)
        if series is FIRST and len(self.names) > 1:
            image = image.remarked(
                f"it holds {len(self.names)} images, and only the first is read. Choose with "
                f"--series N or --series all, or series=N in Python, from {_listed(self.names)}"
            )
        return image


def read_image(path: str | os.PathLike[str], series: int = FIRST) -> StoredImage:
    """Open an image file, a zarr store, or a folder of numbered planes.

    Parameters
    ----------
    path : str or path-like
        Its suffix gives the format. A file of a format that napari-tv does not know is handed to
        ``bioio``, if that is installed.
    series : int, optional
        The index of the image in a file that holds several, such as stage positions. By default the
        first is read, with a warning that lists the others.

    Returns
    -------
    StoredImage
        The pixels in ``data``, with their ``axes``, ``spacing`` and ``unit``. It also has the
        ``origin``, the ``channels``, the ``microscope`` and the names of all the ``series``.
        ``data`` is a NumPy array, but it is read on demand for a zarr store or a file of over 256
        MB. Whatever is left out is named in a warning, and in ``remarks``.

    Raises
    ------
    ValueError
        If the file is truncated, damaged or of an unknown format.

    Examples
    --------
    >>> import numpy as np, tifffile
    >>> import napari_tv as tv
    >>> stack = np.zeros((5, 32, 48), np.uint16)
    >>> stated = {"axes": "ZYX", "spacing": 0.5, "unit": "um"}
    >>> tifffile.imwrite("stack.tif", stack, imagej=True, resolution=(4, 4), metadata=stated)
    >>> image = tv.read_image("stack.tif")
    >>> image.data.shape, image.axes, image.spacing, image.unit
    ((5, 32, 48), 'ZYX', (0.5, 0.25, 0.25), 'micrometer')
    """
    path = Path(path)
    if isinstance(series, bool) or not isinstance(series, Integral) or series < 0:
        raise ValueError(f"series must be a whole number from 0 on, not {series!r}.")
    with ImageFile(path) as file:
        image = file.read(series)
    for remark in image.remarks:
        warnings.warn(f"{path.name}: {remark}.", stacklevel=2)
    return image
