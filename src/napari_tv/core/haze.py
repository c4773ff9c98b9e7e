"""Convolution with a PSF of any width, at the cost of its core.

A widefield PSF is a narrow focus in a wide cone of haze. The haze is smooth, so it is convolved on
coarse pixels. The scene reaches only as far beyond the frame as the core does, and its margin
stands in for whatever shines in from farther out.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_tv.core.arrays import Array, Shape, dot
from napari_tv.core.blur import is_wide, wrap_psf
from napari_tv.core.convolution import Convolution, central
from napari_tv.core.knots import Knots, interpolation

# Chosen, for a focus that is two pixels wide: on simulated stacks the result is then within
# 0.05 dB of that with the exact convolution.
CORE_RADIUS = 16
_COARSE_PIXEL = 4
_LEAST_MARGIN_PLANES = 3
_MOST_OVERSAMPLING = 4
_MOST_ROUGH_HAZE = 0.002
"""Chosen, as a share of the PSF's energy: the core grows until coarse pixels lose less."""
_HAZE_PIXEL = 8
"""Tuned for the fewest iterations on simulated widefield stacks."""
_OTF_SIDE = 256
_DARK_WINDOW = (1, 1, 9, 9)
_HAZE_IN_THE_DARK = 0.3
"""Chosen: the darkest place lies this share of the mean light above the even light."""


def is_hazy(psf: Array | None, periodic: bool) -> bool:
    """Whether the PSF is split into a core and haze."""
    return psf is not None and not periodic and is_wide(psf.shape) and bool(psf.min() >= 0)


def even_light(image: Array, zero: float | None, shared: Callable[[float], float]) -> float:
    """The camera's offset and the light that is the same everywhere, which no scene need explain.

    It lies a little below the darkest part of the image, since haze reaches that too. ``zero`` is
    an intensity that it cannot be below, if one is known. Tiles agree on it through ``shared``.
    """
    darkest = float(ndimage.uniform_filter(image, _DARK_WINDOW).min())
    light = float(image.mean(dtype=np.float64)) - darkest
    if zero is not None:
        light = min(light, darkest - zero)
    return min(shared(darkest - _HAZE_IN_THE_DARK * light), darkest)


def _through_the_peak(psf: Array) -> tuple[Array, Array, Array]:
    """The lines along z, y and x."""
    z, y, x = np.unravel_index(np.argmax(psf), psf.shape)
    return psf[:, y, x], psf[z, :, x], psf[z, y]


def focus_widths(psf: Array) -> list[int]:
    """The pixels above half the peak, along each axis through it."""
    return [int(np.count_nonzero(line >= line.max() / 2)) for line in _through_the_peak(psf)]


def lateral_width(psf: Array) -> float:
    """The focus's narrower full width at half maximum in its plane, to a fraction of a pixel.
    A pixel counts not at all up to a quarter of the peak, and wholly from three quarters."""
    _, *lines = _through_the_peak(psf)
    return min(float(np.clip(2 * line / line.max() - 0.5, 0, 1).sum()) for line in lines)


def oversampling(psf: Array) -> int:
    """How many times finer the pixels are than the focus needs, as a power of two."""
    width = min(focus_widths(psf)[1:])
    return min(2 ** int(math.log2(max(width / 2, 1))), _MOST_OVERSAMPLING)


def haze_pixel(psf: Array) -> int:
    """The distance in the plane over which haze hardly varies."""
    return _HAZE_PIXEL * oversampling(psf)


def fine_stiffness(psf: Array, pitch: int) -> float:
    """The largest |K̂|² of what is left after local means ``pitch`` apart are taken off."""
    passed = np.abs(fft.fft2(wrap_psf(psf.sum(axis=0), (_OTF_SIDE, _OTF_SIDE)))) ** 2
    coarse = np.sinc(pitch * fft.fftfreq(_OTF_SIDE)) ** 4
    return float((passed * (1 - np.outer(coarse, coarse))).max())


def _core(psf: Array, radius: int) -> Array:
    """The middle of each plane, faded out over the outer half of the radius."""
    core = psf[central(psf, (len(psf), radius, radius))]
    fades = []
    for side in core.shape[1:]:
        ramp = np.clip(2 - 2 * np.abs(np.arange(side) - side // 2) / radius, 0, 1)
        fades.append(ramp * ramp * (3 - 2 * ramp))
    return core * np.outer(*fades).astype(psf.dtype)


def _coarse(psf: Array, pitch: int, sides: Shape) -> Array:
    """The kernel between knots, as if the PSF lay in the middle of planes with these sides."""
    matrices = []
    for own, side in zip(psf.shape[1:], sides, strict=True):
        first = side // 2 - own // 2
        odd = side | 1
        matrices.append(interpolation(odd, pitch, side // 2)[:, first : first + own] / pitch)
    return matrices[0] @ psf @ matrices[1].T


def _split(psf: Array, pitch: int, radius: int) -> tuple[Array, Array | None]:
    """The core, and the haze on coarse pixels if there is any."""
    energy = sum(dot(plane, plane) for plane in psf)
    whole = _coarse(psf, pitch, psf.shape[1:])
    while radius < max(psf.shape[1:]) // 2:
        core = _core(psf, radius)
        haze = whole - _coarse(core, pitch, psf.shape[1:])
        inner = psf[central(psf, (len(psf), radius, radius))]
        outside = energy - dot(inner, inner) + dot(inner - core, inner - core)
        if outside - pitch**2 * dot(haze, haze) <= _MOST_ROUGH_HAZE * energy:
            return core, haze
        radius *= 2
    return psf, None


class HazyBlur:
    """K, from a scene ``(S, Z, Y, X)`` to the frame. It is exact unless the PSF is wide."""

    def __init__(self, frame: Shape, psf: Array, periodic: bool, dtype: Any) -> None:
        self.core, haze = psf.astype(dtype, copy=False), None
        factor, splits = oversampling(psf), is_hazy(psf, periodic)
        pitch = factor * _COARSE_PIXEL
        if splits:
            self.core, haze = _split(self.core, pitch, factor * CORE_RADIUS)
        margins = [0 if periodic else k // 2 for k in self.core.shape]
        if splits:
            margins[0] = min(margins[0], max(focus_widths(psf)[0], _LEAST_MARGIN_PLANES))
        self.margins = [(m, m) for m in margins]
        self.scene = tuple(n + 2 * m for n, m in zip(frame, margins, strict=True))
        inside = tuple(slice(m, m + n) for n, m in zip(frame, margins, strict=True))
        self.frame: Any = (..., *inside)
        self._sharp, self._haze = Convolution(self.core, self.scene, inside, periodic), None
        if haze is not None:
            matrices = [interpolation(n, pitch) for n in self.scene[1:]]
            self._scene_knots = Knots(*matrices)
            self._frame_knots = Knots(*(m[:, s] for m, s in zip(matrices, inside[1:], strict=True)))
            sides = self._scene_knots.shape
            coarse_frame = (inside[0], *(slice(0, n) for n in sides))
            self._haze = Convolution(haze, (self.scene[0], *sides), coarse_frame, periodic=False)

    def apply(self, scene: Array) -> Array:
        image = self._sharp.apply(scene)
        if self._haze is None:
            return image
        haze = self._haze.apply(self._scene_knots.sums(scene))
        return self._frame_knots.add_interpolated(image, haze)

    def adjoint(self, image: Array) -> Array:
        scene = self._sharp.adjoint(image)
        if self._haze is None:
            return scene
        haze = self._haze.adjoint(self._frame_knots.sums(image))
        return self._scene_knots.add_interpolated(scene, haze)

    def damped_inverse(self, image: Array, damping: float) -> Array:
        """Tikhonov's inverse of the core alone, which carries all fine detail, in the frame."""
        return self._sharp.damped_inverse(image, damping)
