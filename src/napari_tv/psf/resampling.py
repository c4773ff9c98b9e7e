"""A PSF on pixels of another size.

Along each axis, the cumulative sum of the light is interpolated by a cubic spline and differenced
at the edges of the new pixels. That keeps the total light and the PSF's true width.
"""

from collections.abc import Sequence

import numpy as np
from scipy import interpolate

from napari_tv.core.arrays import Array


def _resampling_matrix(length: int, factor: float) -> Array:
    """``(new, old)``: the light of each old pixel that falls into each new one."""
    edges = np.arange(length + 1) - length // 2 - 0.5
    reach = np.ceil(np.abs(edges).max() / factor - 0.5)
    new = np.clip((np.arange(-reach, reach + 2) - 0.5) * factor, edges[0], edges[-1])
    # The running sum of the light is smooth, so smaller pixels get slopes and not steps.
    running = interpolate.make_interp_spline(edges, np.tri(length + 1, length, -1), min(length, 3))
    return np.diff(running(new), axis=0)


def resampled(psf: Array, factors: Sequence[float]) -> Array:
    """On pixels that are ``factors`` times as large, with the same sum."""
    out = psf
    for axis, factor in enumerate(factors):
        if factor != 1:
            out = np.moveaxis(
                np.tensordot(_resampling_matrix(psf.shape[axis], factor), out, (1, axis)), 0, axis
            )
    if psf.min() >= 0:
        out = np.maximum(out, 0)
    return out * (psf.sum() / out.sum())
