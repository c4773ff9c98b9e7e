"""What a restoration removed from one image, in units of the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_tv.core import filters, threads
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.significance import waves
from napari_tv.models.significance.dictionary import Dictionary, dictionary_for
from napari_tv.models.significance.scan import Band
from napari_tv.noise import spectrum, stripes
from napari_tv.noise.model import Noise

_LEAST_PHOTONS = 0.01
"""Chosen, for each pixel: a result cannot tell darkness from one photon in a hundred pixels, so the
variance is at least that of so much light."""
BRIGHTNESS_WINDOW, _SURROUND_WINDOW, _LEAST_OF_SURROUND = (3, 3), (9, 9), 0.25
"""Chosen. The mean over the first box stands for a pixel's brightness. A dip below a camera's
offset would seem to have no noise, so the variance is at least this fraction of that in the second
box."""


def in_sigmas(image: Array, noise: Noise) -> Array:
    """The image less the noise's mean, over its sigma, in float32."""
    return np.asarray((image - noise.mean) / noise.sigma, np.float32)


@dataclass(frozen=True)
class Residual:
    """f − Ku for one image, and the noise that it is compared with.

    Attributes
    ----------
    data, prediction
        f and Ku, as ``(S, Z, Y, X)`` in float32, in the units of the ``noise``.
    scales, psf, valid
        As in a ``Problem``.
    relative_variance
        ``(Z, Y, X)``: what is left of the noise's variance, if the data are a mean of frames.
    """

    data: Array
    prediction: Array
    noise: Noise
    scales: tuple[float, ...]
    psf: Array | None = None
    valid: Array | None = None
    relative_variance: Array | None = None

    @classmethod
    def of(cls, problem: Problem, prediction: Array, noise: Noise) -> "Residual":
        """From a problem, its prediction and its noise in the image's own units. Stripes are noise,
        and are taken out of the data."""
        unit = noise.in_sigmas()
        return cls(
            data=stripes.removed(in_sigmas(problem.image, noise), unit.rows, unit.columns),
            prediction=in_sigmas(prediction, noise),
            noise=unit,
            scales=problem.scales,
            psf=problem.psf,
            valid=problem.valid,
        )

    @cached_property
    def dictionary(self) -> Dictionary:
        return dictionary_for(self.data.shape[1:], self.scales, self.psf)

    @cached_property
    def deviation(self) -> Array:
        """The noise's standard deviation at each pixel ``(Z, Y, X)``."""
        brightness = self.prediction.mean(axis=0)
        out = filters.box(brightness, BRIGHTNESS_WINDOW)
        surround = filters.box(brightness, _SURROUND_WINDOW) if self.noise.gain else None
        least = _LEAST_PHOTONS * self.noise.gain**2

        def fill(rows: slice) -> None:
            variance = self.noise.variance(out[:, rows])
            if surround is not None:
                floor = _LEAST_OF_SURROUND * self.noise.variance(surround[:, rows])
                variance = np.maximum(variance, np.maximum(floor, least))
            if self.relative_variance is not None:
                variance *= self.relative_variance[:, rows]
            out[:, rows] = np.sqrt(variance)

        threads.run(fill, threads.bands(out.shape))
        return out

    def power(self, band: int, along_y: Array, along_x: Array) -> Array:
        return np.maximum(
            self.noise.density(len(self.data), along_y, along_x)[band], spectrum.LEAST_POWER
        )

    def in_band(self, image: Array, band: int) -> Array:
        """One colour band ``(Z, Y, X)`` of an image like the data."""
        if len(image) == 1:
            return image[0]
        return np.tensordot(spectrum.cosine(len(image))[band].astype(np.float32), image, 1)

    def in_samples(self, bands: Array) -> Array:
        """The image that has these colour bands."""
        if len(bands) == 1:
            return bands
        return np.tensordot(spectrum.cosine(len(bands)).T.astype(np.float32), bands, 1)

    def band(self, band: int) -> Band:
        z, y, x = spectrum.grid_frequencies(is_volume=True)
        along_z = self.noise.spectrum(0, z) if self.data.shape[1] > 1 else np.ones_like(z)
        valid = np.ones(self.data.shape[3]) if self.valid is None else self.valid
        valid = valid.astype(np.float32)
        # A photon adds to the luminance. In a colour difference its sign is random.
        photon = self.noise.gain / len(self.data) ** 0.5 if band == 0 else 0.0
        residual = self.in_band(self.data - self.prediction, band)
        residual /= self.deviation
        residual *= valid

        def skewness(places: Array) -> Array:
            averaged = 1 if self.relative_variance is None else self.relative_variance[*places.T]
            return np.asarray(np.float32(photon) * averaged / self.deviation[*places.T])

        return Band(
            residual=residual,
            valid=valid,
            skewness=skewness,
            levels=self.dictionary.levels(along_z, self.power(band, y, x)),
            dictionary=self.dictionary,
        )

    @property
    def has_waves(self) -> bool:
        """Under a blur, a wave would have to be divided by a transfer that may be near zero."""
        return self.psf is None and min(self.data.shape[2:]) >= waves.HOP
