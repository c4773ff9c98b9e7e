"""A display range for a deblurred result, whose peaks are far above its source's."""

from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image

from napari_tv.core.arrays import Array

_SAMPLED = 1 << 20
_LEAST_SATURATED = 1e-4
"""Chosen: a few bright voxels must not make all the rest dark."""


class Fit(NamedTuple):
    """The result's ends, and the upper limit at which it saturates as much as its source does."""

    low: float
    high: float
    limit: float

    @classmethod
    def of(cls, result: Array, source: Array | None, source_limit: float) -> "Fit | None":
        every = 1 + result.size // _SAMPLED
        values = result.flat[::every]
        if not (values := values[np.isfinite(values)]).size:
            return None
        saturated = 0.0 if source is None else np.mean(source.flat[::every] > source_limit)
        limit = np.quantile(values, 1 - max(float(saturated), _LEAST_SATURATED))
        return cls(float(np.nanmin(result)), float(np.nanmax(result)), float(limit))

    def apply(self, layer: Image, source: Image) -> None:
        """Limits that the user has moved stay. A photograph keeps its white."""
        if layer.rgb:
            return
        limits: Any = list(layer.contrast_limits)
        low, high = layer.contrast_limits_range
        layer.contrast_limits_range = min(low or 0, self.low), max(high or 0, self.high)
        is_photograph = source.dtype == np.uint8 and layer.ndim == 2
        if limits == list(source.contrast_limits) and not is_photograph:
            limits[1] = max(limits[1], self.limit)
        layer.contrast_limits = limits
