"""A movie's frame in units of its noise, and the noise model in those units.

A recorded frame f is held as x = (f − noise.mean) / noise.sigma. Without clipping, the variance of
its noise is then 1 + slope · x, where slope = noise.gain / noise.sigma.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape
from napari_tv.models.adaptive import pilot
from napari_tv.models.adaptive.temporal import motion
from napari_tv.models.adaptive.temporal.pyramid import downsampled, smoothed
from napari_tv.noise.model import Noise

MOST_HALVINGS = 3
"""Chosen: frames are compared down to 1/8 of their resolution. ``agreement`` has tests for each
number of halvings up to this one."""

_BACKGROUND_SIGMA = 6.0
"""Chosen, in pixels of a matching image. A Gaussian blur of this width is subtracted before motion
is estimated, because flicker and bleaching change the background."""
_SIMULATED_SIDE = 256
"""Chosen: simulated noise of this side still has 32 by 32 pixels after the last halving."""


class FrameNoise:
    """The noise of one recorded frame, at each resolution at which frames are compared.

    Parameters
    ----------
    noise
        The noise, in the data's units.
    samples
        The number of colour samples.
    depth_scale
        The size of a pixel over the distance between planes.

    Attributes
    ----------
    slope
        The growth of the variance with the signal, which is also the height of one photon.
    sample_variances, grey_variances
        Entry k is the factor by which k halvings and ``smoothed`` reduce the variance of one colour
        sample, and of the mean of all samples. Entry 0 is for the frame as it is. The factors are
        measured on simulated noise, so that they hold for any spectrum.
    """

    def __init__(self, noise: Noise, samples: int, depth_scale: float) -> None:
        self._noise, self._depth_scale = noise, depth_scale
        self.slope = noise.gain / noise.sigma
        shape: Shape = (samples, 1, _SIMULATED_SIDE, _SIMULATED_SIDE)
        field = noise.sample(shape, np.random.default_rng(0)).astype(np.float32)
        pyramid = [field, *(smoothed(downsampled(field, k + 1)) for k in range(MOST_HALVINGS))]
        self.sample_variances = [float(np.var(image)) for image in pyramid]
        self.grey_variances = [float(np.var(image.mean(axis=0))) for image in pyramid]

    def local_mean(self, image: Array, sigma: float, halvings: int) -> Array:
        """Average ``(..., Z, Y, X)``, which has had these halvings, over a Gaussian window.

        The window's standard deviation is ``sigma`` pixels of that image. Along z it is the same
        physical length, but at most ``sigma`` planes.
        """
        along_z = sigma * min(2**halvings * self._depth_scale, 1)
        return filters.gaussian(image, (along_z, sigma, sigma))

    def variance(self, signal: Array) -> Array:
        """The variance of recorded pixels whose expected value is ``signal``."""
        noise = self._noise
        intensity = signal.astype(np.float64) * noise.sigma + noise.mean
        return (noise.variance(intensity) / noise.sigma**2).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Frame:
    """A recorded frame, or a mean of several. Its three maps have had one halving.

    Attributes
    ----------
    image
        ``(S, Z, Y, X)``, in units of the noise.
    effective_frames
        A map of the number of recorded frames that were averaged. It is 0 at invalid pixels.
    unmoved_fraction
        A map of the fraction of that mean that came from the same pixel of the sensor. A fixed
        pattern is not averaged out of this fraction.
    activity
        A map of the fraction of the neighbouring frames in which the scene changed, or moved
        differently from its surroundings.
    noise
        The noise of one recorded frame.
    """

    image: Array
    effective_frames: Array
    unmoved_fraction: Array
    activity: Array
    noise: FrameNoise

    @property
    def relative_variance(self) -> Array:
        """A map of the noise's variance, over that of one recorded frame."""
        return 1 / np.maximum(self.effective_frames, 1)

    @cached_property
    def matching_images(self) -> dict[int, Array]:
        """The images ``(Z, Y, X)`` that motion is estimated on, by their number of halvings.

        They are grey and have no background. Their variance is stabilised, so that a squared
        difference means the same in bright and in dark regions.
        """
        images, grey = {}, self.image.mean(axis=0)
        for halvings in motion.HALVINGS:
            stabilised = pilot.stabilised(smoothed(downsampled(grey, halvings)), self.noise.slope)
            background = filters.gaussian(stabilised, (_BACKGROUND_SIGMA, _BACKGROUND_SIGMA))
            images[halvings] = stabilised - background
        return images
