"""What an output file can hold, and whether it may be written."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_tv.io import files
from napari_tv.io.image import StoredImage

DTYPES = ("float32", "float64", "uint8", "uint16", "uint32", "int8", "int16", "int32")


class Losses(NamedTuple):
    """Of ``size`` values, those that an integer type could not hold: beyond its range, and NaN.
    ``dropped`` are remarks on the metadata that the format could not hold."""

    size: int
    clipped: int
    missing: int
    dropped: tuple[str, ...] = ()

    def remarks(self) -> list[str]:
        remarks = []
        if self.clipped:
            share = f"{100 * self.clipped / self.size:.3g}%"
            remarks.append(f"{self.clipped} of {self.size} values ({share}) were clipped")
        if self.missing:
            remarks.append(f"{self.missing} NaN values became 0")
        return [*remarks, *self.dropped]


def format_of(target: Path) -> files.Format:
    kind = files.FORMATS.get(files.suffix(target))
    if kind is None or kind.write is None:
        known = ", ".join(name for name, each in files.FORMATS.items() if each.write)
        raise ValueError(f"Cannot write {target}: its suffix must be one of {known}.")
    return kind


def dtype_for(kind: files.Format, source: np.dtype, wanted: Any) -> np.dtype:
    """By default float32; or the source's, in a format that has only integers."""
    if wanted is None and kind.dtypes:
        wanted = "uint8" if source.kind == "b" else source.name
    name = "float32" if wanted is None else np.dtype(wanted).name
    allowed = kind.dtypes or DTYPES
    if name not in allowed:
        raise ValueError(f"This format cannot hold {name}. Give one dtype of {', '.join(allowed)}.")
    return np.dtype(name)


def transposition(axes: str, wanted: str) -> tuple[int, ...]:
    """To the ``wanted`` axes. Q may occur several times."""
    places = {a: [k for k, other in enumerate(axes) if other == a] for a in axes}
    return tuple(places[letter].pop(0) for letter in wanted)


def check_size(kind: files.Format, image: StoredImage) -> None:
    if kind.longest and max(image.data.shape) > kind.longest:
        raise ValueError(
            f"This format holds at most {kind.longest} pixels a side, and the image has "
            f"{max(image.data.shape)}. Write .tif or .zarr."
        )


def check(target: Path, overwrite: bool) -> None:
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another name, or use --overwrite.")
    if target.is_dir() and any(target.iterdir()) and not files.is_store(target):
        raise IsADirectoryError(f"{target} is a folder, not a zarr store: it is left alone.")
