"""What is known of an image when its automatic parameters are chosen."""

from dataclasses import dataclass

import numpy as np

from napari_tv.core.noise import Noise


@dataclass(frozen=True)
class Evidence:
    """
    Attributes
    ----------
    detail
        The mean gradient of the lightly smoothed image.
    sharpness
        The PSF's Euclidean norm, 1 for a point and small for a wide blur. None without a PSF.
    scales
        Of the axes that have differences.
    samples, size
        Colour samples, and pixels in one image.
    """

    noise: Noise
    detail: float
    brightness: float
    peak: float
    sharpness: float | None
    scales: tuple[float, ...]
    samples: int
    size: int

    @property
    def level(self) -> float:
        """The level of white noise that needs as much smoothing as this noise."""
        low = np.linspace(0, 1.2, 8)
        gain = np.prod([self.noise.spectrum(axis, low).mean() for axis in range(3)])
        return float(self.noise.sigma * gain**0.25)

    def weight(self) -> float:
        """A good ROF weight. The law with a PSF is a fit to the best weights of simulated blurs."""
        directions = max(sum(scale**2 for scale in self.scales), 1)
        weight = self.level * (self.samples * 2 / directions) ** 0.5
        if self.sharpness is None or weight == 0:
            return 0.7 * weight
        noisiness = min(self.level / max(self.detail, 1e-300), 100)
        return min(1.0, 0.4 * noisiness**0.55 * self.sharpness**0.72) * weight
