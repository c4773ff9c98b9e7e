"""Trains the noise estimate, and writes src/napari_tv/noise/regressor.npz.

    pip install -e ".[train]"
    python training/train.py

It simulates recordings, fits the regressor to them, and then fits the rule of caution. It sees only
generated scenes and scikit-image's openly licensed samples.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import caution
import numpy as np

import examples
from napari_tv.core.arrays import Array
from napari_tv.noise import regressor

SHIPPED = Path(__file__).parents[1] / "src/napari_tv/noise/regressor.npz"
SHARDS, EPOCHS, TRIALS = 62, 36, 2
"""Chosen: as much as two cores do in under 30 minutes."""


def shard(seed: int, cache: Path | None, index: int) -> tuple[Array, Array, Array]:
    path = cache and cache / f"{seed}-{index}.npz"
    if path and path.exists():
        with np.load(path) as kept:
            return kept["rows"], kept["targets"], kept["sources"]
    rows, targets, sources = examples.shard(seed, index)
    if path:
        np.savez(path, rows=rows, targets=targets, sources=sources)
    return rows, targets, sources


def report(weights: dict[str, Array], rows: Array, targets: Array, sources: Array) -> None:
    """How well held-out examples are predicted, by the kind of instrument."""
    out = regressor.forward({k: w.astype(np.float32) for k, w in weights.items()}, rows)
    low, median, high = out[..., regressor.BY_BIN].swapaxes(0, 1)
    truth = targets[:, regressor.BY_BIN]
    print("| Source | Median error of sigma | 90th percentile | Within the uncertainty |")
    for source in np.unique(sources):
        own = sources == source
        errors = np.quantile(np.abs(median - truth)[own] / 2, (0.5, 0.9))
        within = np.mean(((low <= truth) & (truth <= high))[own])
        print(f"| {source} | {errors[0]:.1%} | {errors[1]:.0%} | {within:.0%} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shards", type=int, default=SHARDS, help="the first is held out")
    parser.add_argument("--epochs", type=int, default=EPOCHS)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the simulated examples")
    parser.add_argument("--output", type=Path, default=SHIPPED)
    args, start = parser.parse_args(), time.perf_counter()
    if args.shards < 2:
        parser.error("--shards must be 2 or more, as the first is held out")
    if args.cache:
        args.cache.mkdir(parents=True, exist_ok=True)
    # glibc would hand each large array back to the system, which takes a fifth of the time.
    os.environ.update(MALLOC_TRIM_THRESHOLD_=str(1 << 30), MALLOC_MMAP_THRESHOLD_=str(1 << 25))
    import network  # The workers import this file, and need no JAX.

    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        held_out, *shards = workers.map(partial(shard, args.seed, args.cache), range(args.shards))
        rows, targets, _ = (np.concatenate(part) for part in zip(*shards, strict=True))
        print(f"{len(rows)} examples after {time.perf_counter() - start:.0f} s", flush=True)
        weights = network.fit(rows, targets, args.epochs, args.seed)
        report(weights, *held_out)
        with tempfile.TemporaryDirectory(dir=args.output.parent) as folder:
            np.savez(draft := Path(folder, "draft.npz"), **weights)
            trials = workers.map(partial(caution.trial, draft, args.seed), range(TRIALS))
            losses = np.mean(list(trials), axis=0)
            for candidate, loss in zip(caution.CANDIDATES, losses, strict=True):
                print(f"{candidate}: {loss:.3f} dB")
            best = np.array(caution.chosen(losses), np.float32)
            np.savez_compressed(draft, caution=best, **weights)
            draft.replace(args.output)
    print(f"Wrote {args.output} after {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
