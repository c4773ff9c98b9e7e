"""How close an image is to a reference. Pixels that are not finite in either are left out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from napari_tv.core.arrays import Array

__all__ = ["psnr", "snr", "ssim"]

SSIM_WINDOW = 7
"""Pixels, as in scikit-image."""


def _pair(reference: ArrayLike, image: ArrayLike) -> tuple[Array, Array, Array]:
    a, b = np.asarray(reference, np.float64), np.asarray(image, np.float64)
    if a.shape != b.shape:
        raise ValueError(
            f"The reference has shape {a.shape} and the image {b.shape}; they must match."
        )
    finite = np.isfinite(a) & np.isfinite(b)
    if not finite.any():
        raise ValueError("The reference and the image have no finite pixel in common.")
    return a, b, finite


def _range(reference: Array, data_range: float | None) -> float:
    value = float(np.ptp(reference)) if data_range is None else float(data_range)
    if not 0 < value < math.inf:
        raise ValueError(f"data_range must be above 0, such as 255, not {value!r}.")
    return value


def _decibels(signal: float, error: float) -> float:
    if error == 0:
        return math.inf
    return 10 * math.log10(signal / error) if signal else -math.inf


def psnr(reference: ArrayLike, image: ArrayLike, data_range: float | None = None) -> float:
    """The peak signal-to-noise ratio, 10 log₁₀(data_range² / mean squared error).

    Pixels that are not finite in either image are left out.

    Parameters
    ----------
    reference : array_like
        The true image.
    image : array_like
        The image to score, of the same shape.
    data_range : float, optional
        The span of possible values, such as 255 for 8 bits. By default it is the reference's
        maximum less its minimum.

    Returns
    -------
    float
        The ratio in decibels. It is infinite if the images are equal.

    Examples
    --------
    >>> import napari_tv as tv
    >>> tv.metrics.psnr([0, 50, 100], [1, 51, 99])
    40.0
    """
    a, b, finite = _pair(reference, image)
    return _decibels(
        _range(a[finite], data_range) ** 2, float(np.mean((a[finite] - b[finite]) ** 2))
    )


def snr(reference: ArrayLike, image: ArrayLike) -> float:
    """The signal-to-noise ratio, 10 log₁₀(‖reference‖² / ‖image − reference‖²).

    Pixels that are not finite in either image are left out.

    Parameters
    ----------
    reference : array_like
        The true image.
    image : array_like
        The image to score, of the same shape.

    Returns
    -------
    float
        The ratio in decibels. It is infinite if the images are equal.

    Examples
    --------
    >>> import napari_tv as tv
    >>> tv.metrics.snr([10, 10], [11, 9])
    20.0
    """
    a, b, finite = _pair(reference, image)
    return _decibels(float(np.sum(a[finite] ** 2)), float(np.sum((a[finite] - b[finite]) ** 2)))


def ssim(reference: ArrayLike, image: ArrayLike, data_range: float | None = None) -> float:
    """The mean structural similarity, as scikit-image computes it, in windows 7 pixels wide.

    Along a shorter axis, such as that of RGB samples, each entry is scored as an image of its own.
    Pixels that are not finite in either image are left out of the mean.

    Parameters
    ----------
    reference : array_like
        The true image.
    image : array_like
        The image to score, of the same shape.
    data_range : float, optional
        The span of possible values, such as 255 for 8 bits. By default it is the reference's
        maximum less its minimum.

    Returns
    -------
    float
        The similarity, from −1 to 1. It is 1 if the images are equal.

    References
    ----------
    Z. Wang, A. C. Bovik, H. R. Sheikh and E. P. Simoncelli, "Image quality assessment: from error
    visibility to structural similarity", IEEE Transactions on Image Processing 13 (2004).

    Examples
    --------
    >>> import napari_tv as tv
    >>> from skimage import data
    >>> clean = data.coins()
    >>> round(tv.metrics.ssim(clean, tv.degrade(clean, sigma=10)), 1)
    0.7
    """
    from skimage.metrics import structural_similarity

    a, b, finite = _pair(reference, image)
    span = _range(a[finite], data_range)
    short = [axis for axis, n in enumerate(a.shape) if n < SSIM_WINDOW]
    if len(short) == a.ndim:
        raise ValueError(f"SSIM needs an axis of at least 7 pixels, but the shape is {a.shape}.")
    a, b, finite = (np.moveaxis(x, short, range(len(short))) for x in (a, b, finite))
    a, b = np.where(finite, a, a[finite].mean()), np.where(finite, b, a[finite].mean())
    inside = (slice(SSIM_WINDOW // 2, -(SSIM_WINDOW // 2)),) * (a.ndim - len(short))
    scores = [
        structural_similarity(a[i], b[i], data_range=span, full=True)[1][inside][finite[i][inside]]
        for i in np.ndindex(a.shape[: len(short)])
    ]
    return float(np.concatenate(scores).mean())
