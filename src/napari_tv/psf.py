"""Point-spread functions. Each is an array with sum 1 and its origin at index ``n // 2``."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_tv.core.arrays import Array

__all__ = [
    "band_limited",
    "confocal",
    "disc",
    "from_transfer",
    "gaussian",
    "measured",
    "motion",
    "widefield",
]


def _positive(name: str, value: Any, zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < math.inf or (value == 0 and not zero):
        raise ValueError(
            f"{name} must be {'0 or more' if zero else 'above 0'} and finite, not {value!r}."
        )
    return float(value)


def _sides(shape: Any, count: int | None = None) -> tuple[int, ...]:
    sides = (shape,) * (count or 2) if isinstance(shape, Integral) else tuple(shape)
    if not all(isinstance(n, Integral) and int(n) > 0 for n in sides) or count not in (
        None,
        len(sides),
    ):
        raise ValueError(f"shape must be a positive whole number for each axis, not {shape!r}.")
    return tuple(map(int, sides))


def _real(psf: ArrayLike) -> Array:
    array = np.asarray(psf)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"The PSF must be an array of real numbers, but its dtype is {array.dtype}."
        )
    if array.size == 0 or not 1 <= array.ndim <= 3:
        raise ValueError(
            f"The PSF has {array.ndim} dimensions, shape {array.shape}. Give 1 to 3, none empty."
        )
    if not np.isfinite(array).all():
        raise ValueError("The PSF holds NaN or infinite values. Replace them, for example by 0.")
    return array.astype(np.float64)


def checked(psf: ArrayLike) -> Array:
    """A float64 copy of a PSF that can be normalised."""
    array = _real(psf)
    if array.sum() <= 1e-6 * np.abs(array).sum():
        raise ValueError(
            f"The PSF sums to {array.sum():g}: a sum of zero or less cannot be normalised to 1. "
            "For a bead image, use psf.measured."
        )
    return array


def _normalised(psf: ArrayLike) -> Array:
    array = checked(psf)
    return array / array.sum()


def gaussian(sigma: float | Sequence[float]) -> Array:
    """A Gaussian, cut off at 4 sigma. ``sigma`` is in pixels: one for 2-D, or one an axis."""
    sigmas = list(sigma) if np.iterable(sigma) else [sigma, sigma]
    profiles = []
    for value in (_positive("sigma", s, zero=True) for s in sigmas):
        x = np.arange(-math.ceil(4 * value), math.ceil(4 * value) + 1)
        profiles.append(np.exp(-0.5 * (x / (value or 1)) ** 2))
    return _normalised(math.prod(np.ix_(*profiles)))


def disc(radius: float) -> Array:
    """Defocus: a disc of ``radius`` pixels. Pixels on its rim count by the area that it covers."""
    radius, fine = _positive("radius", radius), 15
    size = 2 * math.ceil(radius - 0.5) + 1
    x = (np.arange(size * fine) - size * fine // 2) / fine
    return _normalised(
        (x[:, None] ** 2 + x**2 <= radius**2).reshape(size, fine, size, fine).sum((1, 3))
    )


def motion(length: float, angle: float = 0.0) -> Array:
    """Linear motion over ``length`` pixels, at ``angle`` degrees anticlockwise from the x axis."""
    length = _positive("length", length)
    turn = math.radians(angle)
    count = 64 * math.ceil(length)
    path = np.outer(
        [-math.sin(turn), math.cos(turn)], ((np.arange(count) + 0.5) / count - 0.5) * length
    )
    edges = [np.arange(-r, r + 2) - 0.5 for r in np.round(np.abs(path).max(axis=1))]
    return _normalised(np.histogramdd(path.T, bins=edges)[0])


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
        sides = _sides(shape)
        frequencies = np.ix_(*(2 * np.pi * fft.fftfreq(n) for n in sides))
        transfer = np.broadcast_to(transfer(*frequencies), sides)
    return _normalised(fft.fftshift(fft.ifftn(np.asarray(transfer)).real))


def band_limited(shape: Sequence[int] = (33, 33)) -> Array:
    """Malgouyres's eq. 5: sin(2ξ)/(2ξ) along each axis up to |ξ| = π/2, and 0 beyond.

    Its tails are long. Give the image's own shape for the paper's exact, periodic blur.
    """

    def transfer(*frequencies: Array) -> ArrayLike:
        return math.prod(np.sinc(2 * w / np.pi) * (np.abs(w) <= np.pi / 2) for w in frequencies)

    return from_transfer(transfer, shape)


def _optics(
    na: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None,
    planes: int,
) -> tuple[Callable[[float], Array], list[float], tuple[int, ...]]:
    """A function from a wavelength to the intensity around the focus, on a grid that is finer
    than the pixels where they are coarse; the grid's steps; and the PSF's shape."""
    import psfmodels

    na, wavelength = _positive("na", na), _positive("wavelength", wavelength)
    index = _positive("refractive_index", refractive_index)
    steps = [_positive("spacing", step) for step in spacing]
    if na >= index:
        raise ValueError(
            f"na={na!r} must be below the refractive index of the immersion, {index!r}."
        )
    if len(steps) not in (2, 3):
        raise ValueError(f"spacing must be (y, x) or (z, y, x), not {spacing!r}.")
    radius, depth = 0.61 * wavelength / na, wavelength / (index - math.sqrt(index**2 - na**2))
    if not 1e-2 < radius / steps[-1] < 50:
        raise ValueError(
            f"wavelength={wavelength!r} and spacing={spacing!r} must be in the same unit, such as "
            f"micrometres: as given, the focus would be {radius / steps[-1]:.3g} pixels wide."
        )
    if shape is None:
        across = 4 * radius
        if len(steps) == 3:  # Wide enough for most of the cone of light in the farthest plane.
            across += 0.4 * planes * depth * na / math.sqrt(index**2 - na**2)
        extents = [planes * depth, across, across][-len(steps) :]
        shape = [
            2 * min(math.ceil(e / step), 64) + 1 for e, step in zip(extents, steps, strict=True)
        ]
    sides = _sides(shape, len(steps))
    fine = [min(2 * math.ceil(2 * step / radius) - 1, 15) for step in steps[-2:]]
    axes = [
        (np.arange(n * k) - k // 2 - n // 2 * k) * step / k
        for n, k, step in zip(sides[-2:], fine, steps[-2:], strict=True)
    ]
    distance = np.hypot(axes[0][:, None], axes[1])
    z = (np.arange(sides[0]) - sides[0] // 2) * steps[0] if len(steps) == 3 else np.zeros(1)

    def intensity(light: float) -> Array:
        # psfmodels works in micrometres and on square pixels. Diffraction has no scale of its
        # own, so compute for green light, and read the profile along one radius.
        unit, step = 0.5 / light, radius / 16
        count = math.ceil(distance.max() / step) + 2
        planes = psfmodels.vectorial_psf(
            z * unit,
            nx=2 * count + 1,
            dxy=step * unit,
            wvl=0.5,
            normalize=False,
            params={"NA": na, "ni": index, "ni0": index, "ns": index},
        )
        profiles = planes[:, count, count:]
        return np.array([np.interp(distance / step, np.arange(count + 1), p) for p in profiles])

    return intensity, [step / k for step, k in zip(steps[-2:], fine, strict=True)], sides


def _binned(fine: Array, sides: tuple[int, ...]) -> Array:
    height, width = sides[-2:]
    pixels = fine.reshape(len(fine), height, fine.shape[1] // height, width, -1).sum(axis=(2, 4))
    return _normalised(pixels.reshape(sides))


def widefield(
    na: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None = None,
) -> Array:
    """A widefield microscope without aberrations, by the vectorial model of ``psfmodels``.

    ``wavelength`` is that of the emission, in the unit of ``spacing``, which is (y, x) or
    (z, y, x). By default the PSF spans the focus and the first of its out-of-focus cone.
    """
    intensity, _, sides = _optics(na, wavelength, refractive_index, spacing, shape, planes=3)
    return _binned(intensity(wavelength), sides)


def confocal(
    na: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None = None,
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
) -> Array:
    """A confocal microscope: the excitation's focus times the emission's, seen through a pinhole.

    ``pinhole`` is a diameter in Airy units. ``excitation`` is by default 0.92 of ``wavelength``.
    """
    intensity, steps, sides = _optics(na, wavelength, refractive_index, spacing, shape, planes=2)
    radius = _positive("pinhole", pinhole) * 0.61 * wavelength / na
    y, x = np.ix_(*(np.arange(-(r := math.ceil(radius / step)), r + 1) * step for step in steps))
    hole = np.clip((radius - np.hypot(y, x)) / min(steps) + 0.5, 0, 1)
    seen = ndimage.convolve(intensity(wavelength), hole[None], mode="constant")
    lit = intensity(
        0.92 * wavelength if excitation is None else _positive("excitation", excitation)
    )
    return _binned(seen * lit, sides)


def measured(array: ArrayLike) -> Array:
    """Turn the image of a bead into a PSF: remove the background, centre it, and normalise.

    The background is the median. Pixels that do not stand out of its noise become 0, since over
    a whole stack that noise would outweigh the bead. The centre is that of the bright core, to
    the nearest pixel. The shape is kept.
    """
    bead = _real(array)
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
    return _normalised(ndimage.shift(bead, offsets, order=0))
