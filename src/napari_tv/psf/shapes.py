"""PSFs of simple shapes, in pixels."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_tv.core.arrays import Array
from napari_tv.psf.checks import check_size, normalised, positive, shape_of

# Chosen, for entries that are right to a fraction of a percent.
_GAUSSIAN_SIGMAS = 4
_DISC_SUBPIXELS = 15
_PATH_POINTS_A_PIXEL = 64
_WIDEST = 1 << 14


def gaussian(sigma: float | Sequence[float]) -> Array:
    """A Gaussian, cut off at 4 sigma. ``sigma`` is in pixels: one for 2-D, or one an axis."""
    sigmas = list(sigma) if np.iterable(sigma) else [sigma, sigma]
    sigmas, profiles = [positive("sigma", value, zero=True) for value in sigmas], []
    check_size([2 * _GAUSSIAN_SIGMAS * value + 1 for value in sigmas])
    for value in sigmas:
        x = np.arange(-math.ceil(_GAUSSIAN_SIGMAS * value), math.ceil(_GAUSSIAN_SIGMAS * value) + 1)
        profiles.append(np.exp(-0.5 * (x / (value or 1)) ** 2))
    return normalised(math.prod(np.ix_(*profiles)))


def disc(radius: float) -> Array:
    """Defocus: a disc of ``radius`` pixels. Pixels on its rim count by the area that it covers."""
    check_size([2 * positive("radius", radius) + 1] * 2)
    size = 2 * math.ceil(radius - 0.5) + 1
    fine = min(_DISC_SUBPIXELS, _WIDEST // 2 // size | 1)
    x = (np.arange(size * fine) - size * fine // 2) / fine
    return normalised(
        (x[:, None] ** 2 + x**2 <= radius**2).reshape(size, fine, size, fine).sum((1, 3))
    )


def motion(length: float, angle: float = 0.0) -> Array:
    """Linear motion over ``length`` pixels, at ``angle`` degrees anticlockwise from the x axis."""
    length = positive("length", length)
    check_size([length], _WIDEST // 2)
    turn = math.radians(angle)
    count = _PATH_POINTS_A_PIXEL * math.ceil(length)
    path = np.outer(
        [-math.sin(turn), math.cos(turn)], ((np.arange(count) + 0.5) / count - 0.5) * length
    )
    edges = [np.arange(-r, r + 2) - 0.5 for r in np.round(np.abs(path).max(axis=1))]
    return normalised(np.histogramdd(path.T, bins=edges)[0])


def from_transfer(
    transfer: ArrayLike | Callable[..., ArrayLike], shape: Sequence[int] | None = None
) -> Array:
    """The PSF with a given transfer function.

    ``transfer`` is an array in the order of ``numpy.fft.fftn``, zero frequency first. Or it is a
    function of one frequency for each axis, in radians per pixel, to be sampled on ``shape``.
    """
    if callable(transfer):
        if shape is None:
            raise ValueError("A transfer function needs the PSF's shape, such as shape=(65, 65).")
        sides = shape_of(shape)
        frequencies = np.ix_(*(2 * np.pi * fft.fftfreq(n) for n in sides))
        transfer = np.broadcast_to(transfer(*frequencies), sides)
    return normalised(fft.fftshift(fft.ifftn(np.asarray(transfer)).real))


def band_limited(shape: Sequence[int] = (33, 33)) -> Array:
    """Malgouyres's eq. 5: sin(2ξ)/(2ξ) along each axis up to |ξ| = π/2, and 0 beyond.

    Its tails are long. Give the image's own shape for the paper's exact, periodic blur.
    """

    def transfer(*frequencies: Array) -> ArrayLike:
        return math.prod(np.sinc(2 * w / np.pi) * (np.abs(w) <= np.pi / 2) for w in frequencies)

    return from_transfer(transfer, shape)
