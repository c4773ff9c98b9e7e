"""Denoise and deblur images by total variation.

Start with ``restore``. The models, such as ``Adaptive`` and ``ROF``, choose its method. ``psf``
makes point-spread functions, and ``metrics`` scores a result. Importing this package loads neither
Qt nor napari.
"""

from importlib import import_module as _import
from typing import TYPE_CHECKING, Any

from napari_tv import metrics, psf
from napari_tv.models import (
    ROF,
    TGV,
    Adaptive,
    HalfQuadratic,
    PacketThreshold,
    PacketTV,
    RelaxedTV,
    RichardsonLucy,
    SecondOrderTV,
)
from napari_tv.noise.model import Noise
from napari_tv.pipeline.api import estimate_noise, iterate, restore
from napari_tv.pipeline.degrade import degrade
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.residual_check import check_residual
from napari_tv.pipeline.result import History, Result
from napari_tv.psf.microscope import Optics

if TYPE_CHECKING:
    from napari_tv.io.files import read_image
    from napari_tv.io.jobs import restore_file
    from napari_tv.io.recipe_files import load_recipe, save_recipe
    from napari_tv.tiles.lazy import restore_lazy
    from napari_tv.viewer.apply import apply

__all__ = [
    "ROF",
    "TGV",
    "Adaptive",
    "HalfQuadratic",
    "History",
    "Noise",
    "Optics",
    "PacketTV",
    "PacketThreshold",
    "Recipe",
    "RelaxedTV",
    "Result",
    "RichardsonLucy",
    "SecondOrderTV",
    "apply",
    "check_residual",
    "degrade",
    "estimate_noise",
    "iterate",
    "load_recipe",
    "metrics",
    "psf",
    "read_image",
    "restore",
    "restore_file",
    "restore_lazy",
    "save_recipe",
]

# These need dask, zarr or napari, which are slow to import.
_ON_DEMAND = {
    "apply": "viewer.apply",
    "load_recipe": "io.recipe_files",
    "read_image": "io.files",
    "restore_file": "io.jobs",
    "restore_lazy": "tiles.lazy",
    "save_recipe": "io.recipe_files",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _import("importlib.metadata").version("napari-tv")
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'napari_tv' has no attribute {name!r}")
    return getattr(_import(f"napari_tv.{_ON_DEMAND[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
