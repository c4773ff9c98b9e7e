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
    """A Gaussian blur, cut off at four standard deviations.

    Parameters
    ----------
    sigma : float or sequence of float
        The standard deviation in pixels: one number for a plane, or one for each axis. An axis with
        0 is not blurred.

    Returns
    -------
    ndarray
        The PSF, with odd sides and sum 1.

    Examples
    --------
    >>> import napari_tv as tv
    >>> tv.psf.gaussian(1.5).shape
    (13, 13)
    >>> tv.psf.gaussian((2, 1, 1)).shape
    (17, 9, 9)
    """
    sigmas = list(sigma) if np.iterable(sigma) else [sigma, sigma]
    sigmas, profiles = [positive("sigma", value, zero=True) for value in sigmas], []
    check_size([2 * _GAUSSIAN_SIGMAS * value + 1 for value in sigmas])
    for value in sigmas:
        x = np.arange(-math.ceil(_GAUSSIAN_SIGMAS * value), math.ceil(_GAUSSIAN_SIGMAS * value) + 1)
        profiles.append(np.exp(-0.5 * (x / (value or 1)) ** 2))
    return normalised(math.prod(np.ix_(*profiles)))


def disc(radius: float) -> Array:
    """The blur of a lens that is out of focus: an evenly lit disc.

    Parameters
    ----------
    radius : float
        In pixels. A pixel on the rim counts by the area that the disc covers.

    Returns
    -------
    ndarray
        The PSF of a plane, with odd sides and sum 1.

    Examples
    --------
    >>> import napari_tv as tv
    >>> tv.psf.disc(3).shape
    (7, 7)
    """
    check_size([2 * positive("radius", radius) + 1] * 2)
    size = 2 * math.ceil(radius - 0.5) + 1
    fine = min(_DISC_SUBPIXELS, _WIDEST // 2 // size | 1)
    x = (np.arange(size * fine) - size * fine // 2) / fine
    return normalised(
        (x[:, None] ** 2 + x**2 <= radius**2).reshape(size, fine, size, fine).sum((1, 3))
    )


def motion(length: float, angle: float = 0.0) -> Array:
    """The blur of a steady motion along a straight line.

    Parameters
    ----------
    length : float
        The distance moved, in pixels.
    angle : float, default 0
        The direction, in degrees anticlockwise from the x axis.

    Returns
    -------
    ndarray
        The PSF of a plane, with odd sides and sum 1.

    Examples
    --------
    >>> import napari_tv as tv
    >>> tv.psf.motion(5)
    array([[0.2, 0.2, 0.2, 0.2, 0.2]])
    """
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
    """The PSF that has a given transfer function.

    Parameters
    ----------
    transfer : array_like or callable
        An array in the order of ``numpy.fft.fftn``, with the zero frequency first. Or a function of
        one frequency for each axis, in radians per pixel.
    shape : sequence of int, optional
        The shape of the PSF, on which a function is sampled. An array needs none.

    Returns
    -------
    ndarray
        The real part of the inverse transform, with sum 1 and its origin at index ``n // 2``.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> tv.psf.from_transfer(lambda w: np.cos(w / 2) ** 2, shape=(3,))
    array([0.25, 0.5 , 0.25])
    """
    if callable(transfer):
        if shape is None:
            raise ValueError("A transfer function needs the PSF's shape, such as shape=(65, 65).")
        sides = shape_of(shape)
        frequencies = np.ix_(*(2 * np.pi * fft.fftfreq(n) for n in sides))
        transfer = np.broadcast_to(transfer(*frequencies), sides)
    return normalised(fft.fftshift(fft.ifftn(np.asarray(transfer)).real))


def band_limited(shape: Sequence[int] = (33, 33)) -> Array:
    """Malgouyres's test blur, which destroys the upper half of the frequencies.

    Along each axis its transfer function is sin(2ξ)/(2ξ) up to ``|ξ| = π/2``, and 0 beyond.

    Parameters
    ----------
    shape : sequence of int, default (33, 33)
        The shape of the PSF. Its tails are long, so give the image's own shape for the paper's
        exact, periodic blur.

    Returns
    -------
    ndarray
        The PSF, with sum 1. Some of its entries are negative.

    References
    ----------
    * F. Malgouyres (2002). Minimizing the total variation under a general convex constraint for
      image restoration. Equation 5.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> transfer = np.abs(np.fft.fft2(tv.psf.band_limited((16, 16))))
    >>> transfer[0, :9].round(2)
    array([1.  , 0.9 , 0.64, 0.3 , 0.  , 0.  , 0.  , 0.  , 0.  ])
    """

    def transfer(*frequencies: Array) -> ArrayLike:
        return math.prod(np.sinc(2 * w / np.pi) * (np.abs(w) <= np.pi / 2) for w in frequencies)

    return from_transfer(transfer, shape)
