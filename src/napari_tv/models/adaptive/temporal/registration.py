"""Moving a mean of frames back to the positions that its own frame recorded.

Neighbours are aligned only to within a fraction of a pixel, so their mean u can be slightly shifted
against the recorded frame f, which would bias tracking. One regularised Lucas–Kanade step estimates
the displacement d in y and x near each pixel:

    (Σ ∇u ∇uᵀ / v + I / τ²) d = Σ ∇u · (f − u) / v,    u ← u + d · ∇u.

The sums run over a Gaussian window, v is the variance of the noise in f, and τ is the standard
deviation of a prior on d. Where nothing has moved, τ is 0 and u stays as it is. The step is taken
twice: over a wide window for the drift, and over a narrow one for objects that move on their own.

References
----------
B. D. Lucas and T. Kanade, "An iterative image registration technique with an application to stereo
vision", International Joint Conference on Artificial Intelligence (1981).
"""

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import EPSILON, Array
from napari_tv.models.adaptive import coarse
from napari_tv.models.adaptive.temporal.frames import MOST_HALVINGS, Frame
from napari_tv.models.adaptive.temporal.pyramid import downsampled, smoothed, upsampled

# All these constants were fitted on simulated movies.
_DRIFT_WINDOW, _OBJECT_WINDOW = 32.0, 3.0
"""The standard deviations of the two windows, in pixels of the frame."""
_DRIFT_PRIOR, _OBJECT_PRIOR = 0.3, 0.7
"""τ in pixels, for a scene or an object that moves in every frame."""
_NOISE_ACTIVITY = 0.1
"""Noise alone causes about this much ``Frame.activity``, so it is subtracted."""


def _lucas_kanade_step(
    image: Array, recorded: Frame, window: float, halvings: int, prior_variance: Array
) -> Array:
    """Return u + d · ∇u. The map of d is computed after these halvings, which the map of τ²,
    ``prior_variance``, has had too."""
    noise, smooth, residual = recorded.noise, smoothed(image), recorded.image - image
    gradient_y, gradient_x = (filters.correlated(smooth, (-0.5, 0, 0.5), axis) for axis in (-2, -1))
    precision = recorded.effective_frames / noise.variance(downsampled(smooth.mean(axis=0)))

    def window_sum(a: Array, b: Array) -> Array:
        """Σ a · b / v. A Gaussian window averages 4π · window² pixels."""
        products = downsampled(precision * downsampled(np.mean(a * b, axis=0)), halvings - 1)
        means = noise.local_mean(products, window / 2**halvings, halvings)
        return 4 * np.pi * window**2 * means.astype(np.float64)

    # Cramer's rule solves the 2 by 2 system at each pixel.
    ridge = 1 / (prior_variance + EPSILON)
    yy, xx = window_sum(gradient_y, gradient_y), window_sum(gradient_x, gradient_x)
    xy = window_sum(gradient_y, gradient_x)
    determinant = np.maximum(yy * xx - xy * xy, 0) + ridge * (yy + xx + ridge)
    y = window_sum(gradient_y, residual) / determinant
    x = window_sum(gradient_x, residual) / determinant
    # The linearisation holds for about one pixel.
    displacement = np.clip([(xx + ridge) * y - xy * x, (yy + ridge) * x - xy * y], -1, 1)
    dy, dx = upsampled(displacement.astype(np.float32), halvings, image.shape)
    return image + dy * gradient_y + dx * gradient_x


def registered(mean: Frame, recorded: Frame) -> Array:
    """Return the mean's image, with the positions that the frame recorded. Any large region also
    gets the recorded frame's mean brightness."""
    moved_fraction = downsampled(1 - mean.unmoved_fraction, MOST_HALVINGS - 1).clip(0)
    image = _lucas_kanade_step(
        mean.image,
        recorded,
        window=_DRIFT_WINDOW,
        halvings=MOST_HALVINGS,
        prior_variance=_DRIFT_PRIOR**2 * moved_fraction,
    )
    activity = mean.noise.local_mean(mean.activity, sigma=1.0, halvings=1)
    image = _lucas_kanade_step(
        image,
        recorded,
        window=_OBJECT_WINDOW,
        halvings=1,
        prior_variance=_OBJECT_PRIOR**2 * np.maximum(activity - _NOISE_ACTIVITY, 0),
    )
    return image + coarse.lost_mean(recorded.image - image)
