"""Fits the constants of ``napari_tv/core/fitted.py``, and prints them.

It sees simulated noise, and every other picture of each folder; ``scoreboard.py`` reports all.
Each constant is moved up and down in turn for as long as the score rises.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from common import REAL_FOLDERS, Pair, blurred, fitting_half, noisy, pictures, real_pairs
from scipy import ndimage

import napari_tv as tv
from napari_tv.core import fitted, threads
from napari_tv.core.arrays import Array

CROP = 192
EMPTY_FIELDS = {0.0: 0.02, 1.5: 0.07}
"""The blur of the noise, and the share of it that may be kept."""
DECIBELS_PER_SHARE = 10
LEAST_GAIN = 0.002

CONSTANTS = {
    "white": (
        "PILOT_WEIGHT SECOND_RESIDUAL FIRST_DATA FIRST_PILOT FIRST_QUARTIC "
        "LARGE_PILOT SMALL_PILOT SECOND_LINEAR SMALL_IMPORTANCE EXTRAPOLATION PILOT_FRACTION "
        "COARSE_BLUR FAINT_DETAIL"
    ),
    "real": "DATA_FALL PHOTON_TAILS",
    "deblurring": "DAMPING INVERTED_NOISE DESTROYED_NOISE PILOT_KEPT",
}


def middle(image: Array) -> Array:
    top, left = ((n - CROP) // 2 for n in image.shape[:2])
    return image[top : top + CROP, left : left + CROP]


def crop_score(pair: Pair, noise: tv.Noise, psf: Array | None = None) -> float:
    result = tv.restore(middle(pair.seen), tv.Adaptive(noise=noise), psf).image
    return tv.metrics.psnr(middle(pair.clean), result, 255)


def simulated(photos: Sequence[Array], sigma: float, width: float = 0.0) -> list[Pair]:
    fields = [ndimage.gaussian_filter(noisy(0 * p, 1, k), width) for k, p in enumerate(photos)]
    return [Pair("", p, p + sigma * f / f.std()) for p, f in zip(photos, fields, strict=True)]


def blotches(width: float) -> float:
    """A penalty for what is left of an empty field."""
    field = ndimage.gaussian_filter(noisy(np.zeros((320, 320)), 1), width)
    model = tv.Adaptive(noise=tv.estimate_noise(field, region=np.s_[:, :]))
    excess = tv.restore(field, model).image.std() / field.std() - EMPTY_FIELDS[width]
    return DECIBELS_PER_SHARE * max(excess, 0)


def objective(part: str, folder: Path) -> Callable[[], float]:
    photos = fitting_half(list(pictures(folder / "photos").values()))
    real = {name: fitting_half(real_pairs(folder / name)) for name in REAL_FOLDERS}
    frames = [*real["microscopes"], *real["fluorescence"]]
    if part == "deblurring":
        blurs = [(tv.psf.gaussian(1.5), 4), (tv.psf.motion(9, 30), 2), (tv.psf.disc(3), 1)] * 2
        cases = []
        for photo, (psf, sigma) in zip(photos, blurs, strict=False):
            clean, seen = blurred(photo, psf)
            cases.append((Pair("", clean, noisy(seen, sigma)), tv.Noise(sigma), psf))
        return lambda: float(np.mean(threads.run(lambda case: crop_score(*case), cases)))
    if part == "white":
        pairs, width = [*simulated(photos, 25), *simulated(photos[:3], 15)], 0.0
    else:
        pairs, width = [*frames, *real["camera"][::2], *simulated(photos[:2], 10, 1.3)], 1.5
    cases = [(pair, tv.estimate_noise(pair.seen), None) for pair in pairs]
    return lambda: np.mean(threads.run(lambda case: crop_score(*case), cases)) - blotches(width)


def search(score: Callable[[], float], names: Sequence[str], ratios: Sequence[float]) -> None:
    best = score()
    for ratio in ratios:
        for name in names:
            for factor in (ratio, 1 / ratio):
                start = kept = getattr(fitted, name)
                while True:
                    setattr(fitted, name, float(f"{kept * factor:.3g}"))
                    if (found := score()) < best + LEAST_GAIN:
                        break
                    best, kept = found, getattr(fitted, name)
                setattr(fitted, name, kept)
                if kept != start:
                    break
            print(f"{name} = {kept}  # {best:.3f} dB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="as for quality.py")
    parser.add_argument("--only", nargs="+", choices=CONSTANTS, default=list(CONSTANTS))
    parser.add_argument("--ratios", nargs="+", type=float, default=(1.5, 1.2))
    args = parser.parse_args()
    for part in args.only:
        search(objective(part, args.data), CONSTANTS[part].split(), args.ratios)


if __name__ == "__main__":
    main()
