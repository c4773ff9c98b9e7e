"""The blur of a photograph, from the photograph alone.

The scene u and the kernel k of the image f = k ∗ u are fitted in turn, as by Chan and Wong (1998).
Under total variation itself the likeliest pair is the blurred image and a point. So each candidate
kernel is fitted in two other ways, which ``kernel_fit`` states:

1. From coarse to fine, to a scene with only a few strong edges (Xu, Zheng and Jia 2013). That finds
   the kernel's path.
2. To the scene's whole posterior (Levin et al. 2011), which makes the path thinner.

The candidates compete on the posterior's free energy, which bounds −log p(f | k). They compete with
each other, and with a kernel of 3 × 3 pixels that stands for no blur.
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
from napari_tv.core.arrays import MAD_PER_SIGMA, Array
from napari_tv.psf.checks import normalised
from napari_tv.psf.kernel_fit import EdgeFit, PosteriorFit

# Chosen: sizes, in pixels.
_LEAST_SIDE = 32  # Of the image.
_SMALLEST_KERNEL, _LARGEST_KERNEL = 3, 151
_DEFAULT_SHARE, _LARGEST_DEFAULT = 1 / 8, 51  # The default size is this share of the shorter side.
_KERNELS_A_SIDE = 3  # The image must be this many kernels wide.
_CROP_KERNELS, _LEAST_CROP = 8, 384  # The fit takes a crop this many kernels, or pixels, wide.
_FIRST_KERNEL = 5  # The kernel's side at the coarsest scale.
_SCALE_STEP = math.sqrt(2)
_PIXEL_BLUR = 0.4  # The σ of the Gaussian blur that an image should have, in its own pixels.

# Chosen: numbers of rounds.
_EDGE_ROUNDS = 10  # At each scale.
_POSTERIOR_START = 3  # Updates of the posterior before the kernel first moves.
_TRIAL_ROUNDS, _FINAL_ROUNDS = 8, 12  # For every candidate, and then for the best.
_THINNING_STEPS = 15

_CONTRAST_PERCENTILES = (0.1, 99.9)
"""Chosen, so that a few hot pixels do not set the contrast."""
_NO_BLUR = np.outer([1, 4, 1], [1, 4, 1]) / 36
"""Chosen: the start of the candidate that stands for a sharp photograph."""
_NOISE_GAIN = 6 * MAD_PER_SIGMA
"""Derived: the median magnitude of white noise of level 1, after a second difference along each
axis. A blurred scene adds little to that."""

# Fitted on every other shaken photograph, for an image on [0, 1].
_FIRST_EDGE_COST, _LAST_EDGE_COST = 4e-3, 1.5e-4  # See ``EdgeFit``.
_RIDGE = 2.0  # The weight of ‖k‖² in the fit to the edges, at full scale. It keeps k smooth.
_MISFIT = 0.2  # The model's own error counts as noise of this share of the mean gradient.
_FAINT_ENTRY = 0.03  # An entry below this share of the kernel's peak is noise,
_FAINT_PART = 0.02  # and so is a separate part with less than this share of its sum.
_SOFTNESS = 0.5  # A sharp photograph has a Gaussian blur of this many pixels too.

_LEAST_EVIDENCE, _CLEAR_EVIDENCE = 0.04, 0.09
"""Fitted. The evidence for a kernel is the fall in free energy from that of no blur, in nats for
each pixel and direction of the gradient. It was 0.1 or more for shaken photographs, and mostly
below 0.06 for sharp ones. So the range between these two limits holds sharp photographs too: there
a kernel is taken only if a second candidate agrees with it, and only with a warning."""
_COMPACT = 0.7
"""Chosen: a kernel with this share of its light in 3 × 3 pixels is a sharp photograph's."""
_SPIKE = 3
"""Fitted: the largest entry was at most 2.4 times the next for shaken photographs. Sharp ones with
parallel lines give 3.8 or more: a point, with a faint streak along the lines."""
_AGREEMENT = 0.9
"""Chosen: two fits with this correlation found the same kernel."""


class _Photograph(NamedTuple):
    """A grey ``image`` of contrast 1, its ``valid`` pixels, and the level of its noise."""

    image: Array
    valid: Array
    sigma: float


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
    """The image as grey values, with NaN at the pixels that hold no measurement."""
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
    return validity.with_nan(array[None, None])[0, 0].astype(np.float64)


def _checked_size(size: Any, shortest: int) -> int:
    """The kernel's side. The limits apply to the size as given, and an even one then grows by 1."""
    if size is None:
        return min(int(_DEFAULT_SHARE * shortest), _LARGEST_DEFAULT) | 1
    if isinstance(size, bool) or not isinstance(size, Integral):
        raise TypeError(f"size must be a whole number of pixels or None, not {size!r}.")
    most = min(shortest // _KERNELS_A_SIDE, _LARGEST_KERNEL)
    if not _SMALLEST_KERNEL <= int(size) <= most:
        raise ValueError(f"size must be from {_SMALLEST_KERNEL} to {most} here, not {size!r}.")
    return int(size) | 1


def _richest_crop(image: Array, size: int) -> Array:
    """The part with the most edges. Missing pixels have none."""
    sides = [min(n, max(_CROP_KERNELS * size, _LEAST_CROP)) for n in image.shape]
    stride = max(min(sides) // 64, 1)
    edges = np.nan_to_num(np.hypot(*np.gradient(image[::stride, ::stride])))
    window = [side // stride for side in sides]
    means = ndimage.uniform_filter(edges, window, origin=[-(n // 2) for n in window])
    room = tuple(slice((n - s) // stride + 1) for n, s in zip(image.shape, sides, strict=True))
    corner = np.unravel_index(np.argmax(means[room]), means[room].shape)
    return image[
        tuple(slice(c * stride, c * stride + s) for c, s in zip(corner, sides, strict=True))
    ]


def _prepared(grey: Array) -> _Photograph | None:
    """None if the image is flat, or has too few valid pixels to show its noise."""
    curvature = np.abs(np.diff(np.diff(grey, 2, axis=0), 2, axis=1))
    if np.isnan(curvature).all():
        return None
    valid = np.isfinite(grey)
    values = grey[valid]
    contrast = float(np.ptp(np.percentile(values, _CONTRAST_PERCENTILES)) or np.ptp(values))
    if not contrast:
        return None
    filled = validity.filled(grey[None, None], valid[None])[0, 0]
    return _Photograph(
        image=((filled - values.mean()) / contrast).astype(np.float32),
        valid=valid,
        sigma=float(np.nanmedian(curvature)) / contrast / _NOISE_GAIN,
    )


def _shrunk(image: Array, scale: float) -> Array:
    """The image on fewer pixels, smoothed against aliasing. The smoothing raises its blur from
    ``_PIXEL_BLUR`` old pixels to as many new ones."""
    if scale == 1:
        return image
    smooth = ndimage.gaussian_filter(image, _PIXEL_BLUR * math.sqrt(scale**-2 - 1))
    return ndimage.zoom(smooth, scale, order=1, mode="nearest", grid_mode=True)


def _resampled(kernel: Array, side: int, zoom: float) -> Array:
    """The kernel magnified by ``zoom``, in a square of this ``side``, with its centre of mass in
    the middle. If it is not magnified it moves by whole pixels, so that it is not blurred.
    """
    centre = np.array(ndimage.center_of_mass(kernel))
    places = (np.indices((side, side)) - side // 2) / zoom
    places += (centre.round() if zoom == 1 else centre)[:, None, None]
    return normalised(ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant"))


def _cleaned(kernel: Array) -> Array:
    """The kernel without the faint, separate specks that noise leaves."""
    parts, count = ndimage.label(kernel > _FAINT_ENTRY * kernel.max(), np.ones((3, 3)))
    masses = ndimage.sum_labels(kernel, parts, np.arange(1, count + 1))
    kept = np.isin(parts, 1 + np.flatnonzero(masses >= min(_FAINT_PART, masses.max())))
    return normalised(kernel * ndimage.binary_dilation(kept))


def _without_softness(kernel: Array) -> Array:
    """The kernel deconvolved by a sharp photograph's own blur, with Richardson–Lucy steps."""
    soft, thin = partial(ndimage.gaussian_filter, sigma=_SOFTNESS, mode="constant"), kernel
    for _ in range(_THINNING_STEPS):
        thin = thin * soft(kernel / np.maximum(soft(thin), 1e-12))
    return normalised(thin)


def _fitted_to_edges(
    photo: _Photograph, size: int, edge_cost: float, report: Callable[[float], None]
) -> Array:
    """A kernel, from coarse to fine. ``report`` is given the share of this work that is done."""
    steps = max(round(math.log(size / _FIRST_KERNEL, _SCALE_STEP)), 0)
    scales = _SCALE_STEP ** np.arange(-steps, 1.0)
    costs = edge_cost * np.geomspace(_FIRST_EDGE_COST, _LAST_EDGE_COST, len(scales) * _EDGE_ROUNDS)
    kernel, done = normalised(np.outer([1, 2, 1], [1, 2, 1])), 0.0
    for index, scale in enumerate(scales.tolist()):
        side = max(int(size * scale) | 1, _SMALLEST_KERNEL)
        kernel = _resampled(kernel, side, _SCALE_STEP if index else 1)
        valid = _shrunk(photo.valid.astype(np.float32), scale) > 0.5
        fit = EdgeFit(_shrunk(photo.image, scale), valid, kernel)
        for cost in costs.reshape(len(scales), -1)[index].tolist():
            # An edge costs more by the variance of a difference of two noisy pixels, so that noise
            # makes no edges. Shrinking the image lowers the noise's level by about ``scale``.
            noise_cost = 2 * (photo.sigma * scale) ** 2
            fitted = fit.improved(kernel, cost=cost + noise_cost, ridge=_RIDGE * scale)
            if fitted.any():
                kernel = normalised(fitted * (fitted > _FAINT_ENTRY * fitted.max()))
            done += scale**2 / _EDGE_ROUNDS
            report(done / float(np.sum(scales**2)))
        kernel = _cleaned(kernel)
    return kernel


class _Candidate:
    """A kernel, and the scene's posterior under it. All share the grid of the largest ``size``,
    so that their free energies can be compared."""

    def __init__(self, photo: _Photograph, kernel: Array, size: int) -> None:
        self.kernel, self._fit = kernel, PosteriorFit(photo.image, photo.valid, size)
        # This is the variance of a gradient. The fit measures gradients in ``unit``, which is the
        # image's mean absolute gradient.
        self._noise_variance = _MISFIT**2 + 2 * (photo.sigma / self._fit.unit) ** 2
        for _ in range(_POSTERIOR_START):
            self._fit.update_scene(kernel, self._noise_variance)
        self.refine(_TRIAL_ROUNDS)

    def refine(self, rounds: int) -> None:
        for _ in range(rounds):
            threads.check_cancelled()
            if (fitted := self._fit.improved(self.kernel, self._noise_variance)).any():
                near = ndimage.binary_dilation(fitted > _FAINT_ENTRY * fitted.max())
                self.kernel = normalised(fitted * near)
        self._fit.update_scene(self.kernel, self._noise_variance)
        self.energy = self._fit.free_energy(self.kernel, self._noise_variance)


def _agree(first: Array, second: Array) -> bool:
    """Whether two kernels are alike, at their best relative shift."""
    best = signal.correlate(first, second).max()
    return bool(best >= _AGREEMENT * np.linalg.norm(first) * np.linalg.norm(second))


def _candidates(
    photo: _Photograph, size: int, progress: Callable[[float], None]
) -> list[_Candidate]:
    """One candidate for each start, with the lowest free energy first."""
    candidates: list[_Candidate] = []

    def report(share: float) -> None:
        threads.check_cancelled()
        progress((len(candidates) + min(share, 1)) / (len(_STARTS) + 1))

    for start in _STARTS:
        side = max(int(start.support * size) | 1, _SMALLEST_KERNEL)
        kernel = _fitted_to_edges(photo, side, start.edge_cost, report)
        candidates.append(_Candidate(photo, _resampled(kernel, size, 1), size))
    return sorted(candidates, key=lambda candidate: candidate.energy)


def _is_believed(kernel: Array, evidence: float, is_confirmed: bool) -> bool:
    """Whether the kernel is to be preferred to no blur. Where that is in doubt, it warns.

    The kernel ``is_confirmed`` if a second candidate agrees with it. Deblurring a sharp photograph
    ruins it, so a kernel needs clear evidence, or else some evidence and that confirmation. A
    compact kernel is what a sharp photograph gives, so it is rejected without a warning.
    """
    is_compact = signal.correlate(kernel, np.ones((3, 3))).max() >= _COMPACT
    if is_compact or (evidence < _LEAST_EVIDENCE and not is_confirmed):
        return False
    second, largest = np.sort(kernel, axis=None)[-2:]
    if largest >= _SPIKE * second:
        is_believed, reason = False, "it may be a point with a streak along the picture's own lines"
    elif not is_confirmed:
        is_believed, reason = evidence >= _CLEAR_EVIDENCE, "the fits disagree"
    elif evidence < _CLEAR_EVIDENCE:
        is_believed, reason = evidence >= _LEAST_EVIDENCE, "it is hardly likelier than none"
    else:
        return True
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
        image's shorter side, and at most 51. An even size is rounded up.
    progress : callable, optional
        It is called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    ndarray
        The PSF, with odd sides and sum 1. For a sharp image it is a point, and so it is for a blur
        that lies mostly within 3 × 3 pixels, which cannot be told from a sharp image's own.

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
    point = np.pad([[1.0]], size // 2)
    if (photo := _prepared(_richest_crop(grey, size))) is None:
        progress(1.0)
        return point
    best, *others = _candidates(photo, size, progress)
    # A fit keeps its kernel's shape. This one is not padded, so that it stays within 3 × 3 pixels.
    evidence = _Candidate(photo, _NO_BLUR, size).energy - best.energy
    is_confirmed = any(_agree(best.kernel, other.kernel) for other in others)
    best.refine(_FINAL_ROUNDS)
    kernel = _resampled(_without_softness(_cleaned(best.kernel)), size, 1)
    progress(1.0)
    return kernel if _is_believed(kernel, evidence, is_confirmed) else point
