"""The default model on every real picture, by kind: PSNR in dB over ROF tuned for each picture.

The data folder holds the folders fluorescence, microscopes and camera, each with pictures in noisy
and their namesakes in reference; instruments, with .npz files that hold noisy and reference; and
textured, with clean pictures, to which white noise of σ = 3 is added.

The column "true noise" gives the filter the noise that is measured from the reference, and so shows
what the estimate costs. The contact sheet shows each input, its result, and what was removed.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import REAL_FOLDERS, Pair, best_rof, noisy, pictures, real_pairs, table
from matplotlib.figure import Figure
from scipy import ndimage

import napari_tv as tv
from napari_tv.core.arrays import Array
from napari_tv.noise import interpretation, spectrum

TEXTURE_SIGMA = 3
BINS = 8
SHOWN = 160
"""The side of the central square on the contact sheet."""


def kinds(folder: Path) -> dict[str, list[Pair]]:
    found = {name: real_pairs(folder / name) for name in REAL_FOLDERS[::-1]}
    found["instruments"] = [
        Pair(path.stem, *(np.load(path)[key].astype(np.float32) for key in ("reference", "noisy")))
        for path in sorted(folder.glob("instruments/*.npz"))
    ]
    found["textured"] = [
        Pair(name, clean, noisy(clean, TEXTURE_SIGMA, seed))
        for seed, (name, clean) in enumerate(pictures(folder / "textured").items())
    ]
    return found


def true_noise(pair: Pair) -> tv.Noise:
    """The variance at each brightness and the spectrum of the picture less its reference."""
    noise, clean = (
        np.moveaxis(np.atleast_3d(a), -1, 0) for a in (pair.seen - pair.clean, pair.clean)
    )
    brightness = ndimage.uniform_filter(clean.mean(axis=0), 3).ravel()
    bins = np.array_split(np.argsort(brightness, kind="stable"), BINS)
    at = np.array([brightness[own].mean(dtype=float) for own in bins])
    variances = np.array([noise.reshape(len(noise), -1)[:, own].var(dtype=float) for own in bins])
    gain = max(np.polyfit(at, variances, 1, w=1 / variances)[0], 0)
    line = tv.Noise(variances.mean() ** 0.5, gain, at.mean())
    tables = spectrum.measured(np.tensordot(spectrum.cosine(len(noise)), noise, 1))[0]
    return tv.Noise(
        **vars(line)
        | interpretation.spectrum_fields(tables + 1e-4 * tables.mean(), is_white=False)
        | {"curve": np.stack([at, variances / line.variance(at)], axis=1).tolist()}
    )


class Score(NamedTuple):
    pair: Pair
    result: tv.Result
    input: float
    estimated: float
    true: float
    rof: float


def scored(pair: Pair, peers: dict[str, float]) -> Score:
    result = tv.restore(pair.seen)
    told = tv.restore(pair.seen, tv.Adaptive(noise=true_noise(pair)))
    if pair.name not in peers:
        peers[pair.name] = best_rof(pair)
    return Score(
        pair=pair,
        result=result,
        input=pair.psnr(pair.seen),
        estimated=pair.psnr(result.image),
        true=pair.psnr(told.image),
        rof=peers[pair.name],
    )


def contact_sheet(scores: list[Score], path: Path) -> None:
    across = 4
    down = -(-len(scores) // across)
    figure = Figure((1.7 * 3 * across, 1.85 * down), layout="constrained")
    cells = figure.subplots(down, 3 * across, squeeze=False).reshape(-1, 3)
    for cell in cells.flat:
        cell.set_axis_off()
    for row, score in zip(cells, scores, strict=False):
        window = tuple(
            slice(max(n - SHOWN, 0) // 2, (n + SHOWN) // 2) for n in score.pair.seen.shape[:2]
        )
        seen, restored = score.pair.seen[window], score.result.image[window]
        low, high = np.percentile(seen, (0.2, 99.8))
        removed: Array = 0.5 + (seen - restored) / (6 * np.std(seen - restored) or 1)
        panels = ((seen - low) / (high - low), (restored - low) / (high - low), removed)
        titles = (score.pair.name[:24], f"{score.estimated - score.rof:+.2f} dB", "removed")
        for cell, panel, title in zip(row, panels, titles, strict=True):
            cell.imshow(panel.clip(0, 1), "gray", vmin=0, vmax=1, interpolation="nearest")
            cell.set_title(title, fontsize=8)
    figure.savefig(path, dpi=100)


def summary(leads: list[float]) -> str:
    return f"{np.mean(leads):+.2f} ({min(leads):+.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sheet", type=Path, default=Path("scoreboard.png"))
    parser.add_argument("--peers", type=Path, help="a JSON file that keeps tuned ROF's scores")
    args = parser.parse_args()
    peers = json.loads(args.peers.read_text()) if args.peers and args.peers.exists() else {}
    scores = {kind: [scored(p, peers) for p in pairs] for kind, pairs in kinds(args.data).items()}
    if args.peers:
        args.peers.write_text(json.dumps(peers))
    everything = [score for own in scores.values() for score in own]
    table(
        ("Picture", "Our estimate", "True noise", "Tuned ROF", "Over the input", "Uncertainty"),
        (
            (
                s.pair.name,
                *(f"{psnr - s.rof:+.2f}" for psnr in (s.estimated, s.true)),
                f"{s.rof:.2f}",
                f"{s.estimated - s.input:+.2f}",
                s.result.model.noise.uncertainty,
            )
            for s in everything
        ),
    )
    table(
        ("Kind", "Our estimate", "True noise", "Tuned ROF", "Ours over the input"),
        (
            (
                f"{kind} ({len(own)})",
                summary([s.estimated - s.rof for s in own]),
                summary([s.true - s.rof for s in own]),
                f"{np.mean([s.rof for s in own]):.2f}",
                summary([s.estimated - s.input for s in own]),
            )
            for kind, own in (scores | {"all": everything}).items()
        ),
    )
    contact_sheet(everything, args.sheet)


if __name__ == "__main__":
    main()
