"""Blind restoration against tuned peers, as mean PSNR in dB with peak 255.

The data folder holds photos/*.png, and fluorescence/noisy/*.png with their namesakes in
fluorescence/reference.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from common import best, blurred, noisy, pictures, psnr, race, table
from scipy import signal
from skimage import restoration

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


def denoising(photos: Sequence[Array], frames: Pairs) -> Iterator[Row]:
    tuned = tuned_rof(frames, 15)
    yield "Adaptive, fluorescence", f"{blind(frames):.2f}", f"tuned ROF {tuned:.2f}", "33.7"
    yield (
        "`ROF()`, fluorescence",
        f"{blind(frames, tv.ROF()):.2f}",
        f"tuned ROF {tuned:.2f}",
        "within 0.6",
    )
    for sigma in (10, 25, 50):
        pairs = [(photo, noisy(photo, sigma, seed)) for seed, photo in enumerate(photos)]
        peer = f"tuned ROF {tuned_rof(pairs, 0.7 * sigma):.2f}"
        yield f"Adaptive, photos, σ = {sigma}", f"{blind(pairs):.2f}", peer, "29.2" * (sigma == 25)
        yield f"`ROF()`, photos, σ = {sigma}", f"{blind(pairs, tv.ROF()):.2f}", peer, "within 0.2"
    kept = min(blind([(photo, photo)]) for photo in photos)
    yield "Adaptive, clean photos, the worst", f"{kept:.2f}", "", "40"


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


def timing(photos: Sequence[Array]) -> Iterator[Row]:
    import bm3d

    seen = noisy(np.resize(max(photos, key=np.size), (512, 512)), 25)
    ours, theirs = race(lambda: tv.restore(seen), lambda: bm3d.bm3d(seen, 25), patience=15)
    yield (
        "Adaptive's time at 512²",
        f"{ours:.2f} s",
        f"bm3d {theirs:.1f} s, {theirs / ours:.0f}× as long",
        "10×",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    photos = list(pictures(folder / "photos").values())
    references = pictures(folder / "fluorescence" / "reference")
    frames = [(references[k], v) for k, v in pictures(folder / "fluorescence" / "noisy").items()]
    parts = denoising(photos, frames), deblurring(photos), timing(photos)
    table(("Case", "Ours, blind", "Peers", "Target"), (row for part in parts for row in part))


if __name__ == "__main__":
    main()
