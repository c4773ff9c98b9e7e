"""The writers behind napari's own Save dialogs."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import npe2
import numpy as np

from napari_tv.viewer.display import plot
from napari_tv.viewer.saving.saveable import LayerData, joined

_MOST_BYTES = 200
"""Chosen: file systems allow 255 in a name, and suffixes need some."""
_DEVICES = {"con", "prn", "aux", "nul", *(f"{a}{k}" for a in ("com", "lpt") for k in range(10))}
"""Windows allows no file of these names."""


def file_stems(names: Iterable[str]) -> Iterator[str]:
    """A file name for each layer name. They are valid on any system, and differ in more than
    case."""
    taken = set(_DEVICES)
    for name in names:
        plain = "".join(c if c.isalnum() or c in " -_()[]" else "_" for c in name)
        plain = plain.encode()[:_MOST_BYTES].decode(errors="ignore").strip() or "layer"
        stem, count = plain, 1
        while stem.casefold() in taken:
            count += 1
            stem = f"{plain} ({count})"
        taken.add(stem.casefold())
        yield stem


def write_images(path: str, layers: Sequence[LayerData]) -> list[str]:
    """Write image layers as the channels of one file, and warn of anything that is lost."""
    for remark in joined(layers).save(Path(path)):
        warnings.warn(f"{Path(path).name}: {remark}.", stacklevel=2)
    return [path]


def write_folder(path: str, layers: Sequence[LayerData]) -> list[str]:
    """Write a file for each layer, except for the plot's, which napari's own writer refuses."""
    folder, written = Path(path), []
    folder.mkdir(parents=True, exist_ok=True)
    kept = [layer for layer in layers if plot.MARK not in layer[1]["metadata"]]
    stems = file_stems(state["name"] for _, state, _ in kept)
    for (data, state, kind), stem in zip(kept, stems, strict=True):
        name = str(folder / stem)
        if kind == "image":
            written += write_images(f"{name}.tif", [(data, state, kind)])
        elif kind == "vectors":
            np.save(f"{name}.npy", data)
            written.append(f"{name}.npy")
        else:
            written += npe2.write(name, [(data, state, kind)], plugin_name="napari")
    return written
