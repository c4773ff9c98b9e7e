"""The speed of the default model, beside the released commit, bm3d and bm4d. It needs a clone."""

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

RELEASED = "2f9b61e"
SIGMA = 0.1
SHAPES = ((512, 512), (2048, 2048), (512, 512, 3), (32, 256, 256))
Row = tuple[str, str, str, str]


def use_package(folder: str) -> None:
    sys.path.insert(0, folder)


def restore_there(image: np.ndarray) -> None:
    import napari_tv as tv

    assert not hasattr(tv, "Optics"), "This is not the released package."
    tv.restore(image)


def rows(released: Executor) -> Iterator[Row]:
    import bm3d
    import bm4d
    from common import noisy, race, scene

    import napari_tv as tv

    for shape in SHAPES:
        clean, name = scene(shape), "×".join(map(str, shape))
        image = noisy(clean, SIGMA)
        calls = (
            partial(tv.restore, image),
            lambda i=image: released.submit(restore_there, i).result(),
        )
        race(*calls, rounds=1)
        mine, theirs = race(*calls, rounds=9, patience=12)
        time = f"{mine:.2f} s, {mine / image.size * 1e6:.2f} µs a sample"
        yield name, time, f"{theirs / mine:.1f}× as fast as {RELEASED}", "3×"
        if shape not in (SHAPES[0], SHAPES[-1]):
            continue
        peer, found = bm3d.bm3d if len(shape) == 2 else bm4d.bm4d, []
        mine, theirs = race(
            calls[0], lambda p=peer, i=image, f=found: f.append(p(i, SIGMA)), patience=10
        )
        lead = tv.metrics.psnr(clean, calls[0]().image) - tv.metrics.psnr(clean, found[0])
        ratio = f"{theirs / mine:.0f}× as fast as {peer.__name__}, and {lead:+.2f} dB"
        yield "", "", ratio, "100×" if len(shape) == 2 else ""


def main() -> None:
    from common import table

    command = ["git", "archive", RELEASED, "src"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[1], check=True, capture_output=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        fresh = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, fresh, use_package, (f"{folder}/src",)) as released:
            table(("Image", "Our time", "Ratio", "Target"), rows(released))


if __name__ == "__main__":  # The released package's process imports this file, so it imports late.
    main()
