"""Deblurring against tuned peers: simulated widefield stacks, and real shaken photographs.

The data folder holds shaken/blurred/imN_kernelK.png, their namesakes in shaken/reference, and
shaken/psf/kernelK.tif.
"""

import argparse
import itertools
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
import widefield
from common import best, held_out_half, pictures, psnr, table
from scipy import ndimage

import napari_tv as tv
from napari_tv.core.arrays import Array

Row = tuple[str, str, str]
INSIDE = np.s_[20:-20, 20:-20]
MOST_SHIFT = 6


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
    yield "Kernel estimated, against given", f"{lead(found, given)}; {seconds:.1f} s", "−3; 10 s"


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    rows = itertools.chain(stacks(), photographs(parser.parse_args().data))
    table(("Case", "Lead", "Target"), rows)


if __name__ == "__main__":
    main()
