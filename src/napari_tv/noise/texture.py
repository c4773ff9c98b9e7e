"""An even texture that fills the image, which no statistic tells from correlated noise.

Both are alike in every block. But what correlates noise, such as a demosaicing or an interpolation,
is a pixel or two wide and comes last. Wider grains that rival the white noise on them are thus
taken for the scene. To leave such noise in costs little, and to erase such a scene costs all.
"""

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.noise import spectrum
from napari_tv.noise.separation import Ring, between

# Of the rings: the last that only a narrow grain reaches, and three that lie an octave apart.
_FLOOR_RING, _FINE_RING, _COARSE_RING, _COARSEST_RING = 2, 4, 6, 8

# Chosen. Each pair runs from "noise" to "texture".
_FLOOR_RISES = (3.5, 2.2)  # Up to the floor's ring.
_RIVALS = (0.3, 0.5)  # The grain's variance over the floor's.
_WIDE = (5.5, 7.5)  # The first octave's rise: 5 for a Gaussian of 1.5 pixels, 9 for one of 2.
_TOO_WIDE = (14.0, 24.0)  # The same, from where no floor is needed.
_UNENDING = (3.0, 4.5)  # The second octave's: 2.5 for a Gaussian of 2 pixels, 4 to 8 for clouds.
_LEAST_EXCESS = 0.02  # Over the floor. It keeps the rises of white noise at 1.

# Chosen, for the doubt.
_DOUBTFUL_SHARE = 0.1
_HALF_BAND = len(spectrum.KNOTS) - 5  # The knot at half the Nyquist frequency.
_WHITE_FLOOR, _COARSE_EXCESS = 1.4, 3.0  # The power there, and at 0, over the highest frequency's.


def share(rings: list[Ring], profile: Array) -> float:
    """From 0 to 1: whether what the ``profile`` has above its highest ring is the scene's."""
    if len(rings) <= _COARSE_RING:
        return 0.0
    excess = np.maximum(profile / profile[0] - 1, _LEAST_EXCESS)
    radii = np.array([ring.radius for ring in rings])
    areas = -np.pi / 4 * np.gradient(radii**2)  # As shares of all frequencies.
    variance = float(areas[_FLOOR_RING:] @ excess[_FLOOR_RING:])
    rise = excess[_COARSE_RING] / excess[_FINE_RING]
    has_floor = between(profile[_FLOOR_RING] / profile[0], _FLOOR_RISES)
    signs = [has_floor * between(rise, _WIDE), between(rise, _TOO_WIDE)]
    if len(rings) > _COARSEST_RING:
        signs.append(between(excess[_COARSEST_RING] / excess[_COARSE_RING], _UNENDING))
    return max(signs) * between(variance, _RIVALS)


def removed(profile: Array, taken: float) -> Array:
    """The profile without the ``share`` that was ``taken`` for texture: at 1 it is white."""
    return profile[0] * (profile / profile[0]) ** (1 - taken)


def doubt(taken: float, table: Array) -> str:
    """With the ``share`` that was ``taken`` for texture, and the spectrum that was left."""
    if taken > _DOUBTFUL_SHARE:
        return "an even grain fills the image, and was taken for its texture"
    floor = table[-1, -1]
    has_white_floor = table[_HALF_BAND, _HALF_BAND] < _WHITE_FLOOR * floor
    if has_white_floor and table[0, 0] > _COARSE_EXCESS * floor:
        return "it has a coarse part, which may be a faint texture that fills the image"
    return ""
