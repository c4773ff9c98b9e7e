"""Writing a tiny image with the real one's metadata, and reading it back, before any long work.

What a format refuses is thus refused before the run, and what it drops is named, without a second
account of each format's limits that could go out of date.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import zarr

from napari_tv.io import files, staging, targets
from napari_tv.io.formats import omezarr_writer
from napari_tv.io.image import StoredImage
from napari_tv.io.units import Size, convert

_SIDE = 5
"""Chosen: the shortest axis that no writer takes for colours."""
_SAME = 1e-4
"""Chosen: a length that comes back within this share has been kept."""


def _is_kept(size: Size, back: Size | None) -> bool:
    if back is None or (size.unit is None) != (back.unit is None):
        return size == (1, None)
    return math.isclose(convert(back, size.unit), size.step, rel_tol=_SAME)


def _dropped(image: StoredImage, back: StoredImage) -> Iterator[str]:
    long = [a for a in image.axes if image.length(a) > 1]
    if [a for a in back.axes if back.length(a) > 1] != long:
        yield f"the names of the axes {image.axes}"
    for words, letters, own, read in (
        ("the pixel size", "ZYX", image.sizes, back.sizes),
        ("the time step", "T", image.sizes, back.sizes),
        ("the origin", "ZYX", image.origin, back.origin),
    ):
        if not all(_is_kept(own[a], read.get(a)) for a in letters if a in own and a in long):
            yield words
    names = [channel.name for channel in image.channels]
    if any(names) and names != [channel.name for channel in back.channels]:
        yield "the channels' names"
    if image.microscope != back.microscope:
        yield "the optics"
    if image.icc and not back.icc:
        yield "the colour profile"
    if image.photo.exif and not back.photo.exif:
        yield "the EXIF"


def rehearse(image: StoredImage, dtype: np.dtype, target: Path, folder: Path) -> tuple[str, ...]:
    """Remarks on what ``target`` will lack. The trial file is made in ``folder`` and removed."""
    kind, trial = targets.format_of(target), folder / f"rehearsal{files.suffix(target)}"
    assert kind.write is not None
    targets.check_size(kind, image)
    axes = kind.order(image.axes)
    lengths = [image.data.shape[k] for k in targets.transposition(image.axes, axes)]
    shape = tuple(
        n if a in "CS" else min(n, _SIDE if a in "YX" else 2)
        for a, n in zip(axes, lengths, strict=True)
    )
    note = {"recipe": None, "metadata": image.metadata_note()}
    staging.remove(trial)
    try:
        store = (
            omezarr_writer.create(trial / "0", axes, shape, shape, dtype)
            if kind.is_store
            else zarr.zeros(shape, chunks=shape, dtype=dtype)
        )
        small = replace(image, data=store, axes=axes, levels=(), note=note)
        kind.write(trial, small)
        with files.ImageFile(trial) as file:
            dropped = list(_dropped(small, file.read(0)))
    except OSError:
        raise
    except Exception as error:
        raise ValueError(f"Cannot write {target}: {error}") from error
    finally:
        staging.remove(trial)
    return (f"its format cannot hold {', '.join(dropped)}",) if dropped else ()
