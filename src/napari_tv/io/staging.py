"""The hidden folder in which an output grows, so that it appears whole or not at all."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from filelock import FileLock, Timeout

from napari_tv.core.arrays import Array, Shape
from napari_tv.io.formats import omezarr_writer
from napari_tv.pipeline.result import Result
from napari_tv.tiles.tiling import Tiling

# Chosen: chunks of about 4 MB in float32.
_VOLUME_CHUNK = {"Z": 16, "Y": 256, "X": 256}
_PLANE_CHUNK = {"Z": 16, "Y": 1024, "X": 1024}
_LINE_CHUNK = {"Z": 16, "X": 1 << 20}


class TileReport(NamedTuple):
    """How many of a finished tile's values were clipped and NaN, and whether it hit max_iter."""

    clipped: int
    missing: int
    unconverged: bool


def converted(image: Array, dtype: np.dtype) -> tuple[Array, int, int]:
    """Rounded and clipped if the type is an integer; and how many values were clipped, and NaN."""
    if dtype.kind == "f":
        return image.astype(dtype, copy=False), 0, 0
    limits = np.iinfo(dtype)
    exact = np.float64 if dtype.itemsize > 2 else np.promote_types(image.dtype, np.float32)
    rounded = np.rint(image, dtype=exact)
    clipped = np.count_nonzero((rounded < limits.min) | (rounded > limits.max))
    missing = np.isnan(rounded)
    rounded[missing] = 0
    return rounded.clip(limits.min, limits.max).astype(dtype), int(clipped), int(missing.sum())


def _chunks(tiling: Tiling) -> list[int]:
    """Chunks that tiles never share, so that each is written once and by one task."""
    axes = tiling.recipe.axes or ""
    if "Z" in axes and tiling.cuts[axes.index("Z")].length > 1:
        sides = _VOLUME_CHUNK
    else:
        sides = _PLANE_CHUNK if "Y" in axes else _LINE_CHUNK
    chunks = []
    for letter, cut in zip(axes, tiling.cuts, strict=True):
        most = min(sides.get(letter, cut.step), cut.step)
        if cut.step < cut.length:
            most = next(n for n in range(most, 0, -1) if cut.step % n == 0)
        chunks.append(most)
    return chunks


@dataclass(frozen=True)
class Store:
    """Takes finished tiles, in any process that sees the folder. ``order`` transposes them."""

    folder: Path
    tiling: Tiling
    order: tuple[int, ...]
    dtype: np.dtype

    @property
    def image(self) -> Path:
        return self.folder / "image"

    def array(self) -> Any:
        return zarr.open_array(self.image / "0", mode="r+").with_config(
            {"write_empty_chunks": True}
        )

    def _report_file(self, tile: Shape) -> Path:
        return self.folder / "tiles" / ".".join(map(str, tile))

    def __call__(self, tile: Shape, result: Result) -> None:
        image, clipped, missing = converted(result.image, self.dtype)
        inner = self.tiling.inner(tile)
        self.array()[tuple(inner[axis] for axis in self.order)] = image.transpose(self.order)
        self._report_file(tile).write_text(
            json.dumps(TileReport(clipped, missing, not result.converged))
        )

    def has(self, tile: Shape, data: Array) -> bool:
        """Whether the tile was finished from this very input. If not, it is begun anew."""
        digest = hashlib.sha256(np.ascontiguousarray(data).view(np.uint8).data).hexdigest()
        record = self.folder / "inputs" / self._report_file(tile).name
        if self.report(tile) and record.exists() and record.read_text() == digest:
            return True
        self._report_file(tile).unlink(missing_ok=True)
        record.write_text(digest)
        return False

    def report(self, tile: Shape) -> TileReport | None:
        """None if the tile is not finished."""
        try:
            return TileReport(*json.loads(self._report_file(tile).read_text()))
        except (FileNotFoundError, ValueError):
            return None

    def begin(self, job: str) -> None:
        """Keep the tiles of an earlier run only if they were made in the same way."""
        plan, job = self.folder / "job", f"{job} {self.tiling.cuts} {self.tiling.step_logs}"
        if plan.exists() and plan.read_text() == job and (self.image / "0").exists():
            return
        plan.unlink(missing_ok=True)
        for name in ("tiles", "inputs", "image"):
            remove(self.folder / name)
        for name in ("tiles", "inputs"):
            (self.folder / name).mkdir()
        letters, sides = self.tiling.recipe.axes or "", _chunks(self.tiling)
        axes = "".join(letters[k] for k in self.order)
        shape = tuple(self.tiling.cuts[k].length for k in self.order)
        omezarr_writer.create(
            self.image / "0", axes, shape, tuple(sides[k] for k in self.order), self.dtype
        )
        plan.write_text(job)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def folder_of(target: Path) -> Path:
    return target.absolute().with_name(f".{target.name}.partial")


@contextmanager
def work_folder(target: Path) -> Iterator[Path]:
    """The target's hidden folder, for this process alone. It stays only if it holds tiles that a
    rerun can use."""
    folder = folder_of(target)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / "lock").acquire(timeout=0)
    except Timeout:
        raise FileExistsError(f"Another run is writing {target} right now.") from None
    keep = False
    try:
        with lock:
            yield folder
    except BaseException:
        keep = any(folder.glob("tiles/*")) or (folder / "replaced").exists()
        raise
    finally:
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)


def publish(draft: Path, target: Path) -> None:
    """Rename a finished file or store into place. A store cannot replace another in one step, so
    the old one is moved aside first."""
    if draft.is_file():
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(target)
        return
    for leftover in draft.rglob("*.partial"):  # Of chunks that a killed process was writing.
        leftover.unlink()
    aside = draft.with_name("replaced")
    if os.path.lexists(target):
        remove(aside)
        target.rename(aside)
    try:
        draft.rename(target)
    except BaseException:
        with suppress(OSError):
            aside.rename(target)
        raise
