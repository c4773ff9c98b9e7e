"""Arrays that lie in a file in one piece: .npy files, and the pixels of a plain TIFF."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.io.catalogue import Catalogue, Refusal, check_claim, single
from napari_tv.io.formats.arrays import FileArray, holds_alpha
from napari_tv.io.image import StoredImage
from napari_tv.pipeline.axes import guessed_axes


@dataclass(frozen=True)
class RawArray(FileArray):
    path: Path
    offset: int
    order: Any = "C"

    def __getitem__(self, index: Any) -> Array:
        # A new map for each read, so that pages that were read do not stay resident.
        mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[index], self.dtype.newbyteorder("="), subok=False)


def copy_into(source: Any, path: Path, offset: int) -> None:
    """Copy a chunked array into a file from ``offset`` on, a row of chunks at a time."""
    shape, chunks = source.shape, source.chunks
    rows = max(len(shape) - (3 if shape[-1] <= 4 else 2), 0)
    strides = [math.prod(shape[k + 1 :]) * source.dtype.itemsize for k in range(rows + 1)]
    with path.open("r+b") as file:
        for corner in itertools.product(*(range(0, shape[k], chunks[k]) for k in range(rows + 1))):
            threads.check_cancelled()
            slab = source[tuple(slice(a, a + n) for a, n in zip(corner, chunks, strict=False))]
            for index in np.ndindex(slab.shape[:rows]):
                file.seek(offset + int(np.dot(np.add(corner, (*index, 0)), strides)))
                file.write(np.ascontiguousarray(slab[index]).data)


def unlabelled(data: Any) -> StoredImage:
    """An array whose file says nothing of its axes."""
    axes = guessed_axes(data.shape)
    if axes.endswith("S") and data.shape[-1] == 4 and not holds_alpha(data, len(axes) - 1):
        axes = axes.replace("C", "Q").replace("S", "C")
    return StoredImage(data, axes, guessed=axes.replace("YX", "") if len(axes) > 2 else "")


def catalogue(path: Path) -> Catalogue:
    with path.open("rb") as file:
        first = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = header(file)
        offset = file.tell()
    if dtype.kind not in "biufc" or not shape or 0 in shape:
        raise Refusal(f"it holds no image, but an array of {dtype} with shape {shape}")
    check_claim(math.prod(shape) * dtype.itemsize, path.stat().st_size - offset)
    order = "F" if fortran else "C"
    data = RawArray(shape=shape, dtype=dtype, path=path.resolve(), offset=offset, order=order)
    return single(unlabelled(data))


def write_npy(path: Path, image: StoredImage) -> None:
    header = {"descr": image.data.dtype.str, "fortran_order": False, "shape": image.data.shape}
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header)
        offset = file.tell()
    copy_into(image.data, path, offset)
