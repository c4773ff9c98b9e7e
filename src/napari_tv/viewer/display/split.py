"""Before on one side of a divider, and after on the other."""

from collections.abc import Sequence
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_tv.core.arrays import Array
from napari_tv.io.formats.arrays import sliceable
from napari_tv.viewer.display import layers
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.sources import meaning, region


class Halves:
    """An array that has the values of ``before`` where ``is_before``, and else those of ``after``.

    Only the slices that are read are computed. ``stretch`` is a factor and an offset for the values
    of ``before``.
    """

    def __init__(
        self, before: Any, after: Any, is_before: Array, stretch: tuple[float, float]
    ) -> None:
        self._parts, self._stretch = (is_before, before, after), stretch
        self.shape, self.ndim, self.size = after.shape, after.ndim, after.size
        self.dtype = np.result_type(before.dtype, after.dtype, np.float32)

    def __getitem__(self, index: Any) -> "Halves":
        is_before, before, after = (part[index] for part in self._parts)
        return Halves(before, after, is_before, self._stretch)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        is_before, before, after = self._parts
        factor, offset = self._stretch
        before = np.asarray(before, self.dtype) * factor + offset
        return np.asarray(np.where(is_before, before, np.asarray(after)), dtype)


def _stretch(source: Image, cover: Image) -> tuple[float, float]:
    """The factor and offset that map the source's contrast limits onto the cover's. One layer can
    then show each side in its own range, which differ widely after deblurring."""
    (low, high), (new_low, new_high) = np.array([source.contrast_limits, cover.contrast_limits])
    factor = float((new_high - new_low) / (high - low))
    return factor, float(new_low - factor * low)


def _beneath(cover: Image, layer: Image) -> Sequence[Any]:
    """The source's pixels under each level of its cover."""
    arrays = [sliceable(level) for level in meaning.levels(layer)]
    if cover.multiscale:
        return arrays
    factors, shape = cover.scale / layer.scale, arrays[0].shape[: layer.ndim]
    level = min(
        arrays, key=lambda a: np.abs(np.divide(shape, a.shape[: layer.ndim]) - factors).sum()
    )
    first = np.array(layer.world_to_data(cover.data_to_world([0] * cover.ndim)))
    corner = np.round((first + 0.5) / factors - 0.5).astype(int)
    sides = meaning.levels(cover)[0].shape
    return [level[tuple(slice(a, a + n) for a, n in zip(corner, sides, strict=False))]]


class Split:
    """Keeps one split layer for each source, in the place of its result or preview."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer = viewer
        self._writers: WeakKeyDictionary[Layer, Writer] = WeakKeyDictionary()

    def _pairs(self) -> dict[Image, Image]:
        """Each source with its result or preview."""
        fronts = {layer: layers.front(self.viewer, layer) for layer in self.viewer.layers}
        return {
            cast(Image, layer): cover
            for layer, cover in fronts.items()
            if cover is not None and layers.role(cover) != "sweep"
        }

    def _is_before(self, cover: Image, shape: Sequence[int], position: float) -> Array:
        """The mask of the pixels to the left of the divider, for a level of the cover."""
        dims, camera = self.viewer.dims, self.viewer.scene.camera
        across, sign = dims.displayed[-1], 1 if camera.orientation2d[1] == "right" else -1
        point = np.array(dims.point, float)
        point[list(dims.displayed)] = camera.center[-2:]
        point[across] += sign * (position - 0.5) * self.viewer.canvas.size[1] / camera.zoom
        axis = max(across - (dims.ndim - cover.ndim), 0)
        finest = meaning.levels(cover)[0].shape[axis]
        centres = (np.arange(shape[axis]) + 0.5) * finest / shape[axis] - 0.5
        divider = region.in_pixels(self.viewer, cover, point[None])[0, axis]
        left = sign * np.sign(cover.scale[axis]) * (centres - divider) < 0
        return np.broadcast_to(left.reshape(-1, *[1] * (len(shape) - axis - 1)), shape)

    def show(self, position: float) -> bool:
        """Draw the split view with its divider at this ``position``, from 0 at the canvas's left
        edge to 1 at its right. Returns False if there is nothing to compare."""
        pairs = self._pairs()
        for layer in [layer for layer in self._writers if layer not in pairs]:
            self._writers.pop(layer).remove()
        for layer, cover in pairs.items():
            levels = zip(_beneath(cover, layer), meaning.levels(cover), strict=False)
            halves = [
                Halves(
                    before,
                    sliceable(after),
                    is_before=self._is_before(cover, after.shape, position),
                    stretch=_stretch(layer, cover),
                )
                for before, after in levels
            ]
            writer = self._writers.setdefault(layer, Writer(self.viewer, "split"))
            data = halves if cover.multiscale else halves[0]
            writer.show(layer, data, "before | after", region.geometry(cover), range_of=cover)
        return bool(pairs)

    def remove(self) -> None:
        while self._writers:
            self._writers.popitem()[1].remove()
