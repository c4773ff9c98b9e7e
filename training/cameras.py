"""Colour cameras: a Bayer sensor, and the processing that turns its counts into a picture.

Images are ``(3, Y, X)``. All ranges are chosen to be wide; none is fitted.
"""

import io
from collections.abc import Callable

import numpy as np
from dice import Dice, blur
from PIL import Image

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape

_TO_YCC = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], "f4")
_FROM_YCC = np.linalg.inv(_TO_YCC)


def bayer(shape: Shape) -> Array:
    """1 where a pixel records a colour."""
    rows, columns = np.indices(shape) % 2
    return (rows + columns == np.arange(3)[:, None, None]).astype(np.float32)


def jpeg(picture: Array, quality: int, subsampling: int = 0) -> Array:
    """A picture ``(samples, Y, X)`` on 0 to 255, stored and read again."""
    pixels, file = np.moveaxis(picture, 0, -1).clip(0, 255).round().astype(np.uint8), io.BytesIO()
    image = Image.fromarray(pixels[..., 0] if len(picture) == 1 else pixels)
    image.save(file, "JPEG", quality=quality, subsampling=subsampling)
    return np.moveaxis(np.asarray(Image.open(file), np.float32).reshape(pixels.shape), -1, 0)


def _tent(image: Array) -> Array:
    return filters.correlated(filters.correlated(image, [1, 2, 1], -1), [1, 2, 1], -2)


def _demosaiced(raw: Array, sites: Array, method: str) -> Array:
    """``"bilinear"`` interpolates each colour alone. The other methods interpolate the differences
    from green. ``"linear"`` corrects green by the other colours' curvature (Malvar et al. 2004),
    and ``"directional"`` does so along the smoother axis (Hamilton and Adams 1997)."""
    curvature = 0 if method == "bilinear" else 0.25
    taps = [-curvature, 0.5, 2 * curvature, 0.5, -curvature]
    down, across = (filters.correlated(raw, taps, axis) for axis in (-2, -1))
    share: Array | float = 0.5
    if method == "directional":
        steps = [np.abs(filters.correlated(raw, [1, 1, -2, -1, 1], axis)) for axis in (-2, -1)]
        share = (filters.box(steps[0] - steps[1], (3, 3)) < 0).astype(np.float32)
    green = np.where(sites[1], raw, share * down + (1 - share) * across)
    base = 0 if method == "bilinear" else green
    red, blue = base + _tent((raw - base) * sites[::2]) / _tent(sites[::2])
    return np.stack([red, green, blue])


def _cored(image: Array, width: float, threshold: float, strength: float) -> Array:
    """Noise reduction: detail finer than ``width`` is weakened wherever it is small."""
    detail = image - blur(image, width)
    activity = filters.box(np.square(detail), (3, 3)) / np.float32(threshold**2 + 1e-12)
    return image - strength * detail / (1 + np.square(activity))


def camera(dice: Dice, shape: Shape, high_iso: bool) -> Callable[[Array], Array]:
    """Draws a camera's settings. The function photographs a scene, in 8 bits. At ``high_iso`` the
    camera reduces its noise strongly, which leaves a coarse mottle."""
    sites, is_finished = bayer(shape), high_iso or dice.chance(0.75)
    balance = np.array([dice.uniform(1.3, 2.5), 1, dice.uniform(1.3, 2.5)], "f4")[:, None, None]
    saturation = dice.uniform(1, 2)
    matrix = saturation * np.eye(3) + (1 - saturation) * dice.dirichlet([3, 8, 2], 3)
    matrix = matrix.astype(np.float32)
    photon = dice.log_uniform(5e-5, 5e-3) if is_finished else dice.log_uniform(1e-4, 3e-2)
    photon *= 2 if high_iso else 1
    read = photon * dice.log_uniform(0.7, 6)
    lens, exposure = dice.log_uniform(0.4, 1.8), dice.log_uniform(0.25, 1.2)
    method = dice.pick({"bilinear": 1, "linear": 2, "directional": 3})
    gamma, toe, contrast = dice.uniform(1.8, 2.4), dice.log_uniform(0.002, 0.03), dice.random()
    level = 255 * 0.7 * (photon + 6 * read**2) ** 0.5  # About that of the luminance, in mid grey.
    chroma = [(dice.log_uniform(0.6, 5), dice.log_uniform(1.5, 20) * level, dice.uniform(0.6, 1))]
    chroma *= int(dice.integers(1, 3))
    luma = [(dice.log_uniform(0.6, 2.5), dice.log_uniform(0.7, 3) * level, dice.uniform(0, 1))]
    if high_iso:
        luma = [(dice.log_uniform(0.7, 2), dice.log_uniform(1, 4) * level, dice.uniform(0.5, 1))]
        luma.append((dice.log_uniform(0.7, 4), dice.log_uniform(0.4, 2) * level, dice.random()))
    sharpening, radius = dice.uniform(0, 1.5) * dice.chance(0.8), dice.uniform(0.6, 1.5)
    compressions = []
    if dice.chance(0.85 if is_finished else 0.15):
        compressions.append((int(100 - dice.log_uniform(1, 20)), int(dice.integers(3))))
        if dice.chance(0.5):  # Another program has saved the picture again.
            compressions.append((int(dice.uniform(68, 96)), 2))

    def photograph(scene: Array) -> Array:
        light = blur(np.square(scene), lens) * exposure
        raw = (np.tensordot(np.linalg.inv(matrix), light, 1).clip(0) / balance * sites).sum(axis=0)
        raw += np.sqrt(photon * raw + read**2) * dice.white(shape)
        colours = _demosaiced(raw * (balance * sites).sum(axis=0), sites, method)
        linear = np.tensordot(matrix, colours, 1).clip(0, 1)
        black = toe ** (1 / gamma)
        picture = ((linear + toe) ** (1 / gamma) - black) / ((1 + toe) ** (1 / gamma) - black)
        if not is_finished:
            picture = 255 * picture
        else:
            picture += contrast * picture * (1 - picture) * (2 * picture - 1)
            bands = np.tensordot(255 * _TO_YCC, picture, 1)
            for settings in chroma:
                bands[1:] = _cored(bands[1:], *settings)
            for settings in luma:
                bands[0] = _cored(bands[0], *settings)
            bands[0] += sharpening * (bands[0] - blur(bands[0], radius))
            picture = np.tensordot(_FROM_YCC, bands, 1)
        for compression in compressions:
            # Each shot has a grid of its own, so that the artefacts of blocks count as noise.
            top, left = dice.integers(16, size=2)
            padded = np.pad(picture, [(0, 0), (top, 0), (left, 0)], "edge")
            picture = jpeg(padded, *compression)[:, top:, left:]
        return picture.clip(0, 255).round()

    return photograph
