"""Any other format, through the bioio plugin that the user has installed for it."""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from napari_tv.io.catalogue import Catalogue, Refusal
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel
from napari_tv.io.units import MICROMETRE, SECOND, Size

_GENERAL = "bioio-bioformats"
_PACKAGES = {
    **dict.fromkeys(
        (".oib", ".oif", ".oir", ".vsi", ".zvi", ".ics", ".dm3", ".dm4", ".dcm", ".nii", ".nrrd"),
        _GENERAL,
    ),
    **dict.fromkeys((".svs", ".ndpi", ".scn", ".qptiff", ".nd", ".sld", ".lei", ".pic"), _GENERAL),
    **dict.fromkeys((".avi", ".mov", ".mp4", ".jp2", ".ppm", ".exr", ".dng"), "bioio-imageio"),
    ".sldy": "bioio-sldy",
}
_SIDE_FILES = (".txt", ".xml", ".csv", ".log", ".json", ".html", ".htm", ".pdf", ".ps", ".zip")
"""Some plugins claim these, but in a folder of images they are nearly always notes."""


def advice(path: Path) -> str | None:
    """What to install, if the suffix is that of a known image format."""
    package = _PACKAGES.get(path.suffix.lower())
    return package and f"its format needs a plugin: pip install bioio {package}"


def is_claimed(path: Path) -> bool:
    """Whether an installed plugin reads files with this suffix."""
    if path.suffix.lower() in _SIDE_FILES:
        return False
    try:
        suffixes = import_module("bioio.plugins").get_plugins(use_cache=True)
    except ImportError:
        return False
    return path.name.lower().endswith(tuple(suffixes))


def _read(file: Any, scene: int) -> StoredImage:
    """bioio gives every image the axes TCZYX. Those of length 1 are dropped."""
    file.set_scene(scene)
    data, order = file.dask_data, file.dims.order
    kept = {a: n > 1 or a in "YX" for a, n in zip(order, data.shape, strict=True)}
    lengths = zip("ZYX", file.physical_pixel_sizes, strict=True)
    sizes = {a: Size(abs(step), MICROMETRE) for a, step in lengths if step}
    if interval := getattr(file, "time_interval", None):  # Older plugins give seconds.
        is_number = isinstance(interval, int | float)
        sizes["T"] = Size(interval if is_number else interval.total_seconds(), SECOND)
    names = [str(name) for name in file.channel_names or ()]
    return StoredImage(
        data[tuple(slice(None) if is_kept else 0 for is_kept in kept.values())],
        "".join(a if a in "TCZYXS" else "Q" for a in order if kept[a]),
        sizes,
        # bioio makes up names such as "Channel:0:1" where the file has none.
        channels=[Channel(name=None if name.startswith("Channel:") else name) for name in names],
    )


def catalogue(path: Path, known: Sequence[str]) -> Catalogue:
    """``known`` are the suffixes that need no plugin."""
    lacking = advice(path) or (
        f"its suffix is none of {', '.join(known)}. Other formats need a plugin, such as: "
        f"pip install bioio {_GENERAL}"
    )
    try:
        bioio = import_module("bioio")
    except ImportError:
        raise Refusal(lacking) from None
    try:
        file = bioio.BioImage(path)
    except Exception as error:
        if type(error).__name__ != "UnsupportedFileFormatError":
            raise
        reason = "no installed bioio plugin accepts it" if is_claimed(path) else lacking
        raise Refusal(reason) from error
    return Catalogue(names=[str(scene) for scene in file.scenes], read=partial(_read, file))
