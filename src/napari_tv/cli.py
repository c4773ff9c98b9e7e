"""The ``napari-tv`` command. Only opening the viewer loads napari and Qt."""

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from tqdm import tqdm

import napari_tv as tv
from napari_tv.io import batch, files, jobs, recipe_files
from napari_tv.models import MODELS, by_name
from napari_tv.models.parameters import Parameter
from napari_tv.noise.model import Noise
from napari_tv.pipeline.recipe import BOUNDARIES, Recipe
from napari_tv.tiles import scheduling

_MOST_LISTED = 16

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
        help="TIFF, OME-Zarr, PNG, JPEG or .npy, or a folder of them",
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
        choices=jobs.DTYPES,
        metavar="TYPE",
        help=f"{', '.join(jobs.DTYPES)}; by default float32, and for PNG the input's",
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


def _reason(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _restore_one(
    args: argparse.Namespace, recipe: Recipe, source: Path, target: Path, client: Any, resume: bool
) -> None:
    image = files.read_image(source)
    recipe = image.adapted(recipe)
    if args.axes:
        recipe = replace(
            recipe,
            axes=args.axes,
            spacing=recipe.spacing if args.axes.upper() == recipe.axes else None,
        )
    if args.spacing:
        image, recipe = (
            image.relabelled(recipe.axes, args.spacing),
            replace(recipe, spacing=args.spacing),
        )
    if args.recipe and not args.axes and (recipe.axes or image.axes) != image.axes:
        _say(f"{source}: using the recipe's axes {recipe.axes}, not the file's {image.axes}")
    job = jobs.Job(image, jobs.stamp(source), target, recipe, args.dtype, args.noise_region)
    if resume and job.is_done():
        print(f"{target} was finished already")
        return
    shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(desc=source.name, total=1, bar_format=shape, leave=False, disable=args.quiet) as bar:
        report = job.run(args.overwrite, client, lambda share: bar.update(share - bar.n))
    print(f"Wrote {target}", flush=True)
    for remark in report.remarks():
        _say(f"{target}: {remark}")


def _restore(argv: Sequence[str]) -> int:
    args = _restore_parser().parse_args(argv)
    recipe, single = _recipe(args), batch.is_single(args.inputs, args.output)
    suffix = args.format and f".{args.format}"
    pairs = (
        [(args.inputs[0], args.output)] if single else batch.pairs(args.inputs, args.output, suffix)
    )
    inputs = jobs.Inputs(
        [source for source, _ in pairs] + [p for p in (args.psf, args.recipe) if p]
    )
    failures, written = 0, dict[Path, Path]()
    with scheduling.connect(args.scheduler) as client:
        for source, target in pairs:
            try:
                inputs.check(target)
                if written.setdefault(target, source) != source:
                    raise ValueError(f"{written[target]} has the same output, {target}.")
                _restore_one(args, recipe, source, target, client, resume=not single)
            except Exception as error:  # One bad file does not stop the rest.
                failures += 1
                _say(reason if str(source) in (reason := _reason(error)) else f"{source}: {reason}")
    if failures and len(pairs) > 1:
        _say(f"{failures} of {len(pairs)} files failed.")
    return int(failures > 0)


def _view(argv: Sequence[str]) -> int:
    parser = _Parser(
        "napari-tv",
        "%(prog)s [FILE]\n       %(prog)s restore INPUT... -o OUTPUT [options]",
        "Open napari on an image, or on a sample, with the restore widget docked.",
        "To restore files without a window, see napari-tv restore --help.",
    )
    parser.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="TIFF, OME-Zarr, PNG, JPEG or .npy"
    )
    parser.add_argument("--version", action="version", version=f"napari-tv {tv.__version__}")
    path = parser.parse_args(argv).file
    opened = (path, files.read_image(path)) if path else None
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
        _say(_reason(error))
        return 1
