"""Restoring an image into a file, tile by tile."""

import errno
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.io import files, recipes, rehearsal, staging, targets, verdict
from napari_tv.io.formats import omezarr_writer
from napari_tv.io.formats.arrays import header_only
from napari_tv.io.identity import Inputs
from napari_tv.io.image import StoredImage
from napari_tv.models.base import Model
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.memory import readable
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.setup import Setup
from napari_tv.tiles import scheduling
from napari_tv.tiles.lazy import graph
from napari_tv.tiles.tiling import Tiling


@dataclass(frozen=True)
class Report:
    """What was written. ``clipped`` and ``missing`` count the values that an integer type could
    not hold: those beyond its range, and NaN, which became 0."""

    path: Path
    recipe: Recipe
    converged: bool
    size: int
    clipped: int
    missing: int
    findings: tuple[str, ...] = ()

    def remarks(self) -> list[str]:
        remarks = targets.Losses(self.size, self.clipped, self.missing).remarks()
        if not self.converged:
            remarks.append("not converged: it stopped at max_iter")
        return [*remarks, *self.findings]


def _digest(described: Any) -> str:
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]


class Job:
    """One image, one recipe and one target. Its arguments are checked at once.

    A job takes over those tiles of an interrupted one that it would make from the same pixels in
    the same way. ``empty`` is a region to measure the noise in. ``source_digest`` identifies the
    input's content, so that a later batch can tell that the output is this job's.
    """

    def __init__(
        self,
        image: StoredImage,
        target: Path,
        recipe: Recipe,
        dtype: Any = None,
        empty: Any = None,
        source_digest: str = "",
    ) -> None:
        kind = targets.format_of(target)
        self.setup = Setup(image.data, image.completed(recipe))
        self.image, self.target, self._kind = image.relabelled(recipe.axes), target, kind
        if recipe.spacing and not image.unit and len(set(recipe.spacing) | {1.0}) > 1:
            self.image = self.image.relabelled(None, recipe.spacing)
        self._stored_axes = kind.order(self.image.axes)
        self.order = targets.transposition(self.image.axes, self._stored_axes)
        self._dtype = targets.dtype_for(kind, image.data.dtype, dtype)
        self._sample = DataSample(image.data, self.setup.layout, empty)
        asked = recipes.encode(self.setup.recipe)
        self.fingerprint = _digest(
            [source_digest, asked, self._dtype.name, repr(empty), self.image.sizes]
        )
        self._spacing = recipe.spacing

    def is_done(self) -> bool:
        """Whether the target is the output of this very job."""
        try:
            with header_only(), files.ImageFile(self.target) as file:
                return bool(file.read(0).note.get("job") == self.fingerprint)
        except (OSError, ValueError):
            return False

    def _check_room(self, folder: Path) -> None:
        """A single file is assembled from the tiles, so it needs the room twice."""
        size = int(np.prod(self.image.data.shape, dtype=object)) * self._dtype.itemsize
        held = sum(part.stat().st_size for part in folder.rglob("*"))
        needed = size * (1 if self._kind.is_store else 2) - held
        if needed > (free := shutil.disk_usage(folder).free):
            raise OSError(
                errno.ENOSPC,
                f"{self.target} needs {readable(needed)} on its disk, and {readable(free)} is free",
            )

    def _findings(self) -> tuple[str, ...]:
        """What the user should know of the input, and of how it is stored."""
        found = [f"of the input, {remark}" for remark in self.image.remarks]
        found += self._sample.remarks(self.setup.recipe.model, look=True)
        found += self.setup.remarks()
        if remark := self.image.spacing_remark(self._spacing):
            found.append(remark)
        if self._kind.is_store and not omezarr_writer.is_ome(self.image.axes):
            found.append(
                f"OME-Zarr cannot hold the axes {self.image.axes}, so it is a plain zarr array"
            )
        return tuple(found)

    def _compute(
        self, store: staging.Store, client: Any, progress: Callable[[float], None]
    ) -> list[staging.TileReport]:
        """Restore the tiles that the store lacks."""
        tiles = list(np.ndindex(store.tiling.grid))
        tasks, name = graph(self.image.data, store.tiling, tiles, store, skip=store.has)
        keys = [(name, *tile) for tile in tiles]
        scheduling.compute(tasks, keys, client, lambda count: progress(count / len(tiles)))
        reports = [report for tile in tiles if (report := store.report(tile)) is not None]
        if len(reports) < len(tiles):
            raise OSError(f"Tiles are missing from {store.folder}. Do all workers see that folder?")
        return reports

    def _verdict(self, store: staging.Store) -> tuple[str, ...]:
        """Why the stored result fails the residual check, if it does."""

        def restored(window: verdict.Window) -> Array:
            stored = store.array()[tuple(window[axis] for axis in self.order)]
            return np.transpose(stored, np.argsort(self.order))

        failure = verdict.failure(self._sample, store.tiling.recipe, restored)
        return (failure,) if failure else ()

    def _assemble(self, store: staging.Store, remarks: Sequence[str]) -> Path:
        """Write the finished output inside the hidden folder."""
        note = {
            "recipe": recipes.encode(store.tiling.recipe),
            "job": self.fingerprint,
            "remarks": list(remarks),
            "metadata": self.image.metadata_note(),
        }
        draft = store.image if self._kind.is_store else store.folder / "draft"
        assert self._kind.write is not None
        self._kind.write(
            draft, replace(self.image, data=store.array(), axes=self._stored_axes, note=note)
        )
        return draft

    def run(
        self,
        overwrite: bool = False,
        client: Any = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> Report:
        targets.check(self.target, overwrite)
        with staging.work_folder(self.target) as folder:
            self._check_room(folder)
            dropped = rehearsal.rehearse(self.image, self._dtype, self.target, folder)
            tiling = Tiling.plan(self._sample, self.setup)
            remarks = self._findings() + dropped
            store = staging.Store(folder, tiling, self.order, self._dtype)
            store.begin(_digest([recipes.encode(tiling.recipe), self._dtype.name, self.order]))
            tiles = self._compute(store, client, progress)
            remarks += self._verdict(store)
            draft = self._assemble(store, remarks)
            targets.check(self.target, overwrite)
            staging.publish(draft, self.target)
        return Report(
            self.target,
            tiling.recipe,
            converged=not any(tile.unconverged for tile in tiles),
            size=int(np.prod(self.image.data.shape)),
            clipped=sum(tile.clipped for tile in tiles),
            missing=sum(tile.missing for tile in tiles),
            findings=remarks,
        )


def restore_file(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    model: Model | None = None,
    psf: Any = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    boundary: str = "open",
    tol: float = 1e-3,
    max_iter: int | None = None,
    *,
    dtype: Any = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    series: int = files.FIRST,
) -> Report:
    """Like ``restore``, from a file of any size to a file, whose suffix sets its format.

    Axes and spacing come from the source's metadata unless given. The output appears whole or not
    at all, and after an interruption the same call resumes. ``scheduler`` is the address of a
    dask.distributed scheduler whose workers see both paths. ``series`` picks one of several images.
    """
    source, target = Path(source), Path(target)
    Inputs(files.members(source)).check(target)
    image = files.read_image(source, series)
    recipe = Recipe.of(model, psf, axes, spacing, boundary, tol, max_iter)
    job = Job(image, target, recipe, dtype)
    with scheduling.connect(scheduler) as client:
        return job.run(overwrite, client)
