"""What the benchmarks share: pictures, timing and tables."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import optimize, signal
from skimage import data

import napari_tv as tv
from napari_tv.core.arrays import Array
from napari_tv.viewer.samples import phantom

T = TypeVar("T")
REAL_FOLDERS = ("camera", "microscopes", "fluorescence")


def pictures(folder: Path) -> dict[str, Array]:
    paths = [p for p in sorted(folder.glob("*")) if p.suffix in (".png", ".jpg", ".tif")]
    if not paths:
        raise SystemExit(f"There are no pictures in {folder}.")
    return {path.stem: np.asarray(tv.read_image(path).data, np.float32) for path in paths}


class Pair(NamedTuple):
    name: str
    clean: Array
    seen: Array

    def psnr(self, image: Array) -> float:
        """The peak is 255 for 8 bits, and otherwise the reference's range."""
        return tv.metrics.psnr(self.clean, image, 255 if self.seen.max() < 256 else None)


def real_pairs(folder: Path) -> list[Pair]:
    """The pictures in ``noisy``, with their namesakes in ``reference``."""
    references = pictures(folder / "reference")
    return [Pair(k, references[k], seen) for k, seen in pictures(folder / "noisy").items()]


def fitting_half(items: Sequence[T]) -> Sequence[T]:
    """Of a folder's pictures in the order of their names, those that constants are fitted on."""
    return items[1::2]


def held_out_half(items: Sequence[T]) -> Sequence[T]:
    return items[::2]


def scene(shape: tuple[int, ...]) -> Array:
    """On [0, 1]: a photograph, in colour if the last axis has 3 entries, or a phantom volume. Large
    ones are tiled with mirror images, so that they are as hard to solve as small ones."""
    if len(shape) == 2 or shape[-1] == 3:
        tile = (data.camera() if len(shape) == 2 else data.astronaut()) / np.float32(255)
    else:
        tile = phantom((32, 256, 256))
    padding = [(0, max(n - k, 0)) for n, k in zip(shape, tile.shape, strict=True)]
    return np.pad(tile, padding, "symmetric")[tuple(map(slice, shape))]


def noisy(image: Array, sigma: float, seed: int = 0) -> Array:
    noise = np.random.default_rng(seed).standard_normal(image.shape, np.float32)
    return (image + sigma * noise).astype(np.float32)


def blurred(scene: Array, psf: Array) -> tuple[Array, Array]:
    """The part of the scene that is in the frame, and its blur, which draws on the rest."""
    seen = signal.fftconvolve(scene, psf, "valid").astype(np.float32)
    frame = [
        slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(psf.shape, seen.shape, strict=True)
    ]
    return scene[tuple(frame)], seen


def psnr(reference: Array, image: Array) -> float:
    return tv.metrics.psnr(reference, image, 255)


def best(score: Callable[[float], float], around: float, span: float = 8.0) -> tuple[float, float]:
    """The highest score within a factor ``span`` of ``around``, and the parameter that gives it."""
    found = optimize.minimize_scalar(
        lambda x: -score(float(np.exp(x))),
        bounds=np.log([around / span, around * span]),
        options={"xatol": 0.03},
    )
    return -found.fun, float(np.exp(found.x))


def best_rof(pair: Pair) -> float:
    """The PSNR of ROF at the best weight for this picture."""

    def score(weight: float) -> float:
        return pair.psnr(tv.restore(pair.seen, tv.ROF(weight)).image)

    return best(score, float(np.std(pair.seen - pair.clean)))[0]


def race(*calls: Callable[[], object], rounds: int = 5, patience: float = 6.0) -> list[float]:
    """The median seconds of each call. They take turns, so that all meet the same machine.

    Quick calls are repeated within a turn. A call sits out once it has used up ``patience``.
    """
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            turn = time.perf_counter()
            while sum(own) < patience and time.perf_counter() - turn < 0.1:
                start = time.perf_counter()
                call()
                own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        yield f"| {' | '.join(map(str, row))} |"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, each row as soon as it is known."""
    print()
    for line in markdown(header, rows):
        print(line, flush=True)
