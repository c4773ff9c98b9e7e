"""A display range for a deblurred result, whose peaks are far above its source's."""

from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image

from napari_tv.core.arrays import Array

_SAMPLED = 1 << 20
"""Chosen: the quantile is taken from about this many values."""
_LEAST_SATURATED = 1e-4
"""The fraction of the values that may saturate in any case. Chosen: a few bright voxels must
not make all the rest dark."""


class DisplayRange(NamedTuple):
    """A result's lowest and highest value, and the upper contrast ``limit`` at which as many of its
    pixels saturate as of its source's."""

    low: float
    high: float
    limit: float

    @classmethod
    def of(cls, result: Array, source: Array | None, source_limit: float) -> "DisplayRange | None":
        """Returns None if the result has no finite value. ``source_limit`` is the source's upper
        contrast limit."""
        every = 1 + result.size // _SAMPLED
        values = result.flat[::every]
        if not (values := values[np.isfinite(values)]).size:
            return None
        saturated = 0.0 if source is None else np.mean(source.flat[::every] > source_limit)
        limit = np.quantile(values, 1 - max(float(saturated), _LEAST_SATURATED))
        return cls(low=float(np.nanmin(result)), high=float(np.nanmax(result)), limit=float(limit))

    def apply(self, layer: Image, source: Image) -> None:
        """Widen the layer's slider, and raise its upper limit unless the user has moved the limits.
        A photograph's limits stay, so that its white remains white."""
        if layer.rgb:
            return
        limits: Any = list(layer.contrast_limits)
        low, high = layer.contrast_limits_range
        layer.contrast_limits_range = min(low or 0, self.low), max(high or 0, self.high)
        is_photograph = source.dtype == np.uint8 and layer.ndim == 2
        if limits == list(source.contrast_limits) and not is_photograph:
            limits[1] = max(limits[1], self.limit)
        layer.contrast_limits = limits
