"""Restoring an image into a file, tile by tile.

``Job.run`` has the steps. It checks that the target can be written, restores each tile into a
hidden folder, checks the residual, assembles the output there, and only then moves it into place.
"""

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
    """What a job wrote.

    Attributes
    ----------
    path
        The output.
    recipe
        The recipe, with its automatic values filled in.
    converged
        Whether every tile met the tolerance.
    size
        The number of values in the output.
    clipped, missing
        The numbers of values that an integer type could not hold: those beyond its range, and
        NaN, which became 0.
    findings
        The remarks on the input, on the output's format and on the residual check.
    """

    path: Path
    recipe: Recipe
    converged: bool
    size: int
    clipped: int
    missing: int
    findings: tuple[str, ...] = ()

    def remarks(self) -> list[str]:
        """All that the user should know of the output."""
        losses = targets.Losses(size=self.size, clipped=self.clipped, missing=self.missing)
        remarks = losses.remarks()
        if not self.converged:
            remarks.append("not converged: it stopped at max_iter")
        return [*remarks, *self.findings]


def _digest(described: Any) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]


class Job:
    """The restoration of one image by one recipe into one target.

    The arguments are checked when the job is made. If an earlier job was interrupted, this one
    reuses those tiles that it would compute from the same pixels in the same way.

    ``dtype`` is the output's type, and ``empty`` is a region to measure the noise in.
    ``source_digest`` identifies the input's content, so that a later batch can tell whether an
    existing output came from the same job.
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
        file_format = targets.format_of(target)
        self.setup = Setup(image.data, image.completed(recipe))
        self.image, self.target, self._format = image.relabelled(recipe.axes), target, file_format
        # A spacing that was given is stored only if the source has no calibration to lose.
        if recipe.spacing and not image.unit and len(set(recipe.spacing) | {1.0}) > 1:
            self.image = self.image.relabelled(None, recipe.spacing)
        self._stored_axes = file_format.order(self.image.axes)
        self.order = targets.transposition(self.image.axes, self._stored_axes)
        self._dtype = targets.dtype_for(file_format, image.data.dtype, dtype)
        self._sample = DataSample(image.data, self.setup.layout, empty)
        requested = recipes.encode(self.setup.recipe)
        self.fingerprint = _digest(
            [source_digest, requested, self._dtype.name, repr(empty), self.image.sizes]
        )
        self._spacing = recipe.spacing

    def is_done(self) -> bool:
        """Whether the target already exists, and was written by a job with this fingerprint."""
        try:
            with header_only(), files.ImageFile(self.target) as file:
                return bool(file.read(0).note.get("job") == self.fingerprint)
        except (OSError, ValueError):
            return False

    def _check_disk_space(self, folder: Path) -> None:
        """Raise ``OSError`` unless the output fits on the disk that holds the work ``folder``.

        A format that is one file is assembled from the stored tiles, so it needs its size twice.
        """
        size = int(np.prod(self.image.data.shape, dtype=object)) * self._dtype.itemsize
        already_written = sum(part.stat().st_size for part in folder.rglob("*"))
        needed = size * (1 if self._format.is_store else 2) - already_written
        if needed > (free := shutil.disk_usage(folder).free):
            raise OSError(
                errno.ENOSPC,
                f"{self.target} needs {readable(needed)} on its disk, and {readable(free)} is free",
            )

    def _initial_remarks(self) -> tuple[str, ...]:
        """The remarks on the input and on the output's format, which are known before the run."""
        remarks = [f"of the input, {remark}" for remark in self.image.remarks]
        remarks += self._sample.remarks(self.setup.recipe.model, look=True)
        remarks += self.setup.remarks()
        if remark := self.image.spacing_remark(self._spacing):
            remarks.append(remark)
        if self._format.is_store and not omezarr_writer.is_ome(self.image.axes):
            remarks.append(
                f"OME-Zarr cannot hold the axes {self.image.axes}, so it is a plain zarr array"
            )
        return tuple(remarks)

    def _compute(
        self, store: staging.Store, client: Any, progress: Callable[[float], None]
    ) -> list[staging.TileReport]:
        """Restore the tiles that the store lacks, and return the reports of all tiles."""
        tiles = list(np.ndindex(store.tiling.grid))
        tasks, name = graph(self.image.data, store.tiling, tiles, store, skip=store.has)
        keys = [(name, *tile) for tile in tiles]
        scheduling.compute(tasks, keys, client, lambda count: progress(count / len(tiles)))
        reports = [report for tile in tiles if (report := store.report(tile)) is not None]
        if len(reports) < len(tiles):
            raise OSError(f"Tiles are missing from {store.folder}. Do all workers see that folder?")
        return reports

    def _residual_remarks(self, store: staging.Store) -> tuple[str, ...]:
        """A remark on why the stored result fails the residual check, or none if it passes."""

        def restored(window: verdict.Window) -> Array:
            stored = store.array()[tuple(window[axis] for axis in self.order)]
            return np.transpose(stored, np.argsort(self.order))

        failure = verdict.failure(self._sample, store.tiling.recipe, restored)
        return (failure,) if failure else ()

    def _assemble(self, store: staging.Store, remarks: Sequence[str]) -> Path:
        """Write the finished output inside the hidden folder, and return its path there."""
        note = {
            "recipe": recipes.encode(store.tiling.recipe),
            "job": self.fingerprint,
            "remarks": list(remarks),
            "metadata": self.image.metadata_note(),
        }
        draft = store.image if self._format.is_store else store.folder / "draft"
        assert self._format.write is not None
        self._format.write(
            draft, replace(self.image, data=store.array(), axes=self._stored_axes, note=note)
        )
        return draft

    def run(
        self,
        overwrite: bool = False,
        client: Any = None,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Report:
        """Write the target.

        ``client`` is a dask.distributed client, or None to compute in this process. ``progress``
        is called with the fraction of the tiles that are finished.
        """
        targets.check(self.target, overwrite)
        with staging.work_folder(self.target) as folder:
            self._check_disk_space(folder)
            metadata_remarks = rehearsal.rehearse(self.image, self._dtype, self.target, folder)
            tiling = Tiling.plan(self._sample, self.setup)
            remarks = self._initial_remarks() + metadata_remarks
            store = staging.Store(folder, tiling, self.order, self._dtype)
            store.begin(_digest([recipes.encode(tiling.recipe), self._dtype.name, self.order]))
            tiles = self._compute(store, client, progress)
            remarks += self._residual_remarks(store)
            draft = self._assemble(store, remarks)
            # The target may have appeared while the tiles were computed.
            targets.check(self.target, overwrite)
            staging.publish(draft, self.target)
        return Report(
            path=self.target,
            recipe=tiling.recipe,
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
    """Restore a file of any size into another file, tile by tile.

    The output appears whole or not at all. After an interruption, the same call resumes.

    Parameters
    ----------
    source : str or path-like
        Anything that ``read_image`` opens. It is never changed.
    target : str or path-like
        The file to write. Its suffix sets the format, such as ``.tif``, ``.ome.tif`` or ``.zarr``.
        It keeps the source's metadata, and holds the recipe.
    model, psf, boundary, tol, max_iter
        As for ``restore``.
    axes, spacing : optional
        As for ``restore``. By default they come from the source's metadata.
    dtype : dtype, optional
        The type of the output. By default it is float32, or the source's for a PNG or a JPEG. For
        an integer type the values are rounded and clipped.
    overwrite : bool
        Whether an existing target is replaced.
    scheduler : str, optional
        The address of a dask.distributed scheduler, whose workers must see both paths.
    series : int, optional
        The index of the image in a source that holds several. By default it is the first.

    Returns
    -------
    Report
        The ``path`` that was written, the ``recipe`` with its automatic values, whether all tiles
        ``converged``, and how many values were ``clipped``. Its ``remarks()`` list all that should
        be known of the result, such as a failed residual check.

    Examples
    --------
    >>> import tifffile
    >>> import napari_tv as tv
    >>> from skimage import data
    >>> tifffile.imwrite("noisy.tif", tv.degrade(data.coins()[:64, :80], sigma=10))
    >>> report = tv.restore_file("noisy.tif", "restored.tif", tv.ROF(), dtype="uint8")
    >>> report.converged, tv.read_image(report.path).data.dtype.name
    (True, 'uint8')
    """
    source, target = Path(source), Path(target)
    Inputs(files.members(source)).check(target)
    image = files.read_image(source, series)
    recipe = Recipe.of(model, psf, axes, spacing, boundary, tol, max_iter)
    job = Job(image, target, recipe, dtype)
    with scheduling.connect(scheduler) as client:
        return job.run(overwrite, client)
