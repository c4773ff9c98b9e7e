"""zarr to zarr with ROF through the command line, against the same work in memory.

It needs 17 GB of disk in the temporary folder.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import machine
import numpy as np
import zarr
from common import noisy, race, scene, table

import napari_tv as tv
from napari_tv.core.arrays import Array


def fill(path: Path, block: Array, count: int, axes: str) -> int:
    """Stack copies of a block, mirrored in turn, in an uncompressed store. Returns its bytes."""
    depth = len(block)
    store = zarr.create_array(
        path,
        shape=(count * depth, *block.shape[1:]),
        chunks=(1, 2048, 2048) if axes == "TYX" else (64, 256, 256),
        dtype=block.dtype,
        compressors=None,
    )
    for k in range(count):
        store[k * depth : (k + 1) * depth] = block[:: (-1) ** k]
    os.sync()
    return count * block.nbytes


def restore(source: Path, target: Path, axes: str) -> tuple[float, float]:
    """The seconds, start-up included, and the peak resident bytes of the command."""
    command = ["restore", source, "-o", target, "--model", "rof", "--weight", "0.1", "--axes", axes]
    # A child's peak starts from its parent's, so it is measured by a small go-between.
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", watcher, sys.executable, "-m", "napari_tv", *command, "-q"]
    )
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, unit * int(output.split()[-1])


def rows(scratch: Path, size: float, only: str | None) -> Iterator[tuple[str, ...]]:
    source, target = scratch / "in.zarr", scratch / "out.zarr"
    series = np.stack([noisy(scene((2048, 2048)), 0.1, seed) for seed in range(8)])
    for case, axes, block in (
        ("Frames of 2048²", "TYX", series),
        ("A volume 1024² wide", "ZYX", noisy(scene((64, 1024, 1024)), 0.1)),
    ):
        if only not in (None, axes):
            continue
        in_memory = partial(tv.restore, block, tv.ROF(0.1), axes=axes)
        in_memory()
        tenth = max(1, round(size / 10 / block.nbytes))
        for count in (tenth, 10 * tenth):
            stored = fill(source, block, count, axes)
            before = race(in_memory, rounds=3)[0]
            seconds, peak = restore(source, target, axes)
            pace = 2 * block.nbytes / (before + race(in_memory, rounds=3)[0])
            shutil.rmtree(source)
            shutil.rmtree(target)
            rate = stored / seconds
            yield (
                f"{case}, {stored / 1e9:.1f} GB",
                f"{seconds:.0f} s",
                f"{peak / 1e9:.2f} GB",
                f"{rate / 1e6:.0f} MB/s",
                f"{rate / pace:.0%}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=8)
    parser.add_argument("--only", choices=("TYX", "ZYX"), help="the frames, or the volume")
    args = parser.parse_args()
    print(machine.name())
    with tempfile.TemporaryDirectory() as scratch:
        header = "Case", "Time", "Peak memory", "Throughput", "Of that in memory"
        table(header, rows(Path(scratch), args.gigabytes * 1e9, args.only))
