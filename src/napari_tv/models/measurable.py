"""The fields of a model whose result can be refitted to the data, for measuring intensities."""

from dataclasses import dataclass

from napari_tv.models.base import Model
from napari_tv.models.parameters import parameter
from napari_tv.noise.model import Noise


@dataclass(frozen=True)
class Measurable(Model):
    """A model with ``debias``, and with the ``noise`` that decides what its result holds."""

    noise: Noise | tuple[Noise, ...] | None = parameter(
        None,
        "The noise model. It is estimated from the image unless you set it.",
        kind=Noise,
        kw_only=True,
    )
    debias: bool = parameter(
        False,
        "Keep intensities for measuring: restore the full height of the spots, filaments and "
        "regions that the result holds. It leaves a little more noise on them.",
        kw_only=True,
    )

    def unset(self) -> list[str]:
        return [name for name in super().unset() if name != "noise" or self.debias]

    def ignores_outliers(self) -> bool:
        """Whether hot and dead pixels are meant to be removed, and so are no lost structure."""
        return getattr(self, "data_term", None) == "l1"
