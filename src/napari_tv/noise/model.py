"""The noise model, which every estimate returns and every denoiser reads.

A pixel with the expected value x has the variance

    v(x) = max(sigma² + gain · (x − mean), floor) · curve(x) · clipping(x).

The first factor is the Poisson–Gaussian model of Foi et al. (2008), which ``Noise`` cites. The
second allows for a camera's tone curve, and the third for the variance that clipping takes away.

How the noise is correlated is described apart from its variance, by a power spectrum of mean 1.
That is the product of one spectrum for each axis and one for colour, unless ``Noise.power`` holds
tables for y, x and colour together. Stripes, hot pixels and a fixed pattern each have a field.
"""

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

MARKED_REGION = "the marked region"
"""A ``doubt`` about a region that the user called empty begins with these words."""
_VARIANCE_FLOOR = 0.01
"""Chosen, as a fraction of sigma². The line would otherwise reach zero in dark regions."""
_LEAST_CLIPPING_FACTOR = 0.3
"""Chosen: photon counts near zero are skewed rather than cut off, so they keep at least this
fraction of their variance."""
_POWER_FLOOR = 1e-3
"""Chosen, as a fraction of the mean power. A truncated correlation can give a negative spectrum."""
_MOST_LAGS = 10_000
"""Chosen: it bounds the work that a damaged recipe can cause."""
_CORRELATION_TOLERANCE = 2e-3
"""Chosen: a few times the rounding error of correlations, which are stored to three decimals."""
_REPORTED_CORRELATION = 0.01
"""Derived: ``in_words`` shows two decimals, so it leaves out a weaker correlation."""


def _number(name: str, value: Any, least: float, most: float) -> float:
    """Check that the field ``name`` is a finite number in this range, and return it as a float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"The noise's {name} must be a number, not {value!r}.")
    if not (math.isfinite(value) and least <= float(value) <= most):
        raise ValueError(
            f"The noise's {name} must be finite, from {least} to {most}, not {value!r}."
        )
    return float(value)


def _table(name: str, value: Any, shape: tuple[int, ...], description: str) -> Any:
    """Check that the field ``name`` lists finite arrays of this shape, and return it as tuples."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape != (0,) and (array.shape[1:] != shape or not np.isfinite(array).all()):
        raise ValueError(f"The noise's {name} must hold {description}, not {value!r:.60}.")
    return nested(array)


def nested(array: Array) -> Any:
    """The array as nested tuples, which a frozen dataclass can hash and compare."""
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

    ``estimate_noise`` measures it in an image. If you know the noise, build one and give it to a
    model. All values are in the image's own units.

    Attributes
    ----------
    sigma : float
        The standard deviation at the intensity ``mean``, before any clipping. If ``mean`` is the
        image's mean, this is the root-mean-square noise level over the image.
    gain : float
        The growth of the variance with the intensity, which is the intensity that one photon adds.
        It is 0 for Gaussian noise.
    mean : float
        The intensity at which ``sigma`` holds.
    correlation : tuple of tuple of float
        For each spatial axis, the correlation between pixels that are 1, 2, … apart. The entries
        belong to the last axes, and an empty one means no correlation.
    colour : float
        The correlation between the colour samples of a pixel.
    low, high : float or None
        The values at which the image is clipped, if it is.
    power : tuple
        The power spectrum over y and x, as the estimate tabulates it for each colour band.
        ``colour`` and the correlation along y and x summarise these tables. If they are set to
        anything else, they apply and the tables are dropped.
    curve : tuple of (float, float)
        Pairs of an intensity and a factor on the variance there, for a camera's tone curve.
    rows, columns : float
        The standard deviation of offsets that are the same along a whole row, or a whole column.
        These stripes come on top of ``sigma``.
    hot : float
        The fraction of the pixels that look hot or dead.
    doubt : str
        Why the estimate may be wrong. It is empty if there is no such reason.
    fixed : float
        The standard deviation of the part of ``sigma`` that is the same in every frame of a movie.
    uncertainty : float
        The relative standard error of ``sigma``. Where it is large, the estimate has been set lower
        than its most likely value, so that structure is not taken for noise.
    samples : tuple of Noise
        A noise for each colour sample, if the samples are separate channels that were merged into
        one picture. ``Adaptive`` then restores each on its own.

    See Also
    --------
    estimate_noise : Measure the noise of an image.

    References
    ----------
    A. Foi, M. Trimeche, V. Katkovnik and K. Egiazarian, "Practical Poissonian-Gaussian noise
    modeling and fitting for single-image raw-data", IEEE Transactions on Image Processing 17
    (2008).

    Examples
    --------
    A camera has an offset of 100, a read noise of 3, and 2 units for each photon.

    >>> import numpy as np
    >>> import napari_tv as tv
    >>> noise = tv.Noise(sigma=3, gain=2, mean=100)
    >>> noise.variance(np.array([100.0, 108.0]))
    array([ 9., 25.])
    >>> model = tv.Adaptive(noise=noise)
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
        """Check the fields, and convert them to floats and tuples."""
        self._check_numbers()
        self._check_correlation()
        if not isinstance(self.doubt, str):
            raise TypeError(f"The noise's doubt must be a string, not {self.doubt!r}.")
        if not isinstance(self.samples, tuple | list) or not all(
            isinstance(noise, Noise) and not noise.samples for noise in self.samples
        ):
            raise TypeError(f"The noise's samples must each be a Noise, not {self.samples!r:.60}.")
        object.__setattr__(self, "samples", tuple(self.samples))
        self._check_curve()
        self._check_power()

    def _check_numbers(self) -> None:
        ranges = {
            "sigma": (0, math.inf),
            "gain": (0, math.inf),
            "mean": (-math.inf, math.inf),
            "colour": (-0.5, 1),  # Three samples cannot all be more anticorrelated than −1/2.
            "low": (-math.inf, math.inf),
            "high": (-math.inf, math.inf),
            "rows": (0, math.inf),
            "columns": (0, math.inf),
            "hot": (0, 1),
            "fixed": (0, math.inf),
            "uncertainty": (0, math.inf),
        }
        for name, (least, most) in ranges.items():
            if getattr(self, name) is not None or name not in ("low", "high"):
                object.__setattr__(self, name, _number(name, getattr(self, name), least, most))

    def _check_correlation(self) -> None:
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
        if power and not self._agrees_with(np.array(power)):
            power = ()
        object.__setattr__(self, "power", power)

    def _agrees_with(self, tables: Array) -> bool:
        """Whether ``correlation`` and ``colour`` are those of these tables."""
        differences = [spectra.colour(tables) - self.colour]
        for from_tables, stated in zip(spectra.correlation(tables), self.lags()[1:], strict=True):
            # polysub pads the shorter of the two sequences with zeros.
            differences += np.polynomial.polynomial.polysub([1, *from_tables], stated).tolist()
        return bool(np.abs(differences).max() <= _CORRELATION_TOLERANCE)

    @property
    def offset(self) -> float | None:
        """The intensity at which the variance would be zero, or None if there is no gain.

        It is the camera's offset less read noise² / gain.
        """
        return self.mean - self.sigma**2 / self.gain if self.gain else None

    @property
    def neighbours(self) -> float:
        """The mean correlation with the next pixel, along the last two axes."""
        return float(np.mean([(*lags, 0)[0] for lags in self.correlation[-2:]] or 0))

    def in_words(self) -> str:
        """The noise level and what else is notable, as a phrase for the user."""
        words = [figure(self.sigma)]
        if self.gain:
            words.append(f"grows with the signal (gain {figure(self.gain, 2)})")
        if abs(self.neighbours) >= _REPORTED_CORRELATION:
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
        elif self.doubt.startswith(MARKED_REGION):
            remarks.append(
                f"The noise estimate is doubtful: {self.doubt}. Structure may be removed as noise. "
                "Mark a larger region that holds nothing but noise."
            )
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
            self.sigma**2 + self.gain * (signal - self.mean), _VARIANCE_FLOOR * self.sigma**2
        )
        if self.curve:
            variance *= np.interp(signal, *np.transpose(self.curve))
        for limit in (self.low, self.high):
            if limit is not None and self.sigma:
                distance = np.abs(signal - limit) / np.sqrt(variance)
                # ``signal`` is the mean after clipping, so the table is looked up by that mean.
                factor = np.interp(distance, *_clipped_normal())
                variance *= np.maximum(factor, _LEAST_CLIPPING_FACTOR)
        return variance

    def variance_with_tail(self, signal: Array, share: Array | float = 1.0) -> Array:
        """The variance of the Gaussian noise that is as hard to remove as this noise.

        The noise of a few photons has a long tail, so its variance is raised in proportion to its
        skewness. For a mean of frames, ``share`` is its variance over that of one frame.
        """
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
        """The power along z, y or x (``axis`` 0, 1 or 2), at frequencies in radians per pixel.

        It is the Fourier transform of the autocorrelation, so its mean is 1.
        """
        lags = self.lags()[axis]
        cosines = np.cos(frequencies[..., None] * np.arange(len(lags)))
        return np.maximum(2 * cosines @ lags - 1, _POWER_FLOOR)

    @property
    def is_white(self) -> bool:
        """Whether neighbouring pixels are independent."""
        return not (any(self.correlation) or self.power)

    def density(self, samples: int, along_y: Array, along_x: Array) -> Array:
        """The power spectrum ``(bands, y, x)`` of an image with this many colour samples.

        The frequencies are in radians per pixel. The mean over all bands and frequencies is 1.
        """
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
        return np.multiply.outer(np.maximum(bands, _POWER_FLOOR), plane)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw Gaussian noise ``(S, Z, Y, X)`` that has this spectrum and the variance 1."""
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
            samples=tuple(noise.scaled(factor) for noise in self.samples),
        )

    def in_sigmas(self) -> "Noise":
        """The same noise, once each intensity x has become (x − mean) / sigma."""
        return self.in_units(-self.mean / self.sigma, 1 / self.sigma)

    def in_units(self, origin: float, unit: float) -> "Noise":
        """The same noise, once each intensity x has become origin + unit · x."""

        def converted(value: float | None) -> float | None:
            return None if value is None else origin + unit * value

        return replace(
            self,
            sigma=self.sigma * unit,
            gain=self.gain * unit,
            mean=origin + unit * self.mean,
            low=converted(self.low),
            high=converted(self.high),
            curve=tuple((origin + unit * at, factor) for at, factor in self.curve),
            rows=self.rows * unit,
            columns=self.columns * unit,
            fixed=self.fixed * unit,
            samples=tuple(noise.in_units(origin, unit) for noise in self.samples),
        )
