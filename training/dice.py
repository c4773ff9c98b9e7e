"""Random choices and random fields, from one seeded generator."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from scipy import fft

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape

T = TypeVar("T")


def blur(image: Array, sigma: float | tuple[float, float]) -> Array:
    """A Gaussian blur along the last two axes, in float32."""
    return filters.gaussian(image, sigma if isinstance(sigma, tuple) else (sigma, sigma))


def standardised(field: Array) -> Array:
    return ((field - field.mean()) / (field.std() + 1e-12)).astype(np.float32)


class Dice(np.random.Generator):
    def __init__(self, *seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def chance(self, probability: float) -> bool:
        return bool(self.random() < probability)

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def pick(self, weights: Mapping[T, float]) -> T:
        shares = np.array(list(weights.values()), float)
        return list(weights)[self.choice(len(shares), p=shares / shares.sum())]

    def white(self, shape: Shape) -> Array:
        return self.standard_normal(shape, np.float32)

    def shaped(self, shape: Shape, amplitude: Callable[[Array, Array], Array]) -> Array:
        """A Gaussian field of variance 1, whose amplitude is a function of cycles a pixel."""
        gains = amplitude(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
        return standardised(fft.irfft2(fft.rfft2(self.white(shape)) * gains.astype("f4"), shape))

    def clouds(self, shape: Shape, slope: float) -> Array:
        """A field whose amplitude falls as the frequency to the power ``slope``."""
        return self.shaped(shape, lambda y, x: (np.hypot(y, x) + 1 / max(shape)) ** -slope)

    def grain(self, shape: Shape, width: float, stretch: float = 1.0) -> Array:
        """White noise under a Gaussian of this width, stretched in a random direction."""
        angle = self.uniform(0, np.pi)

        def amplitude(y: Array, x: Array) -> Array:
            along = y * np.sin(angle) + x * np.cos(angle)
            squared = y * y + x * x + (stretch**2 - 1) * along**2
            return np.exp(-2 * (np.pi * width) ** 2 * squared)

        return self.shaped(shape, amplitude)
