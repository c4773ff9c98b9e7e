"""Sample data that needs no download. The photographs come with scikit-image."""

from typing import Any

import numpy as np
from scipy import ndimage

from napari_tv.core.arrays import Array
from napari_tv.pipeline.degrade import degrade

LayerData = list[tuple[Array, dict[str, Any], str]]


def phantom(shape: tuple[int, int, int], seed: int = 0) -> Array:
    """Cells with bright rims, filaments and spots on a dim background, on [0, 1]."""
    rng = np.random.default_rng(seed)
    z, y, x = np.ogrid[tuple(slice(n) for n in shape)]
    volume, crowd = np.zeros(shape), max(1, int(np.prod(shape)) >> 17)
    for _ in range(crowd):
        centre, size = rng.uniform(0.15, 0.85, 3) * shape, rng.uniform(10, 22)
        radius = np.sqrt((2.5 * (z - centre[0])) ** 2 + (y - centre[1]) ** 2 + (x - centre[2]) ** 2)
        volume = np.maximum(
            volume, rng.uniform(0.4, 1) * (radius < size) * np.where(radius > size - 3, 1, 0.4)
        )
    fine = np.zeros(shape)
    for _ in range(crowd):
        heading = ndimage.gaussian_filter1d(rng.standard_normal((600, 3)), 60, axis=0) * (0.3, 1, 1)
        heading /= 3 * np.linalg.norm(heading, axis=1, keepdims=True)
        fine[tuple(((rng.uniform(size=3) * shape + heading.cumsum(0)) % shape).astype(int).T)] = 3
    fine[tuple(rng.integers(0, shape, (8 * crowd, 3)).T)] = 8
    volume = ndimage.gaussian_filter(volume + fine, (0.5, 0.8, 0.8))
    return (0.02 + 0.98 * volume / volume.max()).astype(np.float32)


def _noisy(name: str, title: str, **display: Any) -> LayerData:
    from skimage import data

    image = degrade(getattr(data, name)(), sigma=20).round().clip(0, 255).astype(np.uint8)
    return [(image, {"name": title, **display}, "image")]


def photograph() -> LayerData:
    return _noisy("camera", "photograph")


def colour() -> LayerData:
    return _noisy("astronaut", "colour", rgb=True)


def stack() -> LayerData:
    """A simulated camera: an offset of 100, 4 counts a photon, and read noise."""
    counts = 100 + degrade(400 * phantom((32, 192, 192)), gain=4, sigma=4)
    described = {
        "name": "stack",
        "scale": (0.25, 0.1, 0.1),
        "units": ("µm",) * 3,
        "axis_labels": ("Z", "Y", "X"),
        "contrast_limits": (90, 400),
    }
    return [(counts.round().astype(np.uint16), described, "image")]
