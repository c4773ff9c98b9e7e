"""Plain HDF5 files, through h5py. Each data set of numbers is a series."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.io.catalogue import Catalogue
from napari_tv.io.formats import gaps, hdf5_datasets, raw
from napari_tv.io.formats.arrays import FileArray
from napari_tv.io.formats.handles import Handle
from napari_tv.io.image import StoredImage
from napari_tv.io.units import MICROMETRE, Size
from napari_tv.pipeline.axes import axes_named


@dataclass(frozen=True)
class _Dataset(FileArray):
    handle: Handle
    name: str

    def __getitem__(self, index: Any) -> Array:
        with self.handle.use() as file:
            return hdf5_datasets.read(file[self.name], index).astype(self.dtype, copy=False)


def _axis_names(dataset: Any) -> list[str]:
    """From the attribute that ilastik writes, or else HDF5's own labels or netCDF's scales."""
    with suppress(KeyError, TypeError, ValueError):
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
        if len(names) == dataset.ndim:
            return names
    # Through ``dataset.dims``, HDF5 crashes on labels of a type that it does not expect.
    labels = np.ravel(dataset.attrs.get("DIMENSION_LABELS", ()))
    names = [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
    if not any(names):
        scales = dataset.attrs.get("DIMENSION_LIST", ())
        names = [dataset.file[own[0]].name.rpartition("/")[2] if len(own) else "" for own in scales]
    return names if len(names) == dataset.ndim else []


def _read(handle: Handle, name: str) -> StoredImage:
    with handle.use() as file:
        dataset = file[name]
        dtype = dataset.dtype.newbyteorder("=")
        data = _Dataset(shape=dataset.shape, dtype=dtype, handle=handle, name=name)
        axes = axes_named(_axis_names(dataset))
        image = StoredImage(data, axes) if axes else raw.unlabelled(data)
        # Fiji's HDF5 plugin states the voxel size like this, in the order Z, Y, X.
        steps = np.ravel(dataset.attrs.get("element_size_um", ()))[::-1]
        sizes = {a: Size(float(f"{s:.7g}"), MICROMETRE) for a, s in zip("XYZ", steps, strict=False)}
        outer = min((image.axes.index(a) for a in "YX" if a in image.axes), default=0)
        present = hdf5_datasets.written(dataset, outer)
    guessed = image.guessed.replace("Z", "") if "Z" in sizes else image.guessed
    return gaps.recorded(replace(image, sizes=sizes, guessed=guessed), present)


def catalogue(path: Path) -> Catalogue:
    """One-dimensional data sets count only in a file that has no others."""
    dimensions: dict[str, int] = {}

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "biufc" and (node.size or 0) > 1:
            dimensions[name] = node.ndim

    handle = Handle(path, hdf5_datasets.opened)
    with handle.use() as file:
        file.visititems(note)
    names = [name for name, count in dimensions.items() if count > 1] or list(dimensions)
    return Catalogue(names=names, read=lambda k: _read(handle, names[k]), close=handle.close)
