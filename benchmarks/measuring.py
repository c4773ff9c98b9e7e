"""What a microscopist measures on the result of each model, on simulated faint structure.

With a data folder (see scoreboard.py) it also tries ``check_residual`` on the real frames.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import faint
import numpy as np
from common import table
from faint import Field
from scipy import ndimage
from scoreboard import kinds

import napari_tv as tv
from napari_tv.core.arrays import Array

Method = Callable[[Array], Array]
Measure = Callable[[Field, Array], float]
MODELS = (tv.Adaptive, tv.ROF, tv.SecondOrderTV, tv.TGV, tv.HalfQuadratic)
OTHER_MODELS = (tv.RelaxedTV, tv.PacketTV, tv.PacketThreshold, tv.RichardsonLucy)


def methods(names: list[str] | None) -> dict[str, Method]:
    found: dict[str, Method] = {
        "Raw data": lambda image: image,
        "Gaussian blur, σ = 1": lambda image: ndimage.gaussian_filter(image, 1),
    }
    models = {f"`{kind.__name__}()`": kind() for kind in MODELS + OTHER_MODELS}
    models |= {f"`{kind.__name__}(debias=True)`": kind(debias=True) for kind in MODELS}
    for title, model in models.items():
        if not names or type(model).__name__ in names:
            found[title] = lambda image, model=model: tv.restore(image, model).image
    return found


def noise_left(empty: Field, image: Array) -> float:
    return float(np.std(image - empty.background) / np.std(empty.seen - empty.background))


def rows(names: list[str] | None, draws: int) -> Iterator[list[str]]:
    percent, seeds = "{:.0%}".format, range(draws)
    columns: list[tuple[list[Field], list[tuple[Measure, Callable[[float], str]]]]] = [
        ([faint.spots(5, k) for k in seeds], [(faint.spots_found, percent)]),
        (
            [faint.spots(7, k) for k in seeds],
            [
                (faint.spots_found, percent),
                (faint.height_kept, percent),
                (faint.position_error, "{:.2f}".format),
            ],
        ),
        ([faint.spots(25, k) for k in seeds], [(faint.height_kept, percent)]),
        ([faint.spots(8, k, (24, 96, 96)) for k in seeds], [(faint.height_kept, percent)]),
        (
            [faint.spots(0, k, (512, 512)) for k in seeds],
            [(faint.false_spots, "{:.0f}".format), (noise_left, percent)],
        ),
        (
            [faint.filaments(1.5, k) for k in seeds],
            [(faint.height_kept, percent), (faint.length_found, percent)],
        ),
        (
            [faint.nuclei(0.4, k) for k in seeds],
            [(faint.height_kept, percent), (faint.area_found, percent)],
        ),
    ]
    for title, method in methods(names).items():
        row = [title]
        for fields, measures in columns:
            pairs = [(field, method(field.seen)) for field in fields]
            row += [shown(np.mean([measure(*p) for p in pairs])) for measure, shown in measures]
        yield row


def verdicts(folder: Path) -> Iterator[tuple[str, str, str]]:
    for kind, pairs in kinds(folder).items():
        passed = failed = 0
        for pair in pairs:
            passed += tv.check_residual(pair.seen, tv.restore(pair.seen)).passed
            heavy = tv.ROF(5 * tv.restore(pair.seen, tv.ROF(), max_iter=1).model.weight)
            failed += not tv.check_residual(pair.seen, tv.restore(pair.seen, heavy)).passed
        yield kind, f"{passed} of {len(pairs)}", f"{failed} of {len(pairs)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--models", nargs="+", metavar="NAME", help="by default all")
    parser.add_argument("--draws", type=int, default=3)
    args = parser.parse_args()
    header = (
        "Method|Found, SNR 5|Found, SNR 7|Height, SNR 7|Position, SNR 7|Height, SNR 25|Height, 3-D|"
        "False spots|Noise left|Filament height|Filament length|Nucleus height|Nucleus area"
    )
    table(header.split("|"), rows(args.models, args.draws))
    if args.data:
        table(("Pictures", "The default passes", "ROF at 5× its weight fails"), verdicts(args.data))


if __name__ == "__main__":
    main()
