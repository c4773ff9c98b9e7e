"""Before on one side of a divider, and after on the other."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_tv.core.arrays import Array
from napari_tv.io.formats.arrays import sliceable
from napari_tv.viewer import layers, region, source


class Halves:
    """An array that is ``before`` where ``is_before``, and else ``after``. It copies nothing."""

    def __init__(self, before: Any, after: Any, is_before: Array) -> None:
        self._parts = is_before, before, after
        self.shape, self.ndim, self.size = after.shape, after.ndim, after.size
        self.dtype = np.result_type(before.dtype, after.dtype)

    def __getitem__(self, index: Any) -> "Halves":
        is_before, before, after = (part[index] for part in self._parts)
        return Halves(before, after, is_before)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        is_before, before, after = self._parts
        return np.asarray(np.where(is_before, np.asarray(before), np.asarray(after)), dtype)


def _beneath(cover: Image, layer: Image) -> Sequence[Any]:
    """The source's pixels under each level of its cover."""
    arrays = [sliceable(level) for level in source.levels(layer)]
    if cover.multiscale:
        return arrays
    factors, shape = cover.scale / layer.scale, arrays[0].shape[: layer.ndim]
    level = min(
        arrays, key=lambda a: np.abs(np.divide(shape, a.shape[: layer.ndim]) - factors).sum()
    )
    first = np.array(layer.world_to_data(cover.data_to_world([0] * cover.ndim)))
    corner = np.round((first + 0.5) / factors - 0.5).astype(int)
    sides = source.levels(cover)[0].shape
    return [level[tuple(slice(a, a + n) for a, n in zip(corner, sides, strict=False))]]


class Split:
    """One layer for each source, in the place of its latest result or preview."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer = viewer
        self._writers: WeakKeyDictionary[Layer, layers.Writer] = WeakKeyDictionary()

    def _pairs(self) -> dict[Image, Image]:
        covers = [x for x in layers.covers(self.viewer) if layers.role(x) in ("result", "preview")]
        latest: dict[Any, Image] = {layers.source_of(cover): cover for cover in reversed(covers)}
        return {layer: cover for layer, cover in latest.items() if layer in self.viewer.layers}

    def _is_before(self, cover: Image, shape: Sequence[int], share: float) -> Array:
        """The pixels left of a divider at this share of the canvas's width."""
        dims, camera = self.viewer.dims, self.viewer.scene.camera
        across, sign = dims.displayed[-1], 1 if camera.orientation2d[1] == "right" else -1
        point = np.array(dims.point, float)
        point[list(dims.displayed)] = camera.center[-2:]
        point[across] += sign * (share - 0.5) * self.viewer.canvas.size[1] / camera.zoom
        axis = max(across - (dims.ndim - cover.ndim), 0)
        finest = source.levels(cover)[0].shape[axis]
        centres = (np.arange(shape[axis]) + 0.5) * finest / shape[axis] - 0.5
        divider = region.in_pixels(self.viewer, cover, point[None])[0, axis]
        left = sign * np.sign(cover.scale[axis]) * (centres - divider) < 0
        return np.broadcast_to(left.reshape(-1, *[1] * (len(shape) - axis - 1)), shape)

    def show(self, share: float) -> bool:
        """False if there is nothing to compare."""
        pairs = self._pairs()
        for layer in [layer for layer in self._writers if layer not in pairs]:
            self._writers.pop(layer).remove()
        for layer, cover in pairs.items():
            levels = zip(_beneath(cover, layer), source.levels(cover), strict=False)
            halves = [
                Halves(before, sliceable(after), self._is_before(cover, after.shape, share))
                for before, after in levels
            ]
            writer = self._writers.setdefault(layer, layers.Writer(self.viewer, "split"))
            data = halves if cover.multiscale else halves[0]
            look: dict[str, Any] = (
                {} if writer.present else {"contrast_limits": cover.contrast_limits}
            )
            writer.show(layer, data, "before | after", layers.geometry(cover), **look)
        return bool(pairs)

    def remove(self) -> None:
        while self._writers:
            self._writers.popitem()[1].remove()
