"""Total generalised variation."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from napari_tv.core.differences import generalised
from napari_tv.models.base import parameter
from napari_tv.models.methods.primal_dual import Schedule
from napari_tv.models.methods.terms import Penalty
from napari_tv.models.penalised import Penalised


@dataclass(frozen=True)
class TGV(Penalised):
    """Minimise ½‖Ku − f‖² + weight · (Σ|∇u − w| + ratio · Σ|𝓔w|) over u and w.

    𝓔 is the symmetrised gradient (Bredies, Kunisch and Pock 2010). Edges stay sharp, and slopes
    do not turn into staircases.
    """

    ratio: float = parameter(
        2.0,
        "The cost of a bend against that of a step. Large values approach ROF.",
        positive=True,
        rare=True,
    )

    title = "TGV: edges without staircases"
    near = 20
    schedules: ClassVar = {
        "gaussian": Schedule(2.3, 0.25, 1.05),
        "poisson": Schedule(1.0, 0.3, 1.0),
        "l1": Schedule(0.5, 0.15, 1.0),
    }

    def penalty(self, weight: float) -> Penalty:
        return Penalty(partial(generalised, ratio=self.ratio, unit=0.5, gain=2.2), weight)

    def coarsened(self, factor: float) -> "TGV":
        return self.rescaled({"weight": 1 / factor, "ratio": 1 / factor})

    def copies(self, axes: int, blurred: bool) -> float:
        return 20 + 10 * axes**2 if blurred else 8 + axes * (axes + 7) / 2
