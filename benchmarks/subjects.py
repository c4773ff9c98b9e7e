"""The pictures of the papers' experiments, and measures for what the papers judge by eye."""

from pathlib import Path

import numpy as np
from common import pictures
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from napari_tv.core.arrays import Array

SIDE = 256


def _middle(image: Array) -> Array:
    """Halved until a side is under 512, then cut to at most 256."""
    while min(image.shape[:2]) > 2 * SIDE:
        image = ndimage.uniform_filter(image, 2, axes=(0, 1))[1::2, 1::2]
    corner = [max(n - SIDE, 0) // 2 for n in image.shape[:2]]
    return image[tuple(slice(a, a + SIDE) for a in corner)].astype(np.float32)


def _fine(image: Array) -> Array:
    return image - ndimage.gaussian_filter(image, 1.5)


def load(folder: Path | None) -> tuple[list[Array], list[Array], Array]:
    """The grey pictures, the colour ones, and the most textured. scikit-image's stand in for what
    the folder lacks; its textured one is a portrait with a woven pattern laid over a corner."""
    found = [_middle(image) for image in pictures(folder).values()] if folder else []
    grey = [image for image in found if image.ndim == 2]
    colour = [image[..., :3] for image in found if image.ndim == 3 and image.shape[2] >= 3]
    grey = grey or [image.mean(axis=2) for image in colour]
    portrait = data.astronaut()[16:272, 96:352].astype(np.float32)
    if grey:
        textured = max(grey, key=lambda image: np.quantile(np.abs(_fine(image)), 0.75))
    else:
        grey = [data.camera()[48:304, 128:384].astype(np.float32), portrait.mean(axis=2)]
        grey += [_middle(image) for image in (data.coins(), data.brick())]
        textured, (y, x) = 20 + 0.85 * grey[1], np.ogrid[:SIDE, :SIDE]
        textured += 20 * np.sin(0.9 * x + 0.5 * y + y**2 / 2000) * (x + y > 300)
    return grey, colour or [portrait, _middle(data.coffee())], textured


def text() -> Array:
    words = ["Total variation keeps", "the edges of an image", "sharp, and flattens the"]
    words += ["rest. Letters are nothing", "but edges: 0123456789."]
    page = Image.new("L", (SIDE, SIDE), 235)
    ImageDraw.Draw(page).multiline_text(
        (10, 8), "\n".join(words * 2), 20, ImageFont.load_default(20), spacing=5
    )
    return np.asarray(page, np.float32)


def shapes(side: int) -> Array:
    """A disc, a square, a bar and a line."""
    y, x = np.ogrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    image = np.full((side, side), 60, np.float32)
    image[np.hypot(y - 0.33, x - 0.28) < 0.19] = 200
    image[(abs(y - 0.33) < 0.15) & (abs(x - 0.74) < 0.15)] = 140
    image[(abs(y - 0.72) < 0.06) & (abs(x - 0.5) < 0.38)] = 180
    image[(abs(y - 0.88) < 0.015) & (abs(x - 0.5) < 0.38)] = 220
    return image


def _steepness(image: Array) -> Array:
    image = image.mean(axis=2) if image.ndim == 3 else image
    return np.hypot(np.diff(image, axis=0)[:, :-1], np.diff(image, axis=1)[:-1])


def stairs(clean: Array, image: Array) -> float:
    """The share of the original's slopes that have become level."""
    slope = _steepness(ndimage.gaussian_filter(clean, 2, axes=(0, 1)))
    return float(np.mean(_steepness(image)[slope > 0.5] < 0.1))


def texture(clean: Array, image: Array) -> float:
    """The share of the fine detail's amplitude that is kept, where such detail is dense."""
    detail = _fine(clean)
    density = ndimage.median_filter(np.abs(detail), 15)
    dense = density >= np.quantile(density, 0.8)
    return float(np.sum(_fine(image) * detail, where=dense) / np.sum(detail**2, where=dense))


def _distance_to_edges(clean: Array) -> Array:
    return ndimage.distance_transform_edt(ndimage.morphological_gradient(clean, 3) == 0)


def edge_error(clean: Array, image: Array) -> float:
    """The RMS error at the edges of a piecewise constant picture."""
    return float(np.sqrt(np.mean((image - clean)[_distance_to_edges(clean) <= 1] ** 2)))


def ripple(clean: Array, image: Array) -> float:
    """The standard deviation within each of its regions, 3 to 8 pixels from their edges."""
    band = np.abs(_distance_to_edges(clean) - 5.5) <= 2.5
    parts = [image[band & (clean == level)] for level in np.unique(clean[band])]
    return float(np.std(np.concatenate([part - part.mean() for part in parts])))
