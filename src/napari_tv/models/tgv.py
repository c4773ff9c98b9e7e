"""Total generalised variation."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from napari_tv.core.differences import generalised
from napari_tv.models.measurable import Measurable, NoiseField, debias_parameter, noise_parameter
from napari_tv.models.methods.primal_dual import Schedule
from napari_tv.models.methods.terms import Penalty
from napari_tv.models.parameters import parameter
from napari_tv.models.penalised import Penalised

# Tuned for the fewest iterations. They balance the steps of u and w: see ``generalised``.
_FIELD_UNIT = 0.5
_SECOND_ORDER_GAIN = 2.2


@dataclass(frozen=True)
class TGV(Measurable, Penalised):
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
    noise: NoiseField = noise_parameter()
    debias: bool = debias_parameter()

    title = "TGV: edges without staircases"
    near = 20
    schedules: ClassVar = {
        "gaussian": Schedule(start=2.3, slope=0.25, power=1.05),
        "poisson": Schedule(start=1.0, slope=0.3, power=1.0),
        "l1": Schedule(start=0.5, slope=0.15, power=1.0),
    }

    def penalty(self, weight: float) -> Penalty:
        return Penalty(
            partial(generalised, ratio=self.ratio, unit=_FIELD_UNIT, gain=_SECOND_ORDER_GAIN),
            weight,
        )

    def coarsened(self, factor: float) -> "TGV":
        return self.rescaled({"weight": 1 / factor, "ratio": 1 / factor})

    def copies(self, axes: int, blurred: bool) -> float:
        return 20 + 10 * axes**2 if blurred else 8 + axes * (axes + 7) / 2
