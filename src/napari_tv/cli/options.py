"""The options of ``napari-tv restore``."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from napari_tv.io import batch, files, targets
from napari_tv.models import MODELS
from napari_tv.models.parameters import Parameter
from napari_tv.noise.model import Noise
from napari_tv.pipeline.recipe import BOUNDARIES
from napari_tv.psf.microscope import KINDS

_MOST_LISTED = 16
FORMATS = (
    "TIFF, OME-Zarr, ND2, CZI, LSM, LIF, STK, DeltaVision, MRC, Imaris, HDF5, PNG, JPEG, GIF, "
    "WebP, BMP, .npy or what a bioio plugin reads"
)

OPTICS = {
    "na": "the objective's numerical aperture",
    "wavelength": "the emission wavelength, in nm; or one for each channel: 460,520",
    "refractive_index": "the refractive index of the immersion medium",
    "sample_index": "the sample's refractive index; by default the immersion's",
    "focus_depth": "the depth of the stack's middle below the coverslip, in µm",
    "excitation": "a confocal's excitation wavelength, in nm",
    "pinhole": "a confocal's pinhole, in Airy units",
}

_EXAMPLES = """examples:
  napari-tv restore stack.tif -o clean.tif
  napari-tv restore stack.tif -o clean.ome.zarr --model rof --weight 20 --psf bead.tif
  napari-tv restore stack.nd2 -o sharp.tif --optics widefield
  napari-tv restore raw/ -o clean/ --recipe recipe.json --dtype uint16

After an interruption, the same command resumes.
Exit status: 0 if all was written, 1 if anything failed, 2 for bad usage, 130 if interrupted."""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"napari-tv: {message} (see {self.prog} --help)\n")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def numbers(text: str) -> tuple[float, ...]:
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


def model_options() -> dict[str, dict[str, Parameter]]:
    """For each option, the models that have it."""
    options: dict[str, dict[str, Parameter]] = {}
    for title, model in MODELS.items():
        for name, described in model.parameters().items():
            options.setdefault(name, {})[title] = described
    return options


def _add_model_options(group: Any) -> None:
    for name, owners in model_options().items():
        described = next(iter(owners.values()))
        choices = list(dict.fromkeys(c for each in owners.values() for c in each.choices))
        details: dict[str, Any] = {"type": described.kind, "metavar": "NAME" if choices else "N"}
        text = described.help
        if 0 < len(choices) < _MOST_LISTED:
            text += f" One of {', '.join(choices)}."
        if described.optional:
            text += " Or one for each channel: 3,5."
            details["type"] = numbers
        if described.kind is Noise:
            text = "The level of white Gaussian noise, in place of the estimated noise model."
        if described.kind is bool:
            details = {"action": argparse.BooleanOptionalAction}
        group.add_argument(flag(name), help=f"{text} [{', '.join(owners)}]", **details)


def _add_psf_options(group: Any) -> None:
    add, source = group.add_argument, group.add_mutually_exclusive_group().add_argument
    source(
        "--psf",
        type=Path,
        metavar="FILE",
        help="an image of beads; they are averaged, and resampled to the input's voxel size",
    )
    source(
        "--optics",
        nargs="?",
        const="",
        choices=("", *KINDS),
        metavar="|".join(KINDS),
        help="compute the PSF from the input's metadata, and from the options below",
    )
    source(
        "--estimate-psf",
        nargs="?",
        const=0,
        type=int,
        metavar="SIZE",
        help="find a photograph's blur, which is shorter than SIZE pixels, and print it",
    )
    add(
        "--exact-psf",
        action="store_true",
        help="take the --psf file for a finished PSF, with its origin at n // 2",
    )
    for name, text in OPTICS.items():
        add(flag(name), type=numbers, metavar="N", help=text)


def restore_parser() -> argparse.ArgumentParser:
    parser = Parser(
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
        help=f"{FORMATS}; or a folder of them",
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
        "--series",
        type=_series,
        default=files.FIRST,
        metavar="N|all",
        help="which image of a file that holds several; by default the first, 0",
    )
    add("--stack", action="store_true", help="read a folder of numbered planes as one image")
    add("--axes", help="a letter for each axis, such as TZYX; by default from the file")
    add(
        "--spacing",
        type=numbers,
        metavar="Z,Y,X",
        help="the pixel sizes; by default from the file",
    )
    add(
        "--noise-region",
        type=_region,
        metavar="Y0:Y1,X0:X1",
        help="measure the noise in these pixels, which hold nothing else",
    )
    add("--boundary", choices=BOUNDARIES, help="what lies beyond the edges; by default open")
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
        help="the format of a folder's outputs; by default each input's",
    )
    add("--overwrite", action="store_true", help="replace outputs that exist, but never an input")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="run on this dask.distributed cluster, not on local threads",
    )
    add("-q", "--quiet", action="store_true", help="no progress bar")
    _add_psf_options(parser.add_argument_group("deblurring"))
    _add_model_options(parser.add_argument_group("options of the models"))
    return parser
