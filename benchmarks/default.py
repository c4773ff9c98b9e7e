"""The speed of the default model, beside the last release, bm3d and bm4d. It needs a clone."""

import argparse
import importlib
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

RELEASED = "3ce3aaf"
SIGMA = 0.1
SHAPES = ((512, 512), (1024, 1024), (4096, 4096), (512, 512, 3), (32, 256, 256))
PEERS = {(512, 512): "bm3d", (32, 256, 256): "bm4d"}
Row = tuple[str, str, str]


def use_package(folder: str) -> None:
    sys.path.insert(0, folder)


def restore_there(image: np.ndarray) -> None:
    import napari_tv as tv

    assert not hasattr(tv, "check_residual"), "This is not the released package."
    tv.restore(image)


def beside_release(released: Executor, name: str, image: np.ndarray) -> Row:
    from common import race

    import napari_tv as tv

    calls = (partial(tv.restore, image), lambda: released.submit(restore_there, image).result())
    race(*calls, rounds=1)
    mine, theirs = race(*calls, rounds=9, patience=10)
    time = f"{mine:.2f} s, {mine / image.size * 1e6:.2f} µs a sample"
    return name, time, f"{theirs / mine:.2f}× as fast as {RELEASED}"


def beside_peer(name: str, clean: np.ndarray, image: np.ndarray) -> Row:
    from common import race

    import napari_tv as tv

    peer, results = getattr(importlib.import_module(name), name), []
    mine, theirs = race(partial(tv.restore, image), lambda: results.append(peer(image, SIGMA)))
    lead = tv.metrics.psnr(clean, tv.restore(image).image) - tv.metrics.psnr(clean, results[0])
    return "", "", f"{theirs / mine:.0f}× as fast as {name}, and {lead:+.2f} dB"


def rows(released: Executor, files: list[Path]) -> Iterator[Row]:
    from common import noisy, scene

    import napari_tv as tv

    for shape in SHAPES:
        image = noisy(scene(shape), SIGMA)
        yield beside_release(released, "×".join(map(str, shape)), image)
        if shape in PEERS:
            yield beside_peer(PEERS[shape], scene(shape), image)
    for path in files:
        yield beside_release(released, path.name, np.asarray(tv.read_image(path).data))


def main() -> None:
    from common import table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="real images to time as well")
    files = parser.parse_args().files
    command = ["git", "archive", RELEASED, "src"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[1], check=True, capture_output=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as sources:
            sources.extractall(folder, filter="data")
        fresh = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, fresh, use_package, (f"{folder}/src",)) as released:
            table(("Image", "Our time", "Ratio"), rows(released, files))


if __name__ == "__main__":  # The released package's process imports this file, so it imports late.
    main()
