"""Scenes without noise: what the estimate must learn to leave alone.

Each generator draws one kind of structure. ``Library`` keeps a stock of them and composes scenes
from cropped, turned and blended pieces. All ranges are chosen to be wide; none is fitted.
"""

import string
from collections.abc import Callable
from functools import cache

import numpy as np
from dice import Dice, blur, standardised
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from scipy.spatial import cKDTree
from skimage import data

from napari_tv.core.arrays import Array, Shape

SIDE = 288
SHAPE = (SIDE, SIDE)
COLOUR_SAMPLES = ("astronaut", "coffee", "chelsea", "rocket", "retina", "hubble_deep_field")
GREY_SAMPLES = ("camera", "brick", "grass", "gravel", "coins", "cell", "text", "clock")
"""scikit-image's samples that are in the public domain or under CC0."""


@cache
def _sample(name: str) -> Image.Image:
    return Image.fromarray(getattr(data, name)())


def _resized(dice: Dice, name: str, least_zoom: float) -> Array:
    """A square of a sample, in which a pixel covers at least ``least_zoom`` of the sample's."""
    picture = _sample(name)
    zoom = 1.0 if least_zoom < 1 and dice.chance(0.4) else dice.log_uniform(least_zoom, 3)
    side = min(round(SIDE * zoom), *picture.size)
    left, top = (int(dice.integers(n - side + 1)) for n in picture.size)
    square = picture.crop((left, top, left + side, top + side))
    return np.asarray(square.resize(SHAPE, Image.Resampling.LANCZOS), np.float32)


def photograph(dice: Dice) -> Array:
    picture = _resized(dice, dice.choice([*COLOUR_SAMPLES, *GREY_SAMPLES, "grass", "gravel"]), 0.6)
    return picture if picture.ndim == 2 else picture @ dice.dirichlet(np.ones(3))


def _leaves(dice: Dice) -> tuple[Array, int]:
    """The index of the topmost leaf at each pixel. Radii follow the r⁻³ law of natural images."""
    smallest, canvas = dice.log_uniform(1.5, 40), Image.new("I", SHAPE)
    count, draw = int(min(3e4 / smallest**2 + 8, 2500)), ImageDraw.Draw(canvas)
    for index in range(1, count):
        radius = min(smallest / np.sqrt(dice.random() + 1e-4), SIDE / 2)
        x, y = dice.uniform(0, SIDE, 2)
        if dice.chance(0.5):
            draw.ellipse((x - radius, y - radius, x + radius, y + radius), index)
        else:
            corners = (x, y) + radius * 1.3 * dice.standard_normal((int(dice.integers(3, 5)), 2))
            draw.polygon(corners.ravel().tolist(), index)
    return np.asarray(canvas), count


def dead_leaves(dice: Dice) -> Array:
    index, count = _leaves(dice)
    texture = dice.clouds(SHAPE, dice.uniform(0.5, 2)) * dice.log_uniform(0.003, 0.2)
    return blur(dice.random(count)[index] + texture * dice.random(count)[index] ** 2, 0.5)


def _tessellation(dice: Dice, spacing: float) -> tuple[Array, Array, Array]:
    """The distances to the nearest two of some jittered centres, and the nearest's index."""
    rows, columns = np.indices((int(SIDE / spacing) + 2,) * 2)
    centres = np.stack([rows, columns + rows % 2 / 2], -1).reshape(-1, 2) - 0.5
    centres = spacing * (centres + dice.uniform(0.08, 0.5) * dice.standard_normal(centres.shape))
    warp = (
        np.stack([dice.grain(SHAPE, spacing / 2) for _ in "yx"]) * spacing * dice.uniform(0, 0.15)
    )
    distance, index = cKDTree(centres).query((np.indices(SHAPE) + warp).reshape(2, -1).T, 2)
    return distance[:, 0].reshape(SHAPE), distance[:, 1].reshape(SHAPE), index[:, 0].reshape(SHAPE)


def epithelium(dice: Dice) -> Array:
    """Cells that fill the frame, with bright or dark walls."""
    spacing = dice.log_uniform(4, 50)
    nearest, second, index = _tessellation(dice, spacing)
    walls = np.exp(-(((second - nearest) / dice.log_uniform(0.8, spacing / 2)) ** 2))
    bodies = dice.random(index.max() + 1)[index] * dice.uniform(0, 0.7)
    cells = (walls + bodies + dice.uniform(0, 1) * nearest / spacing) * np.exp(
        dice.uniform(0, 0.4) * dice.clouds(SHAPE, dice.uniform(1, 2))
    )
    return blur(cells if dice.chance(0.7) else -cells, dice.log_uniform(0.4, 1 + spacing / 10))


def nuclei(dice: Dice) -> Array:
    """Round objects that chromatin fills, on a plain background or in stained tissue."""
    spacing = dice.log_uniform(12, 200)
    nearest, _, index = _tessellation(dice, spacing)
    radii = spacing * dice.uniform(0.15, 0.5) * dice.uniform(0.6, 1.1, index.max() + 1)
    inside = (nearest < radii[index]) * dice.uniform(0.3, 1, index.max() + 1)[index]
    chromatin = (
        dice.grain(SHAPE, dice.log_uniform(0.6, 4)) + dice.clouds(SHAPE, 1.2) * dice.random()
    )
    scene = inside * np.exp(dice.log_uniform(0.03, 0.5) * chromatin)
    if dice.chance(0.4):
        fibres = dice.grain(SHAPE, dice.log_uniform(0.5, 2), dice.log_uniform(1, 6))
        scene += dice.uniform(0.1, 0.7) * np.exp(0.3 * fibres + 0.3 * dice.clouds(SHAPE, 1.5))
    return blur(scene, dice.log_uniform(0.4, 2))


def filaments(dice: Dice) -> Array:
    count, course = int(dice.log_uniform(3, 400)), dice.uniform(0, np.pi)
    turns = dice.log_uniform(0.002, 0.15) * dice.standard_normal((count, 2 * SIDE))
    angles = course + dice.log_uniform(0.05, 3) * dice.standard_normal((count, 1)) + turns.cumsum(1)
    length = int(dice.log_uniform(30, 2 * SIDE))
    starts = dice.uniform(0, SIDE, (2, count, 1))
    y, x = starts + 0.5 * np.stack([np.sin(angles), np.cos(angles)]).cumsum(2)[..., :length]
    weights = np.repeat(dice.lognormal(0, 0.5, count), length)
    places = (y.astype(int) % SIDE * SIDE + x.astype(int) % SIDE).ravel()
    return blur(np.bincount(places, weights, SIDE**2).reshape(SHAPE), dice.log_uniform(0.7, 2.5))


def spots(dice: Dice) -> Array:
    count, field = int(dice.log_uniform(5, 4000)), np.zeros(SHAPE, np.float32)
    field[tuple(dice.integers(SIDE, size=(2, count)))] = dice.lognormal(0, dice.random(), count)
    return blur(field, dice.log_uniform(0.7, 4))


def membranes(dice: Dice) -> Array:
    """The level lines of a smooth field and granules between them, as in electron microscopy."""
    field = blur(dice.clouds(SHAPE, dice.uniform(1, 2.2)), dice.log_uniform(1, 6))
    lines = np.exp(-((np.sin(standardised(field) * dice.log_uniform(0.5, 4)) / 0.25) ** 2))
    granules = dice.grain(SHAPE, dice.log_uniform(0.5, 2.5)) * np.exp(0.4 * dice.clouds(SHAPE, 2))
    scene = blur(lines, dice.log_uniform(0.5, 1.5)) + dice.log_uniform(0.01, 0.5) * granules
    return scene if dice.chance(0.5) else -scene


def gratings(dice: Dice) -> Array:
    """Stripes and lattices, up to the Nyquist frequency."""
    y, x = np.indices(SHAPE) + dice.uniform(0, 4) * dice.chance(0.5) * dice.grain(SHAPE, 25)
    frequency, angle = 2 * np.pi / dice.log_uniform(2.1, 30), dice.uniform(0, np.pi)
    angle, count = angle * dice.chance(0.7), int(dice.integers(1, 4))
    waves = sum(
        np.sin(frequency * (x * np.cos(own) + y * np.sin(own)))
        for own in angle + np.pi * np.arange(count) / count
    )
    waves = np.tanh(dice.log_uniform(0.3, 4) * (waves + dice.uniform(-1, 1)))
    return waves * np.exp(dice.uniform(0, 0.5) * dice.clouds(SHAPE, 2))


def text(dice: Dice) -> Array:
    size, page = int(dice.log_uniform(8, 60)), Image.new("L", SHAPE)
    letters = list(string.ascii_letters + "0123456789" + " " * 14)
    lines = ["".join(dice.choice(letters, 2 * SIDE // size)) for _ in range(SIDE // size)]
    ImageDraw.Draw(page).multiline_text((0, 0), "\n".join(lines), 255, ImageFont.load_default(size))
    return np.asarray(page, np.float32) * dice.choice([-1, -1, 1])


def blurred_texture(dice: Dice) -> Array:
    """Even grain, which only its width and its skew tell from correlated noise."""
    stretch = dice.log_uniform(1, 8) if dice.chance(0.3) else 1
    field = dice.grain(SHAPE, dice.log_uniform(0.8, 7), stretch)
    return np.exp(field * dice.log_uniform(0.02, 0.7)) * dice.choice([-1, 1, 1])


def clouds(dice: Dice) -> Array:
    return np.exp(dice.clouds(SHAPE, dice.uniform(0.7, 2.5)) * dice.log_uniform(0.05, 1))


def regions(dice: Dice) -> Array:
    """A few plain levels with sharp borders, as in phantoms, tomograms and test objects."""
    levels = int(dice.integers(2, 7))
    field = dice.grain(SHAPE, dice.log_uniform(3, 50), dice.log_uniform(1, 4))
    index = np.digitize(field, np.sort(dice.normal(0, 0.8, levels - 1)))
    return blur(dice.random(levels)[index], dice.log_uniform(0.2, 2))


def haze(dice: Dice) -> Array:
    """An empty field under uneven light."""
    return np.exp(0.4 * dice.grain(SHAPE, dice.log_uniform(15, 100)))


GENERATORS: dict[Callable[[Dice], Array], float] = {
    photograph: 22,
    dead_leaves: 8,
    epithelium: 8,
    nuclei: 9,
    filaments: 8,
    spots: 9,
    membranes: 6,
    gratings: 4,
    text: 3,
    blurred_texture: 6,
    clouds: 6,
    regions: 7,
    haze: 6,
}


def _on_unit_range(image: Array) -> Array:
    """Nearly all of it, that is: the brightest thousandth lies above 1."""
    image = np.asarray(image - image.min(), np.float32)
    return image / np.float32(max(np.quantile(image[::3, ::3], 0.999), 0.1 * image.max(), 1e-9))


class Library:
    """A stock of ``count`` pieces, from which scenes are composed. Scenes lie on about 0 to 1."""

    def __init__(self, dice: Dice, count: int) -> None:
        self._dice = dice
        kinds = [dice.pick(GENERATORS) for _ in range(count)]
        self._pieces = [_on_unit_range(kind(dice)) for kind in kinds]
        self._smooth = [dice.grain(SHAPE, dice.log_uniform(8, 70)) for _ in range(count // 4)]
        self._regions = [_on_unit_range(regions(dice)) for _ in range(count // 8)]
        self._leaves = [_leaves(dice) for _ in range(count // 10)]
        self._colour = [
            np.moveaxis(_resized(dice, dice.choice(COLOUR_SAMPLES[:5]), 0.6), -1, 0) / 255
            for _ in range(count // 6)
        ]

    def _cropped(self, image: Array, shape: Shape) -> Array:
        dice = self._dice
        image = np.rot90(image, dice.integers(4), (-2, -1))[..., :: dice.choice([-1, 1])]
        top, left = (dice.integers(SIDE - n + 1) for n in shape)
        return image[..., top : top + shape[0], left : left + shape[1]].copy()

    def _any(self, stock: list[Array], shape: Shape) -> Array:
        return self._cropped(stock[self._dice.integers(len(stock))], shape)

    def piece(self, shape: Shape) -> Array:
        return self._any(self._pieces, shape)

    def smooth(self, shape: Shape) -> Array:
        """A smooth field of variance about 1."""
        return self._any(self._smooth, shape)

    def _mask(self, shape: Shape) -> Array:
        inside = self.smooth(shape) > self._dice.uniform(-1, 1)
        return blur(inside, self._dice.log_uniform(0.5, 4))

    def grey(self, shape: Shape) -> Array:
        dice, scene = self._dice, self.piece(shape)
        if dice.chance(0.3):
            scene += self.piece(shape) * dice.log_uniform(0.03, 1)
        if dice.chance(0.15):
            scene *= 0.2 + self.piece(shape)
        if dice.chance(0.3):
            other = self.piece(shape) * dice.log_uniform(0.02, 1) * dice.chance(0.5)
            scene += self._mask(shape) * (other - scene)
        if dice.chance(0.3):
            scene *= np.exp(dice.uniform(0, 0.6) * self.smooth(shape))
        if dice.chance(0.15):
            scene = np.maximum(scene, 0) ** dice.uniform(1, 2.5)
        if dice.chance(0.3):
            scene = blur(scene, dice.log_uniform(0.4, 2))
        return np.maximum(scene / max(scene.max(), 0.3), 0).astype(np.float32)

    def fluorescent(self, shape: Shape) -> Array:
        """Labelled structure on a background that is nearly black."""
        dice, scene = self._dice, self.grey(shape)
        if dice.chance(0.5):
            scene = np.maximum(scene - np.quantile(scene[::3, ::3], dice.uniform(0.2, 0.8)), 0)
            scene = blur(scene, dice.log_uniform(0.5, 1.5))
        else:
            scene = (scene + dice.uniform(0, 0.5)) * self._mask(shape)
        return scene / np.float32(max(scene.max(), 0.1))

    def radiograph(self, shape: Shape) -> Array:
        """Mostly plain materials with sharp borders, and some texture in them."""
        dice, scene = self._dice, self._any(self._regions, shape)
        texture = self.piece(shape) * dice.log_uniform(0.003, 0.5) * self._mask(shape)
        return scene * np.exp(dice.uniform(0, 0.2) * self.smooth(shape)) + texture

    def _painted(self, shape: Shape) -> Array:
        """Dead leaves with a colour each, and with a texture that is strong on a few of them."""
        dice = self._dice
        index, count = self._leaves[dice.integers(len(self._leaves))]
        index = self._cropped(index, shape)
        colours = dice.uniform(0.05, 0.9, count) * np.exp(
            dice.log_uniform(0.05, 0.6) * dice.standard_normal((3, count))
        )
        scene = colours.astype(np.float32)[:, index]
        for _ in range(2):
            strengths = dice.log_uniform(0.05, 1.5) * dice.random(count) ** dice.uniform(1, 5)
            texture = self.piece(shape)
            scene *= np.exp(strengths.astype(np.float32)[index] * (texture - texture.mean()))
        return scene * np.exp(dice.uniform(0, 0.4) * self.smooth(shape))

    def _stained(self, shape: Shape) -> Array:
        """Two or three dyes that absorb, as in histology, or a tinted grey scene."""
        dice = self._dice
        base, density = self.grey(shape), np.zeros((3, *shape), np.float32)
        for amount in (base, base * self.piece(shape), self.piece(shape) * dice.random() ** 2):
            dye = np.exp(dice.uniform(0.05, 0.5) * dice.standard_normal((3, 1, 1)))
            density += (dice.uniform(0.2, 1.5) * dye).astype(np.float32) * amount
        return np.exp(-density) if dice.chance(0.6) else density / max(density.max(), 0.1)

    def colour(self, shape: Shape) -> Array:
        """``(3, Y, X)``, as a display shows it."""
        dice, kind = self._dice, self._dice.pick({"photograph": 3, "painted": 4, "stained": 3})
        if kind == "photograph":
            scene = self._any(self._colour, shape)[dice.permutation(3)]
        else:
            scene = self._painted(shape) if kind == "painted" else self._stained(shape)
        if dice.chance(0.2):
            scene += self._mask(shape) * (self._painted(shape) - scene)
        return np.clip(scene, 0, 1.3).astype(np.float32)

    def changed(self, scene: Array) -> Array:
        """The scene ``(samples, Y, X)`` in another plane, frame or channel."""
        dice, shape = self._dice, scene.shape[1:]
        kind = dice.pick({"still": 3, "moved": 3, "altered": 3, "unrelated": 1})
        if kind == "still":
            return scene
        if kind == "moved":
            shift = dice.log_uniform(0.1, 4) * dice.standard_normal(2)
            return np.stack([ndimage.shift(s, shift, order=1, mode="nearest") for s in scene])
        other = self.grey(shape)
        other *= scene.std() / (other.std() + 1e-3)
        if kind == "unrelated":
            return np.broadcast_to(other + scene.min(), scene.shape)
        share = dice.log_uniform(0.03, 0.7)
        rolled = np.roll(scene, dice.integers(-20, 21, 2), (1, 2))
        new = rolled if dice.chance(0.5) else other
        return blur((1 - share) * scene + share * new, dice.log_uniform(0.2, 1))
