"""The noise model: a level, its growth with the signal, clipping, and correlation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from napari_tv.core.arrays import SPACE, Array, figure


def _number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"The noise's {name} must be a number, not {value!r}.")
    if not (math.isfinite(value) and least <= float(value) <= most):
        raise ValueError(
            f"The noise's {name} must be finite, from {least} to {most}, not {value!r}."
        )
    return float(value)


@cache
def _clipped_normal() -> tuple[Array, Array]:
    """The mean and the variance of max(m + N(0, 1), 0), as m goes from -4 to 4."""
    m = np.linspace(-4, 4, 81)
    density = np.exp(-m * m / 2) / math.sqrt(2 * math.pi)
    mean = m * ndtr(m) + density
    return mean, (m * m + 1) * ndtr(m) + m * density - mean * mean


@dataclass(frozen=True)
class Noise:
    """Poisson–Gaussian noise: at intensity x its variance is ``sigma² + gain · (x − mean)``.

    Attributes
    ----------
    sigma
        The standard deviation at the intensity ``mean``, before any clipping. With the image's
        mean there, it is the root-mean-square level over the image.
    gain
        The growth of the variance with the intensity: the units that one photon is worth.
    mean
        The intensity at which ``sigma`` holds.
    correlation
        For each spatial axis, the correlation with the neighbours 1, 2, … pixels away. Entries
        line up with the last axes; an empty one means none.
    colour
        The correlation between the colour samples of a pixel.
    low, high
        The values at which the image is clipped, if it is.
    """

    sigma: float
    gain: float = 0.0
    mean: float = 0.0
    correlation: tuple[tuple[float, ...], ...] = ()
    colour: float = 0.0
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        limits = {
            "sigma": (0,),
            "gain": (0,),
            "mean": (),
            "colour": (-0.5, 1),
            "low": (),
            "high": (),
        }
        for name, limit in limits.items():
            if getattr(self, name) is not None or name not in ("low", "high"):
                object.__setattr__(self, name, _number(name, getattr(self, name), *limit))
        try:
            axes = tuple(
                tuple(_number("correlation", r, -1, 1) for r in lags) for lags in self.correlation
            )
        except TypeError:
            raise TypeError(
                "The noise's correlation must hold a list of numbers for each axis, such as "
                f"((0.5, 0.1), (0.5, 0.1)), not {self.correlation!r}."
            ) from None
        object.__setattr__(self, "correlation", axes)

    @property
    def offset(self) -> float | None:
        """Where the variance would reach zero: the camera's offset less read noise² / gain."""
        return self.mean - self.sigma**2 / self.gain if self.gain else None

    @property
    def neighbours(self) -> float:
        """The mean correlation with the next pixel, along the last two axes."""
        return float(np.mean([(*lags, 0)[0] for lags in self.correlation[-2:]] or 0))

    def in_words(self) -> str:
        words = [figure(self.sigma)]
        if self.gain:
            words.append(f"grows with the signal (gain {figure(self.gain, 2)})")
        if abs(self.neighbours) >= 0.01:
            words.append(f"correlated ({self.neighbours:.2f})")
        if limits := [f"{limit:g}" for limit in (self.low, self.high) if limit is not None]:
            words.append(f"clipped at {' and '.join(limits)}")
        return ", ".join(words)

    def variance(self, signal: Array) -> Array:
        """The variance, after clipping, of pixels whose expected value is ``signal``."""
        variance = np.maximum(
            self.sigma**2 + self.gain * (signal - self.mean), 0.01 * self.sigma**2
        )
        for limit in (self.low, self.high):
            if limit is not None and self.sigma:
                distance = np.abs(signal - limit) / np.sqrt(variance)
                # Near zero, counts of photons are skewed, not cut: keep a share of the variance.
                kept = np.interp(distance, *_clipped_normal())
                variance *= np.maximum(kept, 0.3)
        return variance

    def lags(self) -> Sequence[Array]:
        """The autocorrelation along z, y and x, from lag 0 on."""
        axes = ((), (), (), *self.correlation)[-3:]
        return [np.array([1.0, *lags]) for lags in axes]

    def spectrum(self, axis: int, frequencies: Array) -> Array:
        """The power along one of the three axes at these radians per pixel; its mean is 1."""
        lags = self.lags()[axis]
        waves = np.cos(frequencies[..., None] * np.arange(len(lags)))
        return np.maximum(2 * waves @ lags - 1, 1e-3)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Gaussian noise ``(S, Z, Y, X)`` of variance 1 with this correlation."""
        field = rng.standard_normal(shape)
        if shape[0] > 1:
            common = field.mean(axis=0)
            field = math.sqrt(1 - self.colour) * (field - common)
            field += math.sqrt(max(1 + (shape[0] - 1) * self.colour, 0)) * common
        for axis in SPACE:
            if len(self.lags()[axis]) > 1 and shape[axis] > 1:
                root = np.sqrt(self.spectrum(axis, np.linspace(0, np.pi, 9)))
                taps = np.fft.fftshift(np.fft.irfft(root))
                field = ndimage.correlate1d(field, taps, axis, mode="wrap")
        return field

    def scaled(self, factor: float) -> "Noise":
        """The same noise, with ``factor`` times the standard deviation."""
        return replace(self, sigma=self.sigma * factor, gain=self.gain * factor**2)
