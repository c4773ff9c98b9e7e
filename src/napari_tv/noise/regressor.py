"""The fitted regressor: from the features of an image to quantiles of its noise.

It is a perceptron with residual layers, h ← h + SiLU(hW + b), and a linear path from the input to
the output. ``training/train.py`` fits it to simulated recordings with the pinball loss (Koenker and
Bassett 1978), and writes ``regressor.npz``.
"""

from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from napari_tv.core.arrays import Array
from napari_tv.noise import spectrum
from napari_tv.noise.features import BIN_SHARES

QUANTILES = (0.16, 0.5, 0.84)
"""The median, and one standard deviation to either side of it."""
KNOTS = np.delete(spectrum.KNOTS, [1, 7, 9])
"""The frequencies at which the spectrum is predicted."""
LEAST_ENERGY = 3e-3
"""Chosen, as a fraction of a bin's reference. It is added to the noise's energy, so that no noise
at all has a logarithm."""
RESIDUAL_LAYERS = 3
LARGEST_INPUT = 6
"""Chosen, in standard deviations of the training set, so that no odd image goes far outside it."""

# The places of the outputs.
VARIANCE = slice(0, 1)
BY_BIN = slice(1, 1 + len(BIN_SHARES))
POWER = slice(BY_BIN.stop, BY_BIN.stop + len(KNOTS) ** 2)
SHARED = slice(POWER.stop, POWER.stop + 1)
FLAGS = slice(SHARED.stop, SHARED.stop + 3)
OUTPUTS = FLAGS.stop


class Quantiles(NamedTuple):
    low: Array
    median: Array
    high: Array

    @property
    def spread(self) -> Array:
        """The standard error, if the error is Gaussian."""
        return (self.high - self.low) / 2


class Prediction(NamedTuple):
    """Arrays with a row for each colour band. The noise's *energy* is the mean of
    ``features.block_energies`` on the noise alone. For white noise it is the variance.

    Attributes
    ----------
    by_bin
        The log of the noise's energy in each bin of brightness, over that bin's reference.
    variance, power
        The logs of the noise's variance, and of its power at ``KNOTS`` along y and x, over its
        energy.
    shared
        The fraction of the noise's variance that the companion has too.
    white, clipped, merge
        The probabilities that the noise's pixels are independent; that the lowest value is a limit
        at which the image was clipped; and that the colour samples are separate channels.
    """

    variance: Quantiles
    by_bin: Quantiles
    power: Quantiles
    shared: Quantiles
    white: Array
    clipped: Array
    merge: Array


@cache
def shipped_weights() -> dict[str, Array]:
    with resources.files(__package__).joinpath("regressor.npz").open("rb") as file:
        return {name: array.astype(np.float32) for name, array in np.load(file).items()}


def forward(weights: Mapping[str, Any], rows: Any, xp: Any = np) -> Any:
    """``(rows, quantiles, OUTPUTS)``. Training passes ``jax.numpy`` for ``xp``. For the flags, the
    median's place holds a logit."""

    def silu(x: Any) -> Any:
        return x * (1 + xp.tanh(x / 2)) / 2

    x = xp.clip((rows - weights["mean"]) / weights["deviation"], -LARGEST_INPUT, LARGEST_INPUT)
    hidden = silu(x @ weights["w0"] + weights["b0"])
    for k in range(1, RESIDUAL_LAYERS + 1):
        hidden = hidden + silu(hidden @ weights[f"w{k}"] + weights[f"b{k}"])
    below, median, above = xp.split(hidden @ weights["w_out"] + weights["b_out"], 3, axis=1)
    median = median + x @ weights["w_linear"]
    below, above = (xp.logaddexp(0, 2 * gap - 2) / 2 for gap in (below, above))
    return xp.stack([median - below, median, median + above], axis=1)


def predict(rows: Array, weights: Mapping[str, Array] | None = None) -> Prediction:
    out = forward(weights or shipped_weights(), rows).astype(np.float64).swapaxes(0, 1)
    white, clipped, merge = expit(out[1, :, FLAGS]).T
    return Prediction(
        variance=Quantiles(*out[..., VARIANCE]),
        by_bin=Quantiles(*out[..., BY_BIN]),
        power=Quantiles(*out[..., POWER]),
        shared=Quantiles(*out[..., SHARED]),
        white=white,
        clipped=clipped,
        merge=merge,
    )
