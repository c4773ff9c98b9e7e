"""Deblurring against tuned peers: simulated widefield stacks, and real shaken photographs.

The data folder holds shaken/blurred/imN_kernelK.png, their namesakes in shaken/reference, and
shaken/psf/kernelK.tif.
"""

import argparse
import itertools
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
import widefield
from common import best, held_out_half, pictures, psnr, table
from scipy import ndimage, signal

import napari_tv as tv
from napari_tv.core.arrays import Array

Row = tuple[str, str, str]
INSIDE = np.s_[20:-20, 20:-20]
MOST_SHIFT = 6
SPACING = (0.3, 0.13, 0.13)
NUMBERS = (1.4, 0.52, 1.515)
MODELS = {
    "Adaptive()": tv.Adaptive(),
    "ROF()": tv.ROF(),
    "ROF, Poisson": tv.ROF(data_term="poisson"),
    "ROF, L1": tv.ROF(data_term="l1"),
    "SecondOrderTV()": tv.SecondOrderTV(),
    "TGV()": tv.TGV(),
    "HalfQuadratic()": tv.HalfQuadratic(),
    "Geman–McClure": tv.HalfQuadratic(potential="geman-mcclure"),
    "RelaxedTV()": tv.RelaxedTV(),
    "RichardsonLucy()": tv.RichardsonLucy(),
}
SLOW_MODELS = {"PacketTV()": tv.PacketTV(), "PacketThreshold()": tv.PacketThreshold()}


class Shaken(NamedTuple):
    clean: Array
    seen: Array
    psf: Array

    def score(self, model: object = None) -> float:
        return psnr(self.clean[INSIDE], tv.restore(self.seen, model, self.psf).image[INSIDE])

    def score_with(self, psf: Array) -> float:
        """At the best shift, to a quarter of a pixel."""
        image = tv.restore(self.seen, psf=psf).image

        def at(shift: Sequence[float], order: int) -> float:
            moved = ndimage.shift(image, shift, order=order, mode="nearest")
            return psnr(self.clean[INSIDE], moved[INSIDE])

        whole = itertools.product(range(-MOST_SHIFT, MOST_SHIFT + 1), repeat=2)
        near = max(whole, key=lambda shift: at(shift, 0))
        parts = itertools.product(np.arange(-0.5, 0.75, 0.25), repeat=2)
        return max(at(np.add(near, part), 3) for part in parts)


def shaken(folder: Path) -> list[Shaken]:
    references = pictures(folder / "reference")
    return [
        Shaken(references[name], seen, tifffile.imread(folder / f"psf/{name.split('_')[1]}.tif"))
        for name, seen in pictures(folder / "blurred").items()
    ]


def lead(ours: Sequence[float], theirs: Sequence[float]) -> str:
    leads = np.subtract(ours, theirs).tolist()
    held_out = np.mean(held_out_half(leads))
    return f"{np.mean(leads):+.2f} dB, worst {min(leads):+.2f}; held out {held_out:+.2f}"


def photographs(folder: Path) -> Iterator[Row]:
    cases = shaken(folder / "shaken")
    tuned = [best(lambda w, case=case: case.score(tv.ROF(w)), 0.15)[0] for case in cases]
    given = [case.score() for case in cases]
    yield "Adaptive, kernel given, against tuned ROF", lead(given, tuned), "+0.3"
    yield "ROF(), the same", lead([case.score(tv.ROF()) for case in cases], tuned), "−0.5"
    start = time.perf_counter()
    kernels = [tv.psf.estimate(case.seen) for case in cases]
    seconds = (time.perf_counter() - start) / len(cases)
    found = [case.score_with(psf) for case, psf in zip(cases, kernels, strict=True)]
    yield (
        "Kernel estimated, against given",
        f"{lead(found, given)}; {seconds:.1f} s",
        "−2, worst −4; 10 s",
    )


def stacks() -> Iterator[Row]:
    for shape, spacing, numbers, photons, border in (
        ((32, 128, 128), (0.3, 0.13, 0.13), (1.4, 0.52, 1.515), 1000, 0),
        ((32, 208, 208), (0.3, 0.13, 0.13), (1.4, 0.52, 1.515), 300, 40),
        ((32, 128, 128), (0.4, 0.16, 0.16), (1.1, 0.6, 1.33), 60, 0),
    ):
        psf = widefield.pupil_psf((63, 191, 191), spacing, *numbers)
        stack = widefield.recorded(widefield.specimen(shape, spacing, 11), psf, photons, border)
        peer, optics = widefield.best_lucy(stack), tv.Optics("widefield", *numbers)
        for model in (tv.Adaptive(), tv.RichardsonLucy()):
            tv.restore(stack.seen[:16, :48, :48], model, optics, spacing=spacing)
            start = time.perf_counter()
            image = tv.restore(stack.seen, model, optics, spacing=spacing).image
            iterations = (time.perf_counter() - start) / peer.seconds * peer.iterations
            case = f"{type(model).__name__}, NA {numbers[0]}, {photons} photons, border {border}"
            figures = f"{stack.psnr(image) - peer.psnr:+.2f} dB in the time of {iterations:.0f}"
            yield case, f"{figures} of its {peer.iterations} iterations", "+0.5; 100"


def beads() -> Iterator[Row]:
    """The default with the PSF from a noisy bead, which has a camera's offset of 100."""
    shape = (20, 72, 72)
    for kind, photons in itertools.product(("widefield", "confocal"), (300, 3000)):
        psf = tv.Optics(kind, *NUMBERS).render((16, 33, 33), SPACING)
        stack = widefield.recorded(widefield.specimen(shape, SPACING, 23), psf, 500)
        light = np.pad(psf, 8) if kind == "confocal" else psf  # A field that shows the background.
        bead = np.random.default_rng(0).poisson(photons * light / psf.max() + 100)
        measured, true = (
            stack.psnr(tv.restore(stack.seen, psf=own, spacing=SPACING).image)
            for own in (tv.psf.measured(bead), psf)
        )
        case = f"A {kind} bead of {photons} photons at its peak, against the true PSF"
        yield case, f"{measured - true:+.2f} dB", "−1"


def every_model(kind: str) -> Iterator[tuple[str, ...]]:
    """On a specimen, from the optics alone. Time is CPU time, and memory the peak of arrays."""
    optics, shape = tv.Optics(kind, *NUMBERS), (20, 72, 72)
    psf = optics.render(shape, SPACING)
    if kind == "widefield":
        psf = widefield.pupil_psf(psf.shape, SPACING, *NUMBERS)
    stack = widefield.recorded(widefield.specimen(shape, SPACING, 23), psf, 500)
    peer, default = widefield.best_lucy(stack), None
    for name, model in MODELS.items():
        tv.restore(stack.seen[:12, :40, :40], model, optics, spacing=SPACING, max_iter=1)
        optics.render(shape, SPACING)
        tracemalloc.start()
        start = time.process_time()
        result = tv.restore(stack.seen, model, optics, spacing=SPACING)
        cost = np.array([time.process_time() - start, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
        default = cost if default is None else default
        gain = f"{stack.psnr(result.image) - peer.psnr:+.2f} dB"
        ratios = (f"{ratio:.1f}×" for ratio in cost / default)
        yield name, gain + ("" if result.converged else ", not converged"), *ratios


def faithfulness(kind: str, models: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    """On five spots whose light spans two decades, over a background of 100 photons."""
    optics, shape, background = tv.Optics(kind, *NUMBERS), (16, 40, 100), 100
    lights = np.geomspace(1, 100, 5) * (1e4 if kind == "widefield" else 1e3)
    scene, columns = widefield.spots(shape, lights), widefield.spot_columns(shape, len(lights))
    light = signal.fftconvolve(scene, optics.render(shape, SPACING), "same").clip(0)
    seen = np.random.default_rng(0).poisson(light + background).astype(np.float32)
    z, y = shape[0] // 2, shape[1] // 2
    boxes = [np.s_[z - 3 : z + 4, y - 4 : y + 5, x - 4 : x + 5] for x in columns]
    empty, inner = np.ones(shape, bool), np.zeros(shape, bool)
    inner[2:-2, 4:-4, 4:-4] = True
    for box in boxes:
        empty[box] = False
    faintest = scene[boxes[0]].max()
    for name, model in models.items():
        image = tv.restore(seen, model, optics, spacing=SPACING).image
        image = image - image[empty].mean()
        kept = np.array([image[box].sum() for box in boxes]) / lights
        lengths = [
            widefield.length(image[:, y, x]) / widefield.length(scene[:, y, x]) for x in columns
        ]
        yield (
            name,
            f"{np.average(kept, weights=lights):.0%}",
            f"{kept.min():.0%} to {kept.max():.0%}",
            f"{np.median(lengths) - 1:+.0%} ({max(lengths) - 1:+.0%})",
            *(f"{image[empty & part].max() / faintest:.0%}" for part in (inner, ~inner)),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--packets", action="store_true", help="include the slow packet models")
    arguments = parser.parse_args()
    rows = itertools.chain(stacks(), beads(), photographs(arguments.data))
    table(("Case", "Lead", "Target"), rows)
    models = MODELS | SLOW_MODELS if arguments.packets else MODELS
    for kind in ("widefield", "confocal"):
        table((kind, "Over Richardson–Lucy", "Time", "Memory"), every_model(kind))
        columns = "Flux kept", "Of each spot", "Length along Z (worst)"
        false_light = "False peak, of the faintest spot", "The same at the borders"
        table((kind, *columns, *false_light), faithfulness(kind, models))


if __name__ == "__main__":
    main()
