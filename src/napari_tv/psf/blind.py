"""The blur of a photograph, from the photograph alone.

Scene and kernel are fitted in turn, from coarse to fine, as by Chan and Wong (1998). Under total
variation itself the likeliest pair is the blurred image and a point. So the scene is first allowed
only a few strong edges (Xu, Zheng and Jia 2013), which finds the kernel's path. The kernel is then
fitted to the scene's whole posterior (Levin et al. 2011), which makes it thinner.
"""

import math
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
from scipy import ndimage

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.psf.checks import normalised
from napari_tv.psf.kernel_fit import EdgeFit, PosteriorFit

# Chosen.
_SCALE_STEP = math.sqrt(2)
_SMALLEST_KERNEL, _FIRST_KERNEL, _LARGEST_KERNEL = 3, 5, 151
_DEFAULT_SHARE, _LARGEST_DEFAULT = 1 / 8, 51  # Of the image's shorter side; and in pixels.
_LEAST_SIDE = 32
_KERNELS_A_SIDE = 3  # The image must be this many kernels wide,
_CROP_KERNELS, _LEAST_CROP = 8, 384  # and a crop of this many kernels, or pixels, is enough.
_RANGE = (0.1, 99.9)  # Percentiles, so that a few hot pixels do not set the contrast.
_EDGE_ROUNDS, _POSTERIOR_ROUNDS, _POSTERIOR_START = 10, 20, 3
_EDGE_TIME = 0.6  # Its share, for the progress.
_RIVALS, _SOFT_POWER = 4, 4
_NOISE_GAIN = 6 * 0.6745
"""Derived: the median size of white noise's second differences along both axes, which blur
spares."""

# Fitted on every other shaken photograph, for an image on [0, 1].
_FIRST_EDGE_COST, _LAST_EDGE_COST = 4e-3, 1.5e-4
_RIDGE = 2.0
_MISFIT = 0.2  # As a share of the mean gradient.
_FAINT_ENTRY = 0.03  # Of the kernel's peak,
_FAINT_PART = 0.02  # and of its sum.

_LONE_PEAK = (2.5, 3.0)
"""Fitted: a kernel's peak over its rivals is 2.7 to 10 for sharp photographs, and 1.1 to 1.9 for
shaken ones."""


def _grey(image: Any) -> Array:
    array = np.asarray(image)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"The image must hold real numbers, but its dtype is {array.dtype}.")
    if array.ndim == 3 and array.shape[-1] in (3, 4):
        array = array[..., :3].mean(axis=-1, dtype=np.float64)
    if array.ndim != 2 or min(array.shape) < _LEAST_SIDE:
        raise ValueError(
            f"A blur is estimated from one grey or RGB picture of {_LEAST_SIDE} pixels a side or "
            f"more, but the image has shape {np.shape(image)}."
        )
    finite = np.isfinite(array)
    if finite.any() and not finite.all():
        nearest = ndimage.distance_transform_edt(~finite, None, False, True)
        array = array[tuple(nearest)]
    return np.nan_to_num(array.astype(np.float64), posinf=0, neginf=0)


def _checked_size(size: Any, shortest: int) -> int:
    if size is None:
        return min(int(_DEFAULT_SHARE * shortest), _LARGEST_DEFAULT) | 1
    if isinstance(size, bool) or not isinstance(size, Integral):
        raise TypeError(f"size must be a whole number of pixels or None, not {size!r}.")
    most = min(shortest // _KERNELS_A_SIDE, _LARGEST_KERNEL)
    if not _SMALLEST_KERNEL <= int(size) <= most:
        raise ValueError(f"size must be from {_SMALLEST_KERNEL} to {most} here, not {size!r}.")
    return int(size) | 1


def _richest_crop(image: Array, size: int) -> Array:
    """The part with the most edges."""
    sides = [min(n, max(_CROP_KERNELS * size, _LEAST_CROP)) for n in image.shape]
    stride = max(min(sides) // 64, 1)
    edges = np.hypot(*np.gradient(image[::stride, ::stride]))
    window = [side // stride for side in sides]
    means = ndimage.uniform_filter(edges, window, origin=[-(n // 2) for n in window])
    room = tuple(slice((n - s) // stride + 1) for n, s in zip(image.shape, sides, strict=True))
    corner = np.unravel_index(np.argmax(means[room]), means[room].shape)
    return image[
        tuple(slice(c * stride, c * stride + s) for c, s in zip(corner, sides, strict=True))
    ]


def _shrunk(image: Array, scale: float) -> Array:
    if scale == 1:
        return image
    smooth = ndimage.gaussian_filter(image, 0.4 * math.sqrt(scale**-2 - 1))
    return ndimage.zoom(smooth, scale, order=1, mode="nearest", grid_mode=True)


def _resampled(kernel: Array, side: int, zoom: float) -> Array:
    """With its centre of mass in the middle; to the nearest pixel if it is not zoomed."""
    centre = np.array(ndimage.center_of_mass(kernel))
    places = (np.indices((side, side)) - side // 2) / zoom
    places += (centre.round() if zoom == 1 else centre)[:, None, None]
    return normalised(ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant"))


def _cleaned(kernel: Array) -> Array:
    """Without the specks that noise leaves."""
    parts, count = ndimage.label(kernel > _FAINT_ENTRY * kernel.max(), np.ones((3, 3)))
    masses = ndimage.sum_labels(kernel, parts, np.arange(1, count + 1))
    kept = np.isin(parts, 1 + np.flatnonzero(masses >= min(_FAINT_PART, masses.max())))
    return normalised(kernel * ndimage.binary_dilation(kept))


def _without_softness(kernel: Array) -> Array:
    """Even a sharp photograph is a little soft, and its straight edges pass for a faint streak.
    Its kernel is told by a peak far above the next highest entries, and is drawn together."""
    peak, *rivals = np.sort(kernel, axis=None)[::-1][: _RIVALS + 1]
    lead = peak / max(np.mean(rivals), peak / _LONE_PEAK[1])
    return normalised(kernel ** np.interp(lead, _LONE_PEAK, (1, _SOFT_POWER)))


def _by_edges(image: Array, size: int, sigma: float) -> Iterator[tuple[Array, float]]:
    """Ever better kernels, each with the share of the work that is done."""
    steps = max(round(math.log(size / _FIRST_KERNEL, _SCALE_STEP)), 0)
    scales = _SCALE_STEP ** np.arange(-steps, 1.0)
    costs = np.geomspace(_FIRST_EDGE_COST, _LAST_EDGE_COST, len(scales) * _EDGE_ROUNDS)
    kernel, done = normalised(np.outer([1, 2, 1], [1, 2, 1])), 0.0
    for index, scale in enumerate(scales.tolist()):
        side = max(int(size * scale) | 1, _SMALLEST_KERNEL)
        kernel = _resampled(kernel, side, _SCALE_STEP if index else 1)
        fit = EdgeFit(_shrunk(image, scale), kernel)
        for cost in costs.reshape(len(scales), -1)[index].tolist():
            found = fit.improved(kernel, cost + 2 * (sigma * scale) ** 2, _RIDGE * scale)
            if found.any():
                kernel = normalised(found * (found > _FAINT_ENTRY * found.max()))
            done += scale**2 / _EDGE_ROUNDS
            yield kernel, done / float(np.sum(scales**2))
        kernel = _cleaned(kernel)


def _by_posterior(image: Array, kernel: Array, sigma: float) -> Iterator[tuple[Array, float]]:
    fit = PosteriorFit(image, len(kernel))
    noise = _MISFIT**2 + 2 * (sigma / fit.unit) ** 2
    for _ in range(_POSTERIOR_START):
        fit.update_scene(kernel, noise)
    for count in range(1, _POSTERIOR_ROUNDS + 1):
        if (found := fit.improved(kernel, noise)).any():
            kernel = normalised(found * ndimage.binary_dilation(found > _FAINT_ENTRY * found.max()))
        yield kernel, count / _POSTERIOR_ROUNDS


def estimate(
    image: Any, size: int | None = None, *, progress: Callable[[float], None] = lambda share: None
) -> Array:
    """The blur of a grey or RGB photograph, such as from a shaken camera, as a PSF.

    ``size`` is the PSF's side, which must exceed the blur's length: by default an eighth of the
    image, and at most 51. The blur must be the same all over the image. A sharp image gives
    nearly a point. ``progress`` hears the share of the work that is done.
    """
    grey = _grey(image)
    size = _checked_size(size, min(grey.shape))
    grey = _richest_crop(grey, size)
    kernel = np.pad([[1.0]], size // 2)
    contrast = float(np.ptp(np.percentile(grey, _RANGE)) or np.ptp(grey))
    if not contrast:
        return kernel
    grey = ((grey - grey.mean()) / contrast).astype(np.float32)
    sigma = float(np.median(np.abs(np.diff(np.diff(grey, 2, axis=0), 2, axis=1)))) / _NOISE_GAIN
    for found, share in _by_edges(grey, size, sigma):
        threads.check_cancelled()
        progress(_EDGE_TIME * share)
        kernel = found
    for found, share in _by_posterior(grey, _resampled(_cleaned(kernel), size, 1), sigma):
        threads.check_cancelled()
        progress(_EDGE_TIME + (1 - _EDGE_TIME) * share)
        kernel = found
    return _resampled(_without_softness(_cleaned(kernel)), size, 1)
