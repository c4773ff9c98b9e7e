"""Simulated faint structure under photon noise, and what a microscopist would measure on it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial import cKDTree

from napari_tv.core.arrays import Array, Shape

READ_NOISE = 1.5
SPOT_WIDTH, FILAMENT_WIDTH, NUCLEUS_RADIUS = 1.4, 1.3, 12


class Field(NamedTuple):
    """``seen`` is ``background + structure`` under noise. ``centres`` are those of the objects."""

    seen: Array
    background: Array
    structure: Array
    centres: Array

    @property
    def deviation(self) -> Array:
        return _deviation(self.background)


def _deviation(light: Array) -> Array:
    return np.sqrt(light + READ_NOISE**2)


def _background(rng: np.random.Generator, shape: Shape, photons: float) -> Array:
    """Uneven by 30%, over some tens of pixels."""
    clouds = ndimage.gaussian_filter(rng.standard_normal(shape), 25, mode="wrap")
    return photons * np.exp(0.3 * clouds / clouds.std())


def _recorded(
    rng: np.random.Generator, background: Array, structure: Array, centres: Array
) -> Field:
    seen = rng.poisson(background + structure) + READ_NOISE * rng.standard_normal(structure.shape)
    return Field(seen.astype(np.float32), background, structure, centres)


def _lattice(rng: np.random.Generator, shape: Shape, pitch: int) -> Array:
    cells = np.indices([n // pitch for n in shape]).reshape(len(shape), -1).T
    return (cells + 0.5) * pitch + rng.uniform(-3, 3, cells.shape)


def _round_spot(shape: Shape, centre: Array, radius: int = 7) -> tuple[tuple[slice, ...], Array]:
    """A window round the centre, and each pixel's squared distance from the centre."""
    window = tuple(
        slice(max(round(c) - radius, 0), min(round(c) + radius + 1, n))
        for c, n in zip(centre, shape, strict=True)
    )
    return window, sum((axis - c) ** 2 for axis, c in zip(np.ogrid[window], centre, strict=True))


def spots(snr: float, seed: int, shape: Shape = (384, 384), photons: float = 15) -> Field:
    """``snr`` is each spot's score under a matched filter."""
    rng = np.random.default_rng([seed, 1])
    background, centres = _background(rng, shape, photons), _lattice(rng, shape, 24)
    structure = np.zeros(shape)
    for centre in centres:
        window, squares = _round_spot(shape, centre)
        bell = np.exp(-squares / (2 * SPOT_WIDTH**2))
        structure[window] += (
            snr * _deviation(background[window].mean()) * bell / np.linalg.norm(bell)
        )
    return _recorded(rng, background, structure, centres)


def filaments(height: float, seed: int, shape: Shape = (384, 384), photons: float = 10) -> Field:
    """Arcs about 80 pixels long, ``height`` times as high as the noise."""
    rng = np.random.default_rng([seed, 2])
    background, centres = _background(rng, shape, photons), _lattice(rng, shape, 96)
    angles = rng.uniform(0, np.pi, (len(centres), 1)) + np.outer(
        rng.uniform(-0.4, 0.4, len(centres)), np.linspace(-1, 1, 400)
    )
    paths = 0.2 * np.stack([np.sin(angles), np.cos(angles)], axis=-1).cumsum(axis=1)
    points = paths - paths[:, 200:201] + centres[:, None]
    pixels = np.indices(shape).reshape(2, -1).T
    distance = (
        cKDTree(points.reshape(-1, 2)).query(pixels, distance_upper_bound=8)[0].reshape(shape)
    )
    structure = height * _deviation(background) * np.exp(-(distance**2) / (2 * FILAMENT_WIDTH**2))
    return _recorded(rng, background, structure, centres)


def nuclei(height: float, seed: int, shape: Shape = (384, 384), photons: float = 5) -> Field:
    """Discs, ``height`` times as high as the noise."""
    rng = np.random.default_rng([seed, 3])
    background, centres = _background(rng, shape, photons), _lattice(rng, shape, 64)
    structure = np.zeros(shape)
    for centre in centres:
        window, squares = _round_spot(shape, centre, NUCLEUS_RADIUS + 1)
        structure[window] = height * _deviation(photons) * (squares < NUCLEUS_RADIUS**2)
    return _recorded(rng, background, structure, centres)


def height_kept(field: Field, image: Array) -> float:
    """The least-squares factor on the true structure."""
    return float(np.sum((image - field.background) * field.structure) / np.sum(field.structure**2))


def _matched_peaks(field: Field, image: Array) -> tuple[Array, Array]:
    """The peaks of the matched filter, the highest first, and their scores under the raw noise."""
    smooth = ndimage.gaussian_filter(
        (image - field.background) / field.deviation, SPOT_WIDTH, mode="constant"
    )
    scores = smooth * (2 * np.pi**0.5 * SPOT_WIDTH) ** (image.ndim / 2)
    places = np.argwhere(scores == ndimage.maximum_filter(scores, 7))
    order = np.argsort(-scores[tuple(places.T)])
    return places[order], scores[tuple(places.T)][order]


def spots_found(field: Field, image: Array) -> float:
    """The share of the spots above the lowest threshold at which 95% of the peaks are spots."""
    distances, nearest = cKDTree(field.centres).query(_matched_peaks(field, image)[0])
    is_first = np.zeros(len(nearest), bool)
    is_first[np.unique(np.where(distances < 3, nearest, -1), return_index=True)[1]] = True
    hits = np.cumsum(is_first & (distances < 3))
    return float(hits.max(initial=0, where=hits >= 0.95 * np.arange(1, len(hits) + 1))) / len(
        field.centres
    )


def false_spots(empty: Field, image: Array) -> int:
    """The peaks in an empty field that are half as high as a spot of SNR 5."""
    return int(np.count_nonzero(_matched_peaks(empty, image)[1] > 2.5))


def position_error(field: Field, image: Array) -> float:
    """The median distance in pixels between a spot and a Gaussian that is fitted to it."""
    errors = []
    for centre in field.centres[::3]:
        window, _ = _round_spot(image.shape, centre, 4)
        y, x = np.mgrid[window]
        seen = (image - field.background)[window]

        def misfit(p: Array, y: Array = y, x: Array = x, seen: Array = seen) -> Array:
            return (
                p[2] * np.exp(-((y - p[0]) ** 2 + (x - p[1]) ** 2) / (2 * SPOT_WIDTH**2)) - seen
            ).ravel()

        fit = optimize.least_squares(misfit, [*centre.round(), seen.max()], method="lm").x
        errors.append(np.hypot(*(fit[:2] - centre)))
    return float(np.median(errors))


def _segmented(field: Field, image: Array, relative: bool) -> tuple[Array, Array]:
    """The true objects, and the pixels above half their true height that are joined to them."""
    unit = field.deviation if relative else 1
    half = np.max(field.structure / unit) / 2
    truth = field.structure / unit > half
    labels, _ = ndimage.label((image - field.background) / unit > half, np.ones((3, 3)))
    return truth, np.isin(labels, labels[truth]) & (labels > 0)


def length_found(field: Field, image: Array) -> float:
    """The share of the filaments' crests that lies above half their true height."""
    _, found = _segmented(field, image, relative=True)
    heights = field.structure / field.deviation
    return float(found[heights > 0.93 * heights.max()].mean())


def area_found(field: Field, image: Array) -> float:
    """The area above half the nuclei's true height, over their true area."""
    truth, found = _segmented(field, image, relative=False)
    return float(found.sum() / truth.sum())
