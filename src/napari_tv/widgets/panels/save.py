"""Saving the result, in floating point or in the bit depth of its source."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.io import staging, targets
from napari_tv.viewer import layers, provenance, saving
from napari_tv.viewer.task import Task
from napari_tv.widgets.dialogs import ask_path
from napari_tv.widgets.fields import button, choice, row
from napari_tv.widgets.source_form import SourceForm
from napari_tv.widgets.status import Activity, Progress, Status
from napari_tv.widgets.worker import Worker

_STACKS = (".tif", ".ome.tif", ".tiff", ".zarr")
_PICTURES = (".png", ".jpg", ".jpeg")


class SavePanel:
    """It shows once there is a result. Those of several channels go into one file."""

    def __init__(
        self,
        viewer: ViewerModel,
        sources: SourceForm,
        worker: Worker,
        status: Status,
        activity: Activity,
    ) -> None:
        self._viewer, self._sources, self._worker = viewer, sources, worker
        self._activity, self._share = activity, 0.0
        self._counted: list[Image] = []
        self._counting: Task | None = None
        self.save = button("Save result…", "With its axes, voxel size, channels and recipe.")
        self.depth = choice(
            [("floating point", None), ("as the source", "source")],
            tooltip="Whole numbers are rounded and clipped. PNG and JPEG always have the source's.",
        )
        self.widget = row(self.save, self.depth)
        status.on_click(self.save, self._save)
        activity.locked.append(self.save)
        self.refresh()

    def results(self) -> list[Image]:
        """For each source the result that is selected, or else the latest."""
        found = []
        for layer in self._sources.layers if self._sources.choice.value else ():
            own = [x for x in layers.covers(self._viewer, layer) if layers.role(x) == "result"]
            own = [x for x in own if not x.metadata.get("running")]
            found += ([x for x in own if x in self._viewer.layers.selection] or own)[:1]
        return found

    def refresh(self, _: object = None) -> None:
        results = self.results()
        self.widget.visible = bool(results)
        if results != self._counted:
            self._counted = results
            self._offer_depth(results)

    def _offer_depth(self, results: list[Image]) -> None:
        """Count in the background what the source's type would clip, where that is cheap."""
        if self._counting:
            self._counting.cancel()
        types = {np.dtype(x.metadata[provenance.FACTS]["dtype"]) for x in results}
        dtype = np.result_type(*types or [float])
        self.depth.visible = dtype.kind in "iu" and dtype.name in targets.DTYPES
        label = partial(self.depth.native.setItemText, 1)
        label(f"{dtype.name}, as the source")
        arrays = [x.data for x in results]
        if dtype.kind not in "iu" or not all(isinstance(a, np.ndarray) for a in arrays):
            return

        def work(task: Task) -> None:
            planes = (a[index] for a in arrays for index in np.ndindex(a.shape[:-3]))
            clipped = sum(staging.converted(plane, dtype)[1] for plane in planes)
            task.post("", partial(label, f"{dtype.name}: clips {clipped or 'no'} values"))

        self._counting = self._worker.watch(Task(work, self._worker.wake).start())

    def _suffixes(self, saveable: saving.Saveable) -> tuple[str, ...]:
        image = saveable.image
        is_picture = set(image.axes) <= set("YXS") and saveable.dtype.name in ("uint8", "uint16")
        if not is_picture:
            return _STACKS
        was_picture = any(path.suffix.lower() in _PICTURES for path in saveable.inputs)
        return _PICTURES + _STACKS if was_picture or "S" in image.axes else _STACKS + _PICTURES

    def _save(self) -> None:
        results = self.results()
        if len(results) < len(self._sources.layers):
            raise ValueError("Not every selected layer has a result yet: press Run first.")
        saveable = saving.of_layers(results)
        first, *others = self._suffixes(saveable)
        stem = results[0].name
        for path in saveable.inputs[:1]:
            stem = str(path.with_name(f"{path.name.split('.')[0]} restored"))
        if target := ask_path(self.widget.native, first, stem, *others):
            as_source = self.depth.value and saveable.dtype.name in targets.DTYPES
            self._write(saveable, target, saveable.dtype if as_source else None)

    def _write(self, saveable: saving.Saveable, target: Path, dtype: Any) -> None:
        self._share, lines = 0.0, ["Nothing was saved."]

        def work(_: Task) -> None:
            losses = saveable.save(target, dtype, partial(setattr, self, "_share"))
            lines[:] = [f"Saved {target.name}", *losses.remarks()]

        self._activity.follow(
            Task(work, self._worker.wake).start(),
            lambda: Progress(self._share, f"Saving {target.name}…"),
            lambda: "; ".join(lines),
        )
