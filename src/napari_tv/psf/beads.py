"""A PSF from the image of a bead."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_tv.core.arrays import Array
from napari_tv.psf.checks import normalised, real_array


def measured(array: ArrayLike) -> Array:
    """Turn the image of a bead into a PSF: remove the background, centre it, and normalise.

    The background is the median. Pixels that do not stand out of its noise become 0, since over
    a whole stack that noise would outweigh the bead. The centre is that of the bright core, to
    the nearest pixel. The shape is kept.
    """
    bead = real_array(array)
    border = np.ones(bead.shape, bool)
    border[tuple(slice(1, -1) if n > 2 else slice(None) for n in bead.shape)] = False
    background = min(np.median(bead), np.median(bead[border]) if border.any() else bead.min())
    bead -= background
    noise = np.sqrt(2 * np.mean(np.minimum(bead, 0) ** 2))
    smooth = ndimage.gaussian_filter(bead, 1.0, mode="nearest")
    bead = np.where(smooth > noise, np.maximum(bead, 0), 0)
    if not bead.any():
        raise ValueError(
            "The PSF image has no bead: after its background is removed it sums to zero."
        )
    peak = np.unravel_index(np.argmax(smooth), bead.shape)
    parts, _ = ndimage.label(smooth >= 0.5 * smooth[peak])
    core = (parts == parts[peak]) * bead
    centre = ndimage.center_of_mass(core**4) if core.any() else peak
    offsets = [n // 2 - round(float(c)) for n, c in zip(bead.shape, centre, strict=True)]
    return normalised(ndimage.shift(bead, offsets, order=0))
