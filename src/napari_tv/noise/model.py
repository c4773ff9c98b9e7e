"""The noise model: a level, its growth with the signal, clipping, a spectrum and sensor faults."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import fft
from scipy.special import ndtr

from napari_tv.core import fitted
from napari_tv.core.arrays import SPACE, Array, figure
from napari_tv.noise import spectrum as spectra

_LEAST_VARIANCE = 0.01
"""Chosen, as a share of sigma²: the floor where the line would reach zero."""
_LEAST_KEPT_BY_CLIPPING = 0.3
"""Chosen: near zero, counts of photons are skewed, not cut, and keep some of their variance."""
_LEAST_POWER = 1e-3
_MOST_LAGS = 10_000
_ROUNDING = 2e-3
"""Derived: correlations are stored to three decimals."""
_NOTABLE_CORRELATION = 0.01


def _number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"The noise's {name} must be a number, not {value!r}.")
    if not (math.isfinite(value) and least <= float(value) <= most):
        raise ValueError(
            f"The noise's {name} must be finite, from {least} to {most}, not {value!r}."
        )
    return float(value)


def _table(name: str, value: Any, shape: tuple[int, ...], words: str) -> Any:
    """Nested tuples of finite numbers, any number of them along the first axis."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape != (0,) and (array.shape[1:] != shape or not np.isfinite(array).all()):
        raise ValueError(f"The noise's {name} must hold {words}, not {value!r:.60}.")
    return nested(array)


def nested(array: Array) -> Any:
    return tuple(map(nested, array)) if array.ndim > 1 else tuple(array.tolist())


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
    power
        The whole spectrum over y and x, as a table for each colour band: see ``noise.spectrum``.
        ``colour`` and the correlation along y and x sum it up. If they are set to anything else,
        they hold and the tables are dropped.
    curve
        Pairs of an intensity and a factor on the variance there, for a camera's tone curve.
    rows, columns
        The standard deviation of offsets that a whole row or column shares, on top of ``sigma``.
    hot
        The share of the pixels that look hot or dead.
    doubt
        Why the estimate may be wrong, if there is a reason.
    fixed
        The standard deviation of the part of ``sigma`` that is the same in every frame of a movie.
    uncertainty
        The relative standard error of ``sigma``. Where it is large, the estimate has been set lower
        than its most likely value, so that structure is not taken for noise.
    samples
        A noise for each colour sample, if the samples are separate channels that were merged into
        one picture. ``Adaptive`` then restores each on its own.
    """

    sigma: float
    gain: float = 0.0
    mean: float = 0.0
    correlation: tuple[tuple[float, ...], ...] = ()
    colour: float = 0.0
    low: float | None = None
    high: float | None = None
    power: tuple[tuple[tuple[float, ...], ...], ...] = ()
    curve: tuple[tuple[float, float], ...] = ()
    rows: float = 0.0
    columns: float = 0.0
    hot: float = 0.0
    doubt: str = ""
    fixed: float = 0.0
    uncertainty: float = 0.0
    samples: tuple["Noise", ...] = ()

    def __post_init__(self) -> None:
        limits = {
            "sigma": (0,),
            "gain": (0,),
            "mean": (),
            "colour": (-0.5, 1),
            "low": (),
            "high": (),
            "rows": (0,),
            "columns": (0,),
            "hot": (0, 1),
            "fixed": (0,),
            "uncertainty": (0,),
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
        if any(len(lags) > _MOST_LAGS for lags in axes):
            raise ValueError(f"The noise's correlation may have at most {_MOST_LAGS} lags an axis.")
        object.__setattr__(self, "correlation", axes)
        if not isinstance(self.doubt, str):
            raise TypeError(f"The noise's doubt must be a string, not {self.doubt!r}.")
        if not isinstance(self.samples, tuple | list) or not all(
            isinstance(own, Noise) and not own.samples for own in self.samples
        ):
            raise TypeError(f"The noise's samples must each be a Noise, not {self.samples!r:.60}.")
        object.__setattr__(self, "samples", tuple(self.samples))
        self._check_curve()
        self._check_power()

    def _check_curve(self) -> None:
        curve = _table("curve", self.curve, (2,), "pairs of an intensity and a factor")
        if not all(factor > 0 for _, factor in curve):
            raise ValueError(f"The factors of the noise's curve must be above 0: {curve!r:.60}.")
        object.__setattr__(self, "curve", tuple(sorted(curve)))

    def _check_power(self) -> None:
        side = len(spectra.KNOTS)
        power = _table("power", self.power, (side, side), f"tables of {side} by {side} numbers")
        if power and np.min(power) <= 0:
            raise ValueError("The noise's power must be above 0 at every frequency.")
        if power and not self._sums_up(np.array(power)):
            power = ()
        object.__setattr__(self, "power", power)

    def _sums_up(self, tables: Array) -> bool:
        """Whether ``correlation`` and ``colour`` are those of these tables."""
        differences = [spectra.colour(tables) - self.colour]
        for lags, own in zip(spectra.correlation(tables), self.lags()[1:], strict=True):
            differences += np.polynomial.polynomial.polysub([1, *lags], own).tolist()
        return bool(np.abs(differences).max() <= _ROUNDING)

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
        if abs(self.neighbours) >= _NOTABLE_CORRELATION:
            words.append(f"correlated ({self.neighbours:.2f})")
        for name, level in (("rows", self.rows), ("columns", self.columns)):
            if level:
                words.append(f"striped {name} ({figure(level, 2)})")
        if self.fixed:
            words.append(f"with a fixed pattern ({figure(self.fixed, 2)})")
        if limits := [f"{limit:g}" for limit in (self.low, self.high) if limit is not None]:
            words.append(f"clipped at {' and '.join(limits)}")
        return ", ".join(words)

    def remarks(self, removes_hot_pixels: bool = False) -> list[str]:
        """What the user should know before trusting a result that rests on this noise."""
        remarks = []
        if self.doubt and not self.sigma:
            remarks.append(f"No noise was measured: {self.doubt}. So nothing was removed as noise.")
        elif self.doubt:
            remarks.append(
                f"The noise estimate is doubtful: {self.doubt}. It was set low, so some noise may "
                "be left. To remove more, mark an empty region or set the noise level."
            )
        if self.hot and not removes_hot_pixels:
            remarks.append(
                f"{figure(100 * self.hot, 2)}% of the pixels look hot or dead. To remove them, "
                "turn on Adaptive's hot_pixels (--hot-pixels)."
            )
        return remarks

    def variance(self, signal: Array) -> Array:
        """The variance, after clipping, of pixels whose expected value is ``signal``."""
        variance = np.maximum(
            self.sigma**2 + self.gain * (signal - self.mean), _LEAST_VARIANCE * self.sigma**2
        )
        if self.curve:
            variance *= np.interp(signal, *np.transpose(self.curve))
        for limit in (self.low, self.high):
            if limit is not None and self.sigma:
                distance = np.abs(signal - limit) / np.sqrt(variance)
                kept = np.interp(distance, *_clipped_normal())
                variance *= np.maximum(kept, _LEAST_KEPT_BY_CLIPPING)
        return variance

    def variance_with_tail(self, signal: Array, share: Array | float = 1.0) -> Array:
        """The variance of the Gaussian noise that is as hard to remove: a few photons' noise has a
        long tail. A mean of frames has a ``share`` of one frame's variance."""
        variance = self.variance(signal) * share
        skewness = np.minimum(
            self.gain * share / np.sqrt(np.maximum(variance, np.finfo(variance.dtype).tiny)), 1
        )
        return variance * (1 + fitted.PHOTON_TAILS * skewness)

    def lags(self) -> Sequence[Array]:
        """The autocorrelation along z, y and x, from lag 0 on."""
        axes = ((), (), (), *self.correlation)[-3:]
        return [np.array([1.0, *lags]) for lags in axes]

    def spectrum(self, axis: int, frequencies: Array) -> Array:
        """The power along one of the three axes at these radians per pixel; its mean is 1."""
        lags = self.lags()[axis]
        waves = np.cos(frequencies[..., None] * np.arange(len(lags)))
        return np.maximum(2 * waves @ lags - 1, _LEAST_POWER)

    @property
    def is_white(self) -> bool:
        """Whether neighbouring pixels are independent."""
        return not (any(self.correlation) or self.power)

    def density(self, samples: int, along_y: Array, along_x: Array) -> Array:
        """The power ``(bands, y, x)`` at these radians per pixel. Its mean over all is 1."""
        tables = np.array(self.power)
        if tables.size:
            plane = spectra.evaluate(tables, along_y, along_x) / spectra.variances(tables).mean()
            if len(plane) == samples:
                return plane
            plane = plane.mean(axis=0)
        else:
            plane = np.outer(self.spectrum(1, along_y), self.spectrum(2, along_x))
        bands = np.full(samples, 1 - self.colour)
        bands[0] = 1 + (samples - 1) * self.colour
        return np.multiply.outer(np.maximum(bands, _LEAST_POWER), plane)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Gaussian noise ``(S, Z, Y, X)`` of variance 1 with this spectrum."""
        field = rng.standard_normal(shape)
        if self.is_white and not self.colour:
            return field
        z, y, x = (2 * np.pi * fft.fftfreq(n) for n in shape[1:])
        power = self.density(shape[0], y, x)[:, None] * self.spectrum(0, z)[:, None, None]
        bands = fft.ifftn(fft.fftn(field, axes=SPACE) * np.sqrt(power / power.mean()), axes=SPACE)
        return np.tensordot(spectra.cosine(shape[0]).T, bands.real, 1)

    def scaled(self, factor: float) -> "Noise":
        """The same noise, with ``factor`` times the standard deviation."""
        return replace(
            self,
            sigma=self.sigma * factor,
            gain=self.gain * factor**2,
            rows=self.rows * factor,
            columns=self.columns * factor,
            fixed=self.fixed * factor,
            samples=tuple(own.scaled(factor) for own in self.samples),
        )

    def in_sigmas(self) -> "Noise":
        """The same noise, on an image less ``mean`` and over ``sigma``."""
        return self.in_units(-self.mean / self.sigma, 1 / self.sigma)

    def in_units(self, origin: float, unit: float) -> "Noise":
        """The same noise, once each intensity x has become origin + unit · x."""

        def moved(value: float | None) -> float | None:
            return None if value is None else origin + unit * value

        return replace(
            self,
            sigma=self.sigma * unit,
            gain=self.gain * unit,
            mean=origin + unit * self.mean,
            low=moved(self.low),
            high=moved(self.high),
            curve=tuple((origin + unit * at, factor) for at, factor in self.curve),
            rows=self.rows * unit,
            columns=self.columns * unit,
            fixed=self.fixed * unit,
            samples=tuple(own.in_units(origin, unit) for own in self.samples),
        )
