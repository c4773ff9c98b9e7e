"""The blur of a photograph, from the photograph alone.

Scene and kernel are fitted in turn, from coarse to fine, as by Chan and Wong (1998). Under total
variation itself the likeliest pair is the blurred image and a point. So the scene is first allowed
only a few strong edges (Xu, Zheng and Jia 2013), which finds the kernel's path. The kernel is then
fitted to the scene's whole posterior (Levin et al. 2011), which makes it thinner.

Several candidates are fitted. They compete on the posterior's free energy, with each other and with
a kernel of 3 × 3 pixels, which stands for no blur.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from napari_tv.core import threads, validity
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
_EDGE_ROUNDS, _POSTERIOR_START, _TRIAL_ROUNDS, _FINAL_ROUNDS = 10, 3, 8, 12
_THINNING_STEPS = 15
_SOFT_POINT = np.outer([1, 4, 1], [1, 4, 1]) / 36
_NOISE_GAIN = 6 * 0.6745
"""Derived: the median size of white noise's second differences along both axes, which blur
spares."""

# Fitted on every other shaken photograph, for an image on [0, 1].
_FIRST_EDGE_COST, _LAST_EDGE_COST = 4e-3, 1.5e-4
_RIDGE = 2.0
_MISFIT = 0.2  # As a share of the mean gradient.
_FAINT_ENTRY = 0.03  # Of the kernel's peak,
_FAINT_PART = 0.02  # and of its sum.

_SOFTNESS = 0.5
"""Fitted, in pixels: the Gaussian blur that a sharp photograph has too, and the fit takes up."""
_LEAST_GAIN, _CLEAR_GAIN = 0.04, 0.09
"""Fitted: the fall in free energy from the best 3 × 3 kernel to a wide one was 0.1 or more for
shaken photographs. For sharp ones it was mostly below 0.06."""
_COMPACT, _COMPACT_IN_DOUBT = 0.7, 0.45
"""Chosen: a kernel with this share of its light in 3 × 3 pixels is a sharp photograph's; and one
that no second fit confirms, with this share."""
_AGREEMENT = 0.9
"""Chosen: two fits with this correlation found the same kernel."""


class _Start(NamedTuple):
    """The share of the size that a candidate may fill, and a factor on the cost of an edge."""

    support: float
    edge_cost: float


_STARTS = (
    _Start(support=1.0, edge_cost=1.0),
    _Start(support=1.0, edge_cost=3.0),
    _Start(support=0.7, edge_cost=0.5),
)
"""Chosen: they fail on different pictures. A smaller support leaves less room for a streak along
the picture's own lines."""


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
    array = validity.with_nan(array[None, None])[0, 0]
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
    """Deconvolved by the softness of a sharp photograph, with Richardson and Lucy's steps."""
    soft, thin = partial(ndimage.gaussian_filter, sigma=_SOFTNESS, mode="constant"), kernel
    for _ in range(_THINNING_STEPS):
        thin = thin * soft(kernel / np.maximum(soft(thin), 1e-12))
    return normalised(thin)


def _by_edges(
    image: Array, size: int, sigma: float, edge_cost: float, report: Callable[[float], None]
) -> Array:
    """``report`` hears the share of this work that is done."""
    steps = max(round(math.log(size / _FIRST_KERNEL, _SCALE_STEP)), 0)
    scales = _SCALE_STEP ** np.arange(-steps, 1.0)
    costs = edge_cost * np.geomspace(_FIRST_EDGE_COST, _LAST_EDGE_COST, len(scales) * _EDGE_ROUNDS)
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
            report(done / float(np.sum(scales**2)))
        kernel = _cleaned(kernel)
    return kernel


class _Candidate:
    """A kernel, and the scene's posterior under it. All share the grid of the largest ``size``,
    so that their free energies can be compared."""

    def __init__(self, image: Array, kernel: Array, size: int, sigma: float) -> None:
        self.kernel, self._fit = kernel, PosteriorFit(image, size)
        self._noise = _MISFIT**2 + 2 * (sigma / self._fit.unit) ** 2
        for _ in range(_POSTERIOR_START):
            self._fit.update_scene(kernel, self._noise)
        self.refine(_TRIAL_ROUNDS)

    def refine(self, rounds: int) -> None:
        for _ in range(rounds):
            threads.check_cancelled()
            if (found := self._fit.improved(self.kernel, self._noise)).any():
                near = ndimage.binary_dilation(found > _FAINT_ENTRY * found.max())
                self.kernel = normalised(found * near)
        self._fit.update_scene(self.kernel, self._noise)
        self.energy = self._fit.free_energy(self.kernel, self._noise)


def _agree(first: Array, second: Array) -> bool:
    best = signal.correlate(first, second).max()
    return bool(best >= _AGREEMENT * np.linalg.norm(first) * np.linalg.norm(second))


def _candidates(
    image: Array, size: int, sigma: float, progress: Callable[[float], None]
) -> list[_Candidate]:
    """The best comes first."""
    found: list[_Candidate] = []

    def report(share: float) -> None:
        threads.check_cancelled()
        progress((len(found) + min(share, 1)) / (len(_STARTS) + 1))

    for start in _STARTS:
        side = max(int(start.support * size) | 1, _SMALLEST_KERNEL)
        kernel = _by_edges(image, side, sigma, start.edge_cost, report)
        found.append(_Candidate(image, _resampled(kernel, size, 1), size, sigma))
    return sorted(found, key=lambda candidate: candidate.energy)


def _is_believed(kernel: Array, gain: float, is_confirmed: bool) -> bool:
    """Whether the kernel is to be preferred to no blur. Where that is in doubt, it warns."""
    core = float(signal.correlate(kernel, np.ones((3, 3))).max())
    if core >= _COMPACT or (gain < _LEAST_GAIN and not is_confirmed):
        return False
    if gain >= _CLEAR_GAIN and is_confirmed:
        return True
    is_believed = gain >= _LEAST_GAIN and (is_confirmed or core < _COMPACT_IN_DOUBT)
    reason = "it is hardly likelier than none" if is_confirmed else "the fits disagree"
    advice = (
        "Look at the PSF: a shake is a thin path, and a cloud is a failure."
        if is_believed
        else "The PSF is therefore a point."
    )
    warnings.warn(
        f"The estimated blur is doubtful, since {reason}. {advice} Another size may help.",
        stacklevel=3,
    )
    return is_believed


def estimate(
    image: Any, size: int | None = None, *, progress: Callable[[float], None] = lambda share: None
) -> Array:
    """Estimate the blur of a photograph, such as a camera's shake, from the photograph alone.

    The blur must be the same all over the image. Several candidates are fitted, and compete with no
    blur on how likely they make the photograph. Zero padding and missing pixels are left out.

    Parameters
    ----------
    image : array_like
        A grey or RGB photograph, of 32 pixels a side or more.
    size : int, optional
        The side of the PSF, which must exceed the blur's length. By default it is an eighth of the
        image's shorter side, and at most 51.
    progress : callable, optional
        It is called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    ndarray
        The PSF, with odd sides and sum 1. For a sharp image it is a point.

    Warns
    -----
    UserWarning
        If the estimate is doubtful.

    References
    ----------
    * T. F. Chan and C.-K. Wong (1998). Total variation blind deconvolution.
    * L. Xu, S. Zheng and J. Jia (2013). Unnatural L0 sparse representation for natural image
      deblurring.
    * A. Levin, Y. Weiss, F. Durand and W. T. Freeman (2011). Efficient marginal likelihood
      optimization in blind deconvolution.

    Examples
    --------
    >>> import napari_tv as tv
    >>> from skimage import data
    >>> shaken = tv.degrade(data.camera()[80:200, 180:300], tv.psf.motion(7), sigma=1)
    >>> psf = tv.psf.estimate(shaken, size=11)
    >>> bool(psf[5].sum() > 0.7)  # Most of its light lies in the middle row.
    True
    """
    grey = _grey(image)
    size = _checked_size(size, min(grey.shape))
    grey = _richest_crop(grey, size)
    point = np.pad([[1.0]], size // 2)
    contrast = float(np.ptp(np.percentile(grey, _RANGE)) or np.ptp(grey))
    if not contrast:
        return point
    grey = ((grey - grey.mean()) / contrast).astype(np.float32)
    sigma = float(np.median(np.abs(np.diff(np.diff(grey, 2, axis=0), 2, axis=1)))) / _NOISE_GAIN
    best, *others = _candidates(grey, size, sigma, progress)
    gain = _Candidate(grey, _SOFT_POINT, size, sigma).energy - best.energy
    is_confirmed = any(_agree(best.kernel, other.kernel) for other in others)
    best.refine(_FINAL_ROUNDS)
    kernel = _resampled(_without_softness(_cleaned(best.kernel)), size, 1)
    progress(1.0)
    return kernel if _is_believed(kernel, gain, is_confirmed) else point
