"""Adaptive(temporal=True) against single frames: what is gained, and what is kept.

The movies are made from the references of the data folder, which is as for quality.py.
"""

import argparse
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from common import held_out_half, pictures, race, table
from scipy import ndimage

import napari_tv as tv
from napari_tv.core.arrays import Array

Row = tuple[str, str, str]
FRAMES, SIDE = 16, 192
PHOTONS = 4.0  # In the mean pixel.
DRIFT = (1.24, 1.57)
SPOTS, SPOT_WIDTH, SPOT_PHOTONS, MOST_SPEED = 40, 1.6, 16.0, 3.0
FLASH_WIDTH, FLASH_PHOTONS = 3.0, 10 * PHOTONS
TEMPORAL = tv.Adaptive(temporal=True)


def scenes(folder: Path) -> list[Array]:
    """Squares with room to drift in, in photons."""
    found = [*pictures(folder / "fluorescence/reference").values()]
    found += [*pictures(folder / "microscopes/reference").values()]
    found += [*pictures(folder / "photos").values()][:4]
    side, squares = SIDE + 2 * FRAMES, []
    for picture in found:
        grey = picture.mean(axis=2) if picture.ndim == 3 else picture
        top, left = ((n - side) // 2 for n in grey.shape)
        square = grey[top : top + side, left : left + side]
        square = square - square.min()  # A camera's offset is no light.
        squares.append(square * (PHOTONS / square.mean()))
    return squares


def drifting(scene: Array, step: Sequence[float]) -> Array:
    frames = [ndimage.shift(scene, np.multiply(step, -t), mode="mirror") for t in range(FRAMES)]
    return np.maximum(frames, 0)[:, :SIDE, :SIDE]


def still(scene: Array) -> Array:
    return np.stack([scene[:SIDE, :SIDE]] * FRAMES)


def spot(centre: Sequence[float], width: float) -> Array:
    y, x = (np.exp(-0.5 * ((np.arange(SIDE) - c) / width) ** 2) for c in centre)
    return np.outer(y, x)


def tracks(seed: int) -> Array:
    """``(frames, spots, 2)``. Each spot has its own speed, and slowly turns."""
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi, SPOTS) + rng.normal(0, 0.3, (FRAMES, SPOTS)).cumsum(axis=0)
    steps = np.stack([np.sin(angles), np.cos(angles)], -1) * rng.uniform(0, MOST_SPEED, (SPOTS, 1))
    return rng.uniform(0, SIDE, (SPOTS, 2)) + steps.cumsum(axis=0)


def with_spots(background: Array, places: Array) -> Array:
    spots = [sum(spot(place, SPOT_WIDTH) for place in frame) for frame in places]
    return background + SPOT_PHOTONS * np.array(spots)


def recorded(movie: Array) -> Array:
    return np.random.default_rng(0).poisson(movie).astype(np.float32)


def both(seen: Array) -> list[Array]:
    return [tv.restore(seen, model, axes="TYX").image for model in (TEMPORAL, tv.Adaptive())]


def gain(clean: Array, results: Sequence[Array]) -> float:
    ours, single = (tv.metrics.psnr(clean, result) for result in results)
    return ours - single


def location_error(movie: Array, places: Array) -> float:
    """The RMS distance from each lone spot to the centroid under a window, which follows it."""
    errors = []
    for frame, spots in zip(movie, places, strict=True):
        gaps = np.sort(np.linalg.norm(spots[:, None] - spots, axis=-1), axis=1)[:, 1]
        inside = np.abs(spots - SIDE / 2).max(axis=1) < SIDE / 2 - 8
        for place in spots[inside & (gaps > 6 * SPOT_WIDTH)]:
            centre = place.round()
            for _ in range(8):
                centre = ndimage.center_of_mass(np.maximum(frame, 0) * spot(centre, SPOT_WIDTH))
            errors.append(np.subtract(centre, place))
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=1))))


def summary(gains: Sequence[float]) -> str:
    held_out = np.mean(held_out_half(gains))
    return f"{np.mean(gains):+.2f} dB, worst {min(gains):+.2f}; held out {held_out:+.2f}"


def gains(pictures: Sequence[Array]) -> Iterator[Row]:
    flicker = np.exp(-np.arange(FRAMES) / 20 + np.random.default_rng(0).normal(0, 0.1, FRAMES))
    cases: list[tuple[str, Callable[[Array], Array], str]] = [
        ("Still scene", still, "+4"),
        ("Drift of 2 pixels a frame", lambda scene: drifting(scene, DRIFT), "+3"),
        ("Bleaching to a half, and 10% flicker", lambda s: still(s) * flicker[:, None, None], ""),
    ]
    for name, make, target in cases:
        movies = map(make, pictures)
        yield name, summary([gain(movie, both(recorded(movie))) for movie in movies]), target
    pattern = np.random.default_rng(1).normal(0, 1, (SIDE, SIDE))
    found = [gain(movie, both(recorded(movie) + pattern)) for movie in map(still, pictures)]
    yield "Still scene, with a fixed pattern of 1 photon", summary(found), ""
    movie = np.array([np.rot90(p, k)[:SIDE, :SIDE] for k in range(2) for p in pictures])
    frames = zip(movie, *both(recorded(movie)), strict=True)
    yield "Unrelated frames", summary([gain(f[0], f[1:]) for f in frames]), "−0.1"


def events(pictures: Sequence[Array]) -> Iterator[Row]:
    backgrounds = {"an even": [np.ones((FRAMES, SIDE, SIDE))] * 2}
    backgrounds["a still"] = [still(picture) / 2 for picture in pictures[::3]]
    for name, movies in backgrounds.items():
        found, errors = [], []
        for seed, background in enumerate(movies):
            movie = with_spots(background, places := tracks(seed))
            results = both(recorded(movie))
            found.append(gain(movie, results))
            errors.append([location_error(r - background, places) for r in results])
        yield f"Moving spots on {name} background", summary(found), "+1.5"
        located = "{:.2f} pixels; single frames {:.2f}".format(*np.mean(errors, axis=0))
        yield "The error of their places", located, "no worse"
    kept, flash, moment = [], FLASH_PHOTONS * spot((90, 100), FLASH_WIDTH), FRAMES // 2
    for movie in map(still, pictures):
        seen = recorded(movie)
        lit = seen.copy()
        lit[moment] += recorded(flash)
        before, after = (tv.restore(m, TEMPORAL, axes="TYX").image for m in (seen, lit))
        kept.append(np.sum((after - before) * flash, axis=(1, 2)) / np.sum(recorded(flash) * flash))
    own, following = np.array(kept)[:, moment], np.abs(kept)[:, moment + 1]
    yield "A flash: its height", f"{own.mean():.0%}, worst {own.min():.0%}", "90%"
    yield "In the next frame", f"{following.mean():.1%}, worst {following.max():.1%}", "5%"


def costs(pictures: Sequence[Array]) -> Iterator[Row]:
    seen = recorded(np.tile(drifting(pictures[0], DRIFT), (1, 3, 3))[:, :512, :512])
    ours, single = race(
        lambda: tv.restore(seen, TEMPORAL, axes="TYX"), lambda: tv.restore(seen, axes="TYX")
    )
    yield "Time, 16 frames of 512²", f"{ours / single:.1f}× single frames'", "3×"
    peaks, known = [], tv.restore(seen[:2], TEMPORAL, axes="TYX").model
    for repeats in (2, 20):
        long = np.tile(seen[:, :48, :48], (repeats, 1, 1))
        tracemalloc.start()
        result = tv.restore(long, known, axes="TYX")
        peaks.append(tracemalloc.get_traced_memory()[1] - result.image.nbytes)
        tracemalloc.stop()
    yield "Memory besides the result, at ten times the length", f"{peaks[1] / peaks[0]:.2f}×", "1×"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    found = scenes(parser.parse_args().data)
    rows = (row for part in (gains, events, costs) for row in part(found))
    table(("Case", "Over single frames", "Target"), rows)


if __name__ == "__main__":
    main()
