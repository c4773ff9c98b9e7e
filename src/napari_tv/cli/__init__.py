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

from tqdm import tqdm

import napari_tv as tv
from napari_tv.cli import blur
from napari_tv.cli.options import FORMATS, Parser, flag, model_options, restore_parser
from napari_tv.io import batch, files, recipe_files
from napari_tv.models import by_name
from napari_tv.pipeline.recipe import Recipe
from napari_tv.tiles import scheduling


def _recipe(args: argparse.Namespace) -> Recipe:
    """The recipe that the options ask for. ``--axes`` and ``--spacing`` go to the batch instead."""
    recipe = (
        recipe_files.load_recipe(args.recipe)
        if args.recipe
        else Recipe(by_name(args.model or "Adaptive")())
    )
    title, values = type(recipe.model).__name__, {}
    for name, owners in model_options().items():
        if (value := getattr(args, name)) is None:
            continue
        if title not in owners:
            raise ValueError(
                f"{title} has no {flag(name)}. It needs --model {' or '.join(owners)}."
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
    args = restore_parser().parse_args(argv)
    recipe = _recipe(args)
    psf_for = blur.chooser(args)
    plan = batch.plan(args.inputs, args.output, args.format and f".{args.format}", args.stack)
    with scheduling.connect(args.scheduler) as client:
        work = batch.Batch(
            recipe,
            _Console(args.quiet),
            axes=args.axes,
            spacing=args.spacing,
            series=args.series,
            dtype=args.dtype,
            empty=args.noise_region,
            overwrite=args.overwrite,
            client=client,
            psf_for=psf_for,
            protected=[m for path in (args.psf, args.recipe) if path for m in files.members(path)],
        )
        failures = work.run(plan)
    count = len(plan.entries) + sum(skipped.is_failure for skipped in plan.skipped)
    if failures and (count > 1 or args.series == batch.ALL):
        _say(f"{failures} of {count} files failed. Not restored: {', '.join(work.failed)}.")
    return 1 if failures else 0


def _view(argv: Sequence[str]) -> int:
    parser = Parser(
        "napari-tv",
        "%(prog)s [FILE]\n       %(prog)s restore INPUT... -o OUTPUT [options]",
        "Open napari on an image, or on a sample, with the restore widget docked.",
        "To restore files without a window, see napari-tv restore --help.",
    )
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help=FORMATS)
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
    """Run the ``napari-tv`` command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name. By default they are the process's own.

    Returns
    -------
    int
        The exit status: 0 for success, 1 if anything failed, and 130 after an interruption.

    Raises
    ------
    SystemExit
        With the status 2 for bad usage, and 0 after ``--help`` or ``--version``.
    """
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may not encode a file's name.
            stream.reconfigure(errors="backslashreplace")
    try:
        if argv[:1] != ["restore"]:
            return _view(argv)
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)  # Repeat a warning for each file.
            warnings.showwarning = lambda message, *_: _say(message)
            return _restore(argv[1:])
    except KeyboardInterrupt:
        _say("Interrupted. Run the same command again to resume.")
        return 128 + signal.SIGINT
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        _say(batch.reason_of(error))
        return 1
