"""napari-tv against scikit-image and PyProximal, in float32.

Each time is the whole call after warm-up, as a median. We stop on our own tolerance of 1e-3; each
peer gets just enough iterations to come within 1e-3 of the minimal energy.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import machine
import numpy as np
import peers
from common import blurred, noisy, race, scene, table
from skimage import restoration

import napari_tv as tv
from napari_tv.core import threads
from napari_tv.core.arrays import Array, figure
from napari_tv.models.base import Model
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.setup import Setup

Row = tuple[str, str, str, str]
ROF = tv.ROF(0.1)
SMALL, VOLUME = (512, 512), (32, 256, 256)


@cache
def image(shape: tuple[int, ...]) -> Array:
    return noisy(scene(shape), 0.1)


def ours(data: Array, model: Model = ROF, **options: object) -> Callable[[], tv.Result]:
    call = partial(tv.restore, data, model, **options)
    call()
    return call


def goal(data: Array, model: Model, **options: object) -> float:
    """1e-3 above the minimal energy. Our own result must be there too."""
    energy = 1.001 * tv.restore(data, model, tol=2e-5, max_iter=4000, **options).history.energy[-1]
    assert tv.restore(data, model, **options).history.energy[-1] <= energy
    return float(energy)


def title(shape: tuple[int, ...]) -> str:
    return f"{shape[0]}²" if len(shape) == 2 else "×".join(map(str, shape))


def timed(seconds: float, data: Array, iterations: int) -> str:
    each = seconds / data.size / iterations * 1e9
    return f"{figure(seconds * 1e3)} ms; {iterations} iterations at {each:.2f} ns"


@cache
def chambolle_count(shape: tuple[int, ...], weight: float) -> int:
    data, energy = image(shape), goal(image(shape), tv.ROF(weight))

    def reaches(count: int) -> bool:
        return peers.rof_energy(peers.chambolle(data, weight, count), data, weight) <= energy

    return peers.fewest(reaches, 128) or 0


def against_chambolle(shape: tuple[int, ...], weight: float, target: str) -> Row:
    """A large image repeats a small one, and takes its count. The peer then runs only once."""
    data, count = image(shape), chambolle_count(SMALL if len(shape) == 2 else VOLUME, weight)
    call = ours(data, tv.ROF(weight))
    mine, theirs = race(call, partial(peers.chambolle, data, weight, count))
    case = f"ROF, {title(shape)}" + f", weight {weight}" * (weight != 0.1)
    return (
        case,
        timed(mine, data, call().iterations),
        f"{theirs / mine:.0f}× Chambolle ({count} iterations)",
        target,
    )


def against_proximal(
    case: str, data: Array, model: Model, problem: peers.Proximal, target: str, **options: object
) -> Row:
    call = ours(data, model, **options)
    steps = (2.0, 1.0, 4.0) if options else (0.02, 0.01, 0.04, 0.005)
    step, count = problem.tuned(goal(data, model, **options), steps) or (steps[0], 3000)
    mine, theirs = race(call, partial(problem.solve, step, count))
    return (
        case,
        timed(mine, data, call().iterations),
        f"{theirs / mine:.0f}× PyProximal ({count} iterations)",
        target,
    )


def denoising() -> Iterator[Row]:
    data = image(SMALL)
    yield against_chambolle(SMALL, 0.1, "80×")
    yield against_proximal("", data, ROF, peers.first_order(data, 0.1), "")
    energy = goal(data, ROF)
    # Its weight and its borders follow conventions of their own, so try several weights.
    excess = min(
        peers.rof_energy(peers.bregman(data, weight, 100), data, 0.1) / energy * 1.001 - 1
        for weight in np.geomspace(0.05, 0.8, 9)
    )
    mine, theirs = race(ours(data), partial(peers.bregman, data, 0.2, 30))
    verdict = f"30 iterations; at best its energy is {excess:.1%} too high"
    yield "", "", f"{theirs / mine:.0f}× Bregman ({verdict})", ""
    for shape in ((2048, 2048), (4096, 4096), VOLUME, (128, 512, 512)):
        yield against_chambolle(shape, 0.1, "100×" if len(shape) == 2 else "50×")
    yield against_chambolle(SMALL, 0.5, "100×")


def scaling() -> Iterator[Row]:
    large = (2048, 2048)
    frames = noisy(
        scene((4096, 4096)).reshape(32, 128, 32, 128).swapaxes(1, 2).reshape(-1, 128, 128)[:1000],
        0.1,
    )
    cases = [
        ("2048²", image(large), None, SMALL, "1.3"),
        ("4096²", image((4096, 4096)), None, SMALL, "1.3"),
        ("RGB 2048²", image((*large, 3)), None, large, "1"),
        ("1000 frames of 128²", frames, "TYX", SMALL, "1.3"),
    ]
    for case, data, axes, other, most in cases:
        call = ours(data, axes=axes)
        mine, theirs = race(call, ours(image(other)), rounds=9)
        ratio = mine / data.size / (theirs / image(other).size)
        yield (
            f"ROF, {case}",
            timed(mine, data, call().iterations),
            f"{ratio:.2f}× the time a sample at {title(other)}",
            f"at most {most}×",
        )

    def on(count: int, call: Callable[[], object] = ours(image(large))) -> None:  # noqa: B008
        with threads.limit(count):
            call()

    apart = partial(threads.run, on, [1, 1])
    one, two, both = race(partial(on, 1), partial(on, 2), apart, rounds=15)
    ratio = f"{one / two:.2f}×; two separate runs get {2 * one / both:.2f}×"
    yield "Two threads against one, 2048²", "", ratio, "1.7×"


def higher_orders() -> Iterator[Row]:
    data = image(SMALL)
    yield against_proximal(
        "SecondOrderTV, 512²", data, tv.SecondOrderTV(0.05), peers.second_order(data, 0.05), "20×"
    )
    yield against_proximal("TGV, 512²", data, tv.TGV(0.1), peers.generalised(data, 0.1, 2), "20×")


def deblurring() -> Iterator[Row]:
    for shape, sigma in ((SMALL, (1.5, 1.5)), ((32, 128, 128), (1.5, 1.0, 1.0))):
        psf, model = tv.psf.gaussian(sigma), tv.ROF(0.002)
        data = noisy(blurred(scene(tuple(np.add(shape, psf.shape) - 1)), psf)[1], 0.015)
        case = f"ROF deblurring, {title(shape)}"
        yield against_proximal(
            case, data, model, peers.deblurring(data, 0.002, psf), "10×", psf=psf
        )
        lucy = partial(restoration.richardson_lucy, data, psf.astype(np.float32), 40, clip=False)
        mine, theirs = race(ours(data, model, psf=psf, tol=0, max_iter=40), lucy)
        yield "", "", f"an iteration costs {mine / theirs:.2f}× Richardson–Lucy's", "at most 1×"


def memory() -> Iterator[Row]:
    for shape, most in (((2048, 2048), 5), (VOLUME, 6)):
        call = ours(image(shape))
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1] / image(shape).nbytes
        tracemalloc.stop()
        yield (
            f"Extra memory, ROF, {title(shape)}",
            "",
            f"{peak:.2f}× the image, result included",
            f"at most {most}×",
        )


def start() -> Iterator[Row]:
    """From a copy of the package in which numba cannot make its cache folders."""
    first = "import numpy, napari_tv as tv; image = numpy.random.rand(512, 512).astype('f4');"
    first += "tv.restore(image, tv.ROF(0.1))"
    with tempfile.TemporaryDirectory() as scratch:
        package = Path(scratch, "napari_tv")
        shutil.copytree(
            Path(tv.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
        )
        for source in package.rglob("__init__.py"):
            source.with_name("__pycache__").touch()

        def python(code: str, home: str | None) -> None:
            cache = home or tempfile.mkdtemp(dir=scratch)
            environment = os.environ | {"PYTHONPATH": scratch, "XDG_CACHE_HOME": cache}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)

        python(first, scratch)
        bare = partial(python, "import numba, scipy.fft, scipy.ndimage", scratch)
        calls = bare, partial(python, first, scratch), partial(python, first, None)
        base, warm, cold = race(*calls, rounds=9, patience=25)
    for case, seconds, most in (("a warm", warm, 0.5), ("no", cold, 6)):
        yield (
            f"First ROF result, read-only install, {case} cache",
            f"{seconds:.2f} s",
            f"+{seconds - base:.2f} s over importing numba and SciPy",
            f"+{most} s",
        )


def kernels() -> None:
    """Operations are counted from the formulas, and bytes as if each iteration read and wrote its
    arrays once. Above 100% of the bandwidth, a kernel is working from cache."""
    bandwidth, arithmetic = machine.bandwidth(), machine.arithmetic()
    print(
        f"\nCopy bandwidth {bandwidth / 1e9:.0f} GB/s; arithmetic {arithmetic / 1e9:.0f} GFLOP/s."
    )
    cases = [
        ("ROF, 2-D", (2048, 2048), ROF, 28, 22),
        ("ROF, 3-D", (64, 256, 256), ROF, 36, 31),
        ("ROF, RGB", (1024, 1024, 3), ROF, 28, 20),
        ("SecondOrderTV", (2048, 2048), tv.SecondOrderTV(0.05), 44, 56),
        ("TGV", (2048, 2048), tv.TGV(0.1), 92, 98),
    ]

    def rows() -> Iterator[Row]:
        for case, shape, model, size, operations in cases:
            setup = Setup(image(shape), Recipe(model))
            solver = model.solve(setup.problem(setup.layout.images(image(shape))))
            solver.advance(24)
            seconds = race(partial(solver.advance, 24))[0] / 24 / image(shape).size
            shares = (
                f"{n / seconds / rate:.0%}"
                for n, rate in ((size, bandwidth), (operations, arithmetic))
            )
            yield case, f"{seconds * 1e9:.2f} ns", *shares

    table(
        ("Kernel", "A sample and iteration", "Of the bandwidth", "Of the arithmetic rate"), rows()
    )


def main() -> None:
    parts = {f.__name__: f for f in (denoising, scaling, higher_orders, deblurring, memory, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=[*parts, "kernels"], default=[*parts, "kernels"]
    )
    chosen = parser.parse_args().only
    print(machine.name())
    table(
        ("Case", "Our time, and for a sample", "Ratio", "Target"),
        (row for name in chosen if name in parts for row in parts[name]()),
    )
    if "kernels" in chosen:
        kernels()


if __name__ == "__main__":
    main()
