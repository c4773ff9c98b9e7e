"""What is known of an image when its automatic parameters are chosen."""

from dataclasses import dataclass

import numpy as np

from napari_tv.noise.model import Noise

# Fitted to the ROF weights with the best PSNR, on simulated noise and blurs.
_WEIGHT_PER_SIGMA = 0.7
_LOW_FREQUENCIES = np.linspace(0, 1.2, 8)  # Radians a pixel: the noise there sets the weight.
_LOW_FREQUENCY_POWER = 0.25
_BLURRED_WEIGHT = 0.4
_NOISINESS_POWER = 0.55
_PSF_NORM_POWER = 0.72
_MOST_NOISINESS = 100
# Fitted likewise, on simulated widefield and confocal stacks of 20 to 10,000 photons.
_VOLUME_WEIGHT = 6.5
_VOLUME_NOISINESS = (0.012, 0.1)  # The range of the noise level over the contrast.
_PEDESTAL_PHOTONS = 8  # See ``poisson_weight``.


@dataclass(frozen=True)
class ImageStatistics:
    """
    Attributes
    ----------
    detail
        The mean gradient of the lightly smoothed image.
    psf_norm
        The PSF's Euclidean norm, 1 for a point and small for a wide blur. None without a PSF.
    scales
        Of the axes that have differences.
    samples, size
        Colour samples, and pixels in one image.
    is_hazy
        Whether the PSF is a focus in a wide cone: see ``core.haze``.
    contrast
        How far the brightest pair of neighbouring pixels lies above the mean.
    """

    noise: Noise
    detail: float
    brightness: float
    peak: float
    psf_norm: float | None
    scales: tuple[float, ...]
    samples: int
    size: int
    lowest: float = 0.0
    is_hazy: bool = False
    contrast: float = 0.0

    @property
    def level(self) -> float:
        """The level of white noise that needs as much smoothing as this noise."""
        gain = self.noise.density(self.samples, _LOW_FREQUENCIES, _LOW_FREQUENCIES).mean()
        gain *= self.noise.spectrum(0, _LOW_FREQUENCIES).mean()
        return float(self.noise.sigma * gain**_LOW_FREQUENCY_POWER)

    @property
    def directions(self) -> float:
        """The number of axes that have differences, each counted by its squared scale."""
        return max(sum(scale**2 for scale in self.scales), 1)

    def volume_share(self, psf_norm: float) -> float:
        """At the minimum, the penalty's gradient balances Kᵀ of the residual. So the weight goes
        with the level of Kᵀ applied to the noise, which is the noise's level times the PSF's norm,
        however wide the PSF is. A scene of higher contrast needs less."""
        noisiness = self.level / max(self.contrast, 1e-300)
        return _VOLUME_WEIGHT * psf_norm * float(np.clip(noisiness, *_VOLUME_NOISINESS)) ** 0.5

    def weight(self) -> float:
        """A good ROF weight."""
        weight = self.level * (self.samples * 2 / self.directions) ** 0.5
        if self.psf_norm is None or weight == 0:
            return _WEIGHT_PER_SIGMA * weight
        if len(self.scales) == 3:
            return min(1.0, self.volume_share(self.psf_norm)) * weight
        noisiness = min(self.level / max(self.detail, 1e-300), _MOST_NOISINESS)
        share = _BLURRED_WEIGHT * noisiness**_NOISINESS_POWER * self.psf_norm**_PSF_NORM_POWER
        return min(1.0, share) * weight

    def poisson_weight(self) -> float:
        """The same for the Poisson data term, whose curvature is one over the intensity.

        The curvature is taken at the mean intensity, so that the background is smoothed as under
        the Gaussian term. This weight dims every spot by the same share, however bright the spot
        is. In a volume of sparse photons that share would grow without limit, so a pedestal of a
        few photons is added to the mean.
        """
        light = max(self.brightness - min(self.lowest, 0), 1e-300)
        if self.psf_norm is not None and len(self.scales) == 3:
            one_photon = self.level**2 / light
            light += _PEDESTAL_PHOTONS * one_photon
        return self.weight() / light
