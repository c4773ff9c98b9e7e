"""Blind restoration against tuned peers, as PSNR in dB: the mean, and the worst image.

The data folder holds photos/*.png, and the folders camera, microscopes and fluorescence. Each of
those has pictures in noisy, with their namesakes in reference.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from common import (
    REAL_FOLDERS,
    best,
    best_rof,
    blurred,
    noisy,
    pictures,
    psnr,
    real_pairs,
    table,
)
from scipy import signal
from skimage import data, restoration

import napari_tv as tv
from napari_tv.core.arrays import Array
from napari_tv.viewer.samples import phantom

Pairs = Sequence[tuple[Array, Array]]
Row = tuple[str, str, str, str]


def blind(pairs: Pairs, model: object = None, **options: object) -> float:
    return float(
        np.mean([psnr(clean, tv.restore(seen, model, **options).image) for clean, seen in pairs])
    )


def tuned_rof(pairs: Pairs, around: float, **options: object) -> float:
    scores = [
        best(lambda w, pair=pair: blind([pair], tv.ROF(w), **options), around)[0] for pair in pairs
    ]
    return float(np.mean(scores))


def lucy(clean: Array, seen: Array, psf: Array) -> float:
    """Richardson–Lucy at its best iteration. Mirroring the frame spares it the ringing that
    scikit-image's has at the edges; the update is the same."""
    padding = [(k, k) for k in psf.shape]
    frame = tuple(slice(k, -k) for k in psf.shape)
    data = np.pad(np.maximum(seen, 0), padding, "symmetric")
    scene, scores = np.full_like(data, data.mean()), []
    psf = psf.astype(np.float32)
    while len(scores) < 10 or (len(scores) < 500 and np.argmax(scores) > len(scores) - 6):
        ratio = data / (signal.fftconvolve(scene, psf, "same") + 1e-6)
        scene *= signal.fftconvolve(ratio, np.flip(psf), "same")
        scores.append(psnr(clean, scene[frame]))
    return max(scores)


def wiener(clean: Array, seen: Array, psf: Array) -> float:
    padded = np.pad(seen, 32, "symmetric")
    return best(
        lambda b: psnr(clean, restoration.wiener(padded, psf, b, clip=False)[32:-32, 32:-32]),
        0.01,
        100,
    )[0]


def lead(ours: Sequence[float], theirs: Sequence[float]) -> str:
    leads = np.subtract(ours, theirs)
    return f"{leads.mean():+.2f}, worst {leads.min():+.2f}"


def real_noise(folder: Path) -> Iterator[Row]:
    """``scoreboard.py`` does the same for the default."""
    for name in REAL_FOLDERS:
        pairs = real_pairs(folder / name)
        ours = [pair.psnr(tv.restore(pair.seen, tv.ROF()).image) for pair in pairs]
        yield f"ROF, {name}", lead(ours, list(map(best_rof, pairs))), "tuned ROF", "−0.7"


def white_noise(photos: Sequence[Array]) -> Iterator[Row]:
    import bm3d

    colour = [
        p[:384, :384].astype(np.float32) for p in (data.astronaut(), data.chelsea(), data.coffee())
    ]
    for name, cleans, peer in (("photos", photos, bm3d.bm3d), ("colour", colour, bm3d.bm3d_rgb)):
        pairs = [(clean, noisy(clean, 25, seed)) for seed, clean in enumerate(cleans)]
        ours = [blind([pair]) for pair in pairs]
        theirs = [psnr(clean, peer(seen, 25)) for clean, seen in pairs]
        yield f"Adaptive, {name}, σ = 25", lead(ours, theirs), "bm3d, given σ", "0"
        tuned = [tuned_rof([pair], 18) for pair in pairs]
        yield "The same", lead(ours, tuned), "tuned ROF", ""
        rof = [blind([pair], tv.ROF()) for pair in pairs]
        yield f"ROF, {name}, σ = 25", lead(rof, tuned), "tuned ROF", "−0.2"


def faults(photos: Sequence[Array]) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    field = noisy(np.zeros((512, 512)), 10)
    kept = tv.restore(100 + field).image.std() / field.std()
    yield "An empty field of white noise", f"keeps {kept:.1%}", "", "2%"

    def with_hot_pixels(seen: Array) -> Array:
        return np.where(rng.random(seen.shape) < 0.002, 255, seen)

    pairs = [(photo, noisy(photo, 8, seed)) for seed, photo in enumerate(photos)]
    sound = [blind([pair]) for pair in pairs]
    for name, spoil, model, target in (
        ("Row noise of 4", lambda s: s + rng.normal(0, 4, (len(s), 1)), None, "−0.7"),
        ("Column noise of 4", lambda s: s + rng.normal(0, 4, s.shape[1]), None, "−0.7"),
        ("0.2% hot pixels", with_hot_pixels, tv.Adaptive(hot_pixels=True), "−0.3"),
    ):
        ours = [blind([(clean, spoil(seen))], model) for clean, seen in pairs]
        yield f"{name}, photos, σ = 8", lead(ours, sound), "without them", target
    kept = min(blind([(photo, photo)]) for photo in photos)
    yield "Clean photos, the worst", f"{kept:.2f}", "", "40"


def deblurring(photos: Sequence[Array]) -> Iterator[Row]:
    psf = tv.psf.gaussian(1.5)
    pairs = [
        (clean, noisy(seen, 4, k))
        for k, (clean, seen) in enumerate(blurred(p, psf) for p in photos)
    ]
    peers = [np.mean([peer(*pair, psf) for pair in pairs]) for peer in (wiener, lucy)]
    peers.append(tuned_rof(pairs, 0.4, psf=psf))
    peer = "tuned Wiener {:.2f}, Richardson–Lucy {:.2f}, ROF {:.2f}".format(*peers)
    yield (
        "Adaptive, photos, blur 1.5, noise 4",
        f"{blind(pairs, psf=psf):.2f}",
        peer,
        "0.5 above the first two, not below ROF",
    )
    yield "`ROF()`, the same", f"{blind(pairs, tv.ROF(), psf=psf):.2f}", "", ""

    spacing = (0.25, 0.1, 0.1)
    psf = tv.psf.widefield(1.2, 0.52, 1.33, spacing, (15, 33, 33))
    clean, seen = blurred(255 * phantom((46, 160, 160)), psf)
    for photons in (100, 1000):
        counts = np.random.default_rng(0).poisson(seen * photons / 255) * np.float32(255 / photons)
        ours = blind([(clean, counts)], psf=psf, spacing=spacing)
        case = f"Adaptive, 3-D phantom, widefield, {photons} photons at the peak"
        yield case, f"{ours:.2f}", f"Richardson–Lucy {lucy(clean, counts, psf):.2f}", "1 above"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    photos = list(pictures(folder / "photos").values())
    parts = (real_noise(folder), faults(photos), deblurring(photos), white_noise(photos))
    table(("Case", "Ours, blind", "Peers", "Target"), (row for part in parts for row in part))


if __name__ == "__main__":
    main()
