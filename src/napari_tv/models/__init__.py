"""One module for each model: its dataclass, its energy and its solvers."""

from napari_tv.models.adaptive import Adaptive
from napari_tv.models.base import Model
from napari_tv.models.half_quadratic import HalfQuadratic
from napari_tv.models.packet_threshold import PacketThreshold
from napari_tv.models.packet_tv import PacketTV
from napari_tv.models.relaxed import RelaxedTV
from napari_tv.models.richardson_lucy import RichardsonLucy
from napari_tv.models.rof import ROF
from napari_tv.models.second_order import SecondOrderTV
from napari_tv.models.tgv import TGV

MODELS: dict[str, type[Model]] = {
    model.__name__: model
    for model in (
        Adaptive,
        ROF,
        TGV,
        SecondOrderTV,
        RelaxedTV,
        HalfQuadratic,
        PacketTV,
        PacketThreshold,
        RichardsonLucy,
    )
}


def by_name(name: str) -> type[Model]:
    """The model with this name, whatever its letter case, hyphens and underscores."""
    wanted = name.strip().lower().replace("-", "").replace("_", "")
    for known, model in MODELS.items():
        if known.lower() == wanted:
            return model
    raise ValueError(f"There is no model {name!r}. The models are {', '.join(MODELS)}.")
