"""The ``napari-tv`` command. Only opening the viewer loads napari and Qt."""

import argparse
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from tqdm import tqdm

import napari_tv as tv
from napari_tv.io import batch, files, recipe_files, targets
from napari_tv.models import MODELS, by_name
from napari_tv.models.parameters import Parameter
from napari_tv.noise.model import Noise
from napari_tv.pipeline.recipe import BOUNDARIES, Recipe
from napari_tv.tiles import scheduling

_MOST_LISTED = 16
_FORMATS = "TIFF, OME-Zarr, ND2, CZI, LSM, LIF, DeltaVision, MRC, Imaris, PNG, JPEG, BMP or .npy"

_EXAMPLES = """examples:
  napari-tv restore stack.tif -o clean.tif
  napari-tv restore stack.tif -o clean.ome.zarr --model rof --weight 20 --psf bead.tif
  napari-tv restore raw/ -o clean/ --recipe recipe.json --dtype uint16

After an interruption, the same command resumes.
Exit status: 0 if all was written, 1 if anything failed, 2 for bad usage, 130 if interrupted."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"napari-tv: {message} (see {self.prog} --help)\n")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or several such as 3,1,1"
        ) from None


def _series(text: str) -> int | str:
    if text != batch.ALL and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number from 0 on nor 'all'")
    return text if text == batch.ALL else int(text)


def _region(text: str) -> tuple[slice, ...]:
    try:
        ends = [part.split(":") for part in text.split(",")]
        return tuple(slice(int(a) if a else None, int(b) if b else None) for a, b in ends)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a region such as 10:80,20:90") from None


def _model_options() -> dict[str, dict[str, Parameter]]:
    """For each option, the models that have it."""
    options: dict[str, dict[str, Parameter]] = {}
    for title, model in MODELS.items():
        for name, described in model.parameters().items():
            options.setdefault(name, {})[title] = described
    return options


def _add_model_options(group: Any) -> None:
    for name, owners in _model_options().items():
        described = next(iter(owners.values()))
        choices = list(dict.fromkeys(c for each in owners.values() for c in each.choices))
        details: dict[str, Any] = {"type": described.kind, "metavar": "NAME" if choices else "N"}
        text = described.help
        if 0 < len(choices) < _MOST_LISTED:
            text += f" One of {', '.join(choices)}."
        if described.optional:
            text += " Or one for each channel: 3,5."
            details["type"] = _numbers
        if described.kind is Noise:
            text = "The level of white Gaussian noise, in place of the estimated noise model."
        if described.kind is bool:
            details = {"action": argparse.BooleanOptionalAction}
        group.add_argument(_flag(name), help=f"{text} [{', '.join(owners)}]", **details)


def _restore_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "napari-tv restore",
        "%(prog)s INPUT... -o OUTPUT [--model NAME | --recipe FILE] [options]",
        "Denoise or deblur image files of any size, with no display.",
        _EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help=f"{_FORMATS}; or a folder of them",
    )
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        help="a .tif, .ome.tif, .zarr or .png file, or a folder",
    )
    source = parser.add_mutually_exclusive_group().add_argument
    source("--model", metavar="NAME", help=f"{', '.join(MODELS)}; by default the first")
    source(
        "--recipe",
        type=Path,
        metavar="FILE",
        help="a saved recipe or a result file; options override it",
    )
    add(
        "--psf",
        type=Path,
        metavar="FILE",
        help="deblur with this bead image; its background is removed and it is centred",
    )
    add(
        "--exact-psf",
        action="store_true",
        help="use the PSF file as it is, with its origin at n // 2",
    )
    add(
        "--series",
        type=_series,
        default=files.FIRST,
        metavar="N|all",
        help="which image of a file that holds several; by default the first, 0",
    )
    add("--stack", action="store_true", help="read a folder of numbered planes as one image")
    add("--axes", help="such as TZYX; by default from the file")
    add(
        "--spacing",
        type=_numbers,
        metavar="Z,Y,X",
        help="the pixel sizes; by default from the file",
    )
    add(
        "--noise-region",
        type=_region,
        metavar="Y0:Y1,X0:X1",
        help="measure the noise in these pixels, which hold nothing else",
    )
    add("--boundary", choices=BOUNDARIES, help="by default open")
    add("--tol", type=float, help="the relative gap to stop at; by default 0.001")
    add("--max-iter", type=int, metavar="N", help="stop after this many iterations at the latest")
    add(
        "--dtype",
        choices=targets.DTYPES,
        metavar="TYPE",
        help=f"{', '.join(targets.DTYPES)}; by default float32, and for PNG the input's",
    )
    add(
        "--format",
        choices=("tif", "ome.tif", "zarr", "ome.zarr", "png"),
        help="for a folder; by default each input's",
    )
    add("--overwrite", action="store_true", help="replace outputs that exist, but never an input")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="run on this dask.distributed cluster, not on local threads",
    )
    add("-q", "--quiet", action="store_true", help="no progress bar")
    _add_model_options(parser.add_argument_group("options of the models"))
    return parser


def _recipe(args: argparse.Namespace) -> Recipe:
    """The model, its options and the PSF. Axes and spacing that were typed are left out."""
    recipe = (
        recipe_files.load_recipe(args.recipe)
        if args.recipe
        else Recipe(by_name(args.model or "Adaptive")())
    )
    title, values = type(recipe.model).__name__, {}
    for name, owners in _model_options().items():
        if (value := getattr(args, name)) is None:
            continue
        if title not in owners:
            raise ValueError(
                f"{title} has no {_flag(name)}. It needs --model {' or '.join(owners)}."
            )
        if isinstance(value, tuple):
            value = tuple(map(owners[title].kind, value))
            value = value if len(value) > 1 else value[0]
        values[name] = value
    changes = {
        key: value
        for key in ("boundary", "tol", "max_iter")
        if (value := getattr(args, key)) is not None
    }
    if args.psf:
        bead = files.read_image(args.psf).data
        changes["psf"] = bead if args.exact_psf else tv.psf.measured(bead)
    return replace(recipe, model=replace(recipe.model, **values), **changes)


def _say(text: object) -> None:
    tqdm.write(f"napari-tv: {' '.join(str(text).split())}", sys.stderr)


class _Console(batch.Listener):
    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet

    def written(self, text: str) -> None:
        print(text, flush=True)

    def remark(self, text: str) -> None:
        _say(text)

    @contextmanager
    def progress(self, source: Path, index: int, count: int) -> Iterator[Callable[[float], None]]:
        shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(
            desc=source.name, total=1, bar_format=shape, leave=False, disable=self._quiet
        ) as bar:
            yield lambda share: bar.update(share - bar.n)


def _restore(argv: Sequence[str]) -> int:
    args = _restore_parser().parse_args(argv)
    recipe = _recipe(args)
    plan = batch.plan(args.inputs, args.output, args.format and f".{args.format}", args.stack)
    with scheduling.connect(args.scheduler) as client:
        failures = batch.Batch(
            recipe,
            _Console(args.quiet),
            axes=args.axes,
            spacing=args.spacing,
            series=args.series,
            dtype=args.dtype,
            empty=args.noise_region,
            overwrite=args.overwrite,
            client=client,
            protected=[m for path in (args.psf, args.recipe) if path for m in files.members(path)],
        ).run(plan)
    count = len(plan.entries) + sum(skipped.is_failure for skipped in plan.skipped)
    if failures and count > 1:
        _say(f"{failures} of {count} files failed.")
    return 1 if failures else 0


def _view(argv: Sequence[str]) -> int:
    parser = _Parser(
        "napari-tv",
        "%(prog)s [FILE]\n       %(prog)s restore INPUT... -o OUTPUT [options]",
        "Open napari on an image, or on a sample, with the restore widget docked.",
        "To restore files without a window, see napari-tv restore --help.",
    )
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help=_FORMATS)
    parser.add_argument("--version", action="version", version=f"napari-tv {tv.__version__}")
    parser.add_argument(
        "--series", type=int, default=files.FIRST, metavar="N", help="which image of the file"
    )
    args = parser.parse_args(argv)
    opened = None
    if args.file:
        opened = args.file, files.read_image(args.file, args.series), args.series
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))):
        raise OSError("There is no display to open a window on. napari-tv restore needs none.")
    try:
        from napari_tv.widgets.launch import launch
    except ImportError as error:
        raise ImportError(f"The viewer needs Qt: pip install 'napari[pyqt6]'. ({error})") from None
    launch(opened)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may lack a letter of a file's name.
            stream.reconfigure(errors="backslashreplace")
    try:
        if argv[:1] != ["restore"]:
            return _view(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say(message)
            return _restore(argv[1:])
    except KeyboardInterrupt:
        _say("Interrupted. Run the same command again to resume.")
        return 128 + signal.SIGINT
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        _say(batch.reason_of(error))
        return 1
