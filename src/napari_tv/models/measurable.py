"""The fields of a model whose result can be refitted to the data, for measuring intensities."""

from typing import Any

from napari_tv.models.base import Model
from napari_tv.models.parameters import parameter
from napari_tv.noise.model import Noise

NoiseField = Noise | tuple[Noise, ...] | None
"""A noise model; one for each channel along ``C``; or None, to estimate it from the image."""


def noise_parameter() -> Any:
    return parameter(
        None,
        "The noise model. It is estimated from the image unless you set it.",
        kind=Noise,
        kw_only=True,
    )


def debias_parameter() -> Any:
    return parameter(
        False,
        "Keep intensities for measuring: restore the full height of the spots, filaments and "
        "regions that the result holds. It leaves a little more noise on them.",
        kw_only=True,
    )


class Measurable(Model):
    """A model with ``debias``, and with the ``noise`` that decides what its result holds.

    Each such model declares the two fields itself, so that they follow its main parameter.
    """

    noise: NoiseField
    debias: bool

    def unset(self) -> list[str]:
        return [name for name in super().unset() if name != "noise" or self.debias]

    def meets_constraint(self) -> bool:
        """Whether the model ends by putting back what is significant: see
        ``significance.constraint``."""
        return False

    def ignores_outliers(self) -> bool:
        """Whether hot and dead pixels are meant to be removed, and so are no lost structure."""
        return getattr(self, "data_term", None) == "l1"
