"""What Malgouyres's model and its baselines share: a threshold and a dictionary."""

import math
from dataclasses import dataclass

import numpy as np

from napari_tv.core import packets, wavelets
from napari_tv.core.arrays import Shape
from napari_tv.models.base import LEAST_REACH, Model
from napari_tv.models.parameters import Level, parameter
from napari_tv.models.statistics import ImageStatistics
from napari_tv.noise.spectrum import KNOTS

# Fitted to tiles' seams.
EFFECTIVE_TAPS = 12  # Those of a longer filter are too small to matter.


@dataclass(frozen=True)
class PacketModel(Model):
    threshold: Level = parameter(
        None,
        "The most that may be removed along any atom, in intensity units. Larger smooths more.",
        intensity=True,
    )
    wavelet: str = parameter(
        wavelets.CUBIC_SPLINE,
        "The paper's cubic spline, or an orthogonal PyWavelets name.",
        choices=wavelets.names(),
        rare=True,
    )
    depth: int = parameter(3, "The levels of the packet tree.", positive=True, most=8, rare=True)
    dictionary: str = parameter(
        "packets",
        "'packets' keeps texture, 'wavelet' is one basis, 'mirror' suits deblurring.",
        choices=packets.KINDS,
    )
    shifts: int = parameter(
        4, "How many translations of each basis to use.", positive=True, most=256, rare=True
    )

    def bases(self, shape: Shape, slack: float = 0.0) -> packets.Dictionary:
        return packets.Dictionary(shape, self.wavelet, self.depth, self.dictionary, slack)

    def refined(self) -> str | None:
        return None

    def period(self) -> int:
        return int(2**self.depth)

    def reach(self, contrast: float) -> float:
        taps = min(wavelets.wavelet(self.wavelet).dec_len, EFFECTIVE_TAPS)
        return LEAST_REACH + taps * self.period()

    def universal_threshold(self, statistics: ImageStatistics) -> float:
        """A threshold that no coefficient of the noise is likely to pass."""
        noise, atoms = (
            statistics.noise,
            statistics.size * statistics.samples * self.depth * self.shifts,
        )
        loudest = noise.density(statistics.samples, KNOTS, KNOTS).mean(axis=0).max()
        loudest *= noise.spectrum(0, KNOTS).max()
        variance = float(noise.variance(np.array([statistics.brightness, statistics.peak])).max())
        return math.sqrt(2 * math.log(2 * atoms) * loudest * variance)
