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
    """Total generalised variation: edges stay sharp, and slopes do not turn into staircases.

    The result u and a vector field w minimise
    ``½‖Ku − f‖² + weight · (Σ|∇u − w| + ratio · Σ|𝓔w|)``, for the image f, the blur K and the
    symmetrised gradient 𝓔.

    Parameters
    ----------
    weight : float or tuple of float, optional
        How much to smooth, in the image's intensity units. Larger smooths more. A tuple holds a
        value for each channel. By default it is chosen from the image.
    ratio : float, default 2
        The cost of a bend against that of a step. Large values approach ROF.
    nonnegative : bool, default False
        Allow no negative values in the result, as suits fluorescence.
    data_term : {"gaussian", "poisson", "l1"}, default "gaussian"
        The kind of noise: "poisson" for photon counts, "l1" for hot pixels and impulses. With
        either, the weight is a pure number.
    background : float, default 0
        With the "poisson" data term: counts that every pixel gets besides the scene's.
    noise : Noise or tuple of Noise, optional
        The noise model. It is estimated from the image unless you set it.
    debias : bool, default False
        Keep intensities for measuring: restore the full height of the spots, filaments and regions
        that the result holds. It leaves a little more noise on them.

    References
    ----------
    * K. Bredies, K. Kunisch and T. Pock (2010). Total generalized variation. SIAM Journal on
      Imaging Sciences 3.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> clean = np.tile(np.linspace(0, 100, 32), (32, 1)) % 60
    >>> noisy = tv.degrade(clean, sigma=10)
    >>> result = tv.restore(noisy, tv.TGV(weight=10))
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 3
    True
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
