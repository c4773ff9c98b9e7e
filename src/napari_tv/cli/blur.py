"""The PSF that the options ask for, for each input."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from napari_tv.cli.options import OPTICS, flag
from napari_tv.core.arrays import Array
from napari_tv.io import files, psfs
from napari_tv.io.image import StoredImage
from napari_tv.pipeline.axes import Layout
from napari_tv.psf.choice import Psf

Progress = Callable[[float], None]
_SHADES = " .:+*#"


def _drawn(psf: Array) -> str:
    """The PSF as text, cropped to its visible part. A pixel is two characters wide."""
    levels = np.round((len(_SHADES) - 1) * np.sqrt(psf / psf.max())).astype(int)
    box = tuple(slice(along.min(), along.max() + 1) for along in np.nonzero(levels))
    return "\n".join("".join(2 * _SHADES[level] for level in row).rstrip() for row in levels[box])


def _estimated(size: int | None, image: StoredImage, progress: Progress) -> Psf:
    psf = psfs.estimated(image.data, Layout(image.axes, tuple(image.data.shape)), size, progress)
    tqdm.write(f"The estimated blur:\n{_drawn(psf)}")
    return psf


def _optics(typed: dict[str, Any], image: StoredImage, _: Progress) -> Psf:
    image.check_calibrated()
    optics = psfs.optics_of(image, typed)
    for remark in psfs.optics_remarks(image.channels, image.microscope, typed):
        warnings.warn(remark, stacklevel=1)
    return optics


def chooser(args: argparse.Namespace) -> Callable[[StoredImage, Progress], Psf] | None:
    """The function that makes each image's PSF, or None if no option replaces the recipe's."""
    typed = {
        name: values if len(values) > 1 else values[0]
        for name in OPTICS
        if (values := getattr(args, name))
    }
    if args.optics is not None:
        if "focus_depth" in typed:  # --depth belongs to the packet models.
            typed["depth"] = typed.pop("focus_depth")
        return partial(_optics, typed | {"kind": args.optics} if args.optics else typed)
    if typed:
        raise ValueError(f"{flag(next(iter(typed)))} needs --optics.")
    if args.estimate_psf is not None:
        return partial(_estimated, args.estimate_psf or None)
    if args.psf:
        beads = psfs.BeadFile(files.read_image(args.psf), args.exact_psf)
        return lambda image, _: beads.fitted_to(image)
    return None
