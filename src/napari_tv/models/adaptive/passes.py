"""The two estimates that follow the pilot.

The first is nearly a hard threshold in a wavelet basis. The second is nearly Wiener's filter, in
other bases, so that it does not repeat the first's errors.
"""

import math

from napari_tv.core import fitted
from napari_tv.core.kernels.groups import Rule
from napari_tv.core.problem import Problem
from napari_tv.models.adaptive.bases import COSINE, Density
from napari_tv.models.adaptive.shrinkage import Pass

# Chosen: larger groups and searches gain under 0.05 dB. The blocks of a slab or of a smaller copy
# stand for more pixels already.
_WIDE, _NEAR = (16, 16), (8, 8)
_MOST_LAYERS = 4
_PREFERENCE = 1.5


def layers(problem: Problem) -> int:
    """The planes in a slab: fewer where they lie far apart."""
    return min(problem.image.shape[1], math.ceil(_MOST_LAYERS * max(problem.scales[0], 0.5)))


def _search(density: Density) -> tuple[int, int]:
    """The members of a group, and the radius that they come from."""
    is_volume = len(density.frequencies[0]) > 1
    return _NEAR if is_volume or max(density.binning) > 1 else _WIDE


def _grain(share: float, density: Density) -> float:
    """A little white noise keeps the matches apart. Correlated noise would itself be matched."""
    return share / density.peak() ** fitted.GRAIN_FALL


def first(density: Density) -> list[Pass]:
    # Blocks that share their noise average out less of what passes, so less may pass.
    own = fitted.FIRST_OWN / density.peak() ** fitted.OWN_FALL
    rule = Rule(own, fitted.FIRST_PILOT, 0, fitted.FIRST_QUARTIC, preference=0)
    return [Pass(8, *_search(density), "bior1.5", _grain(fitted.FIRST_GRAIN, density), rule)]


def second(density: Density) -> list[Pass]:
    (members, radius), grain = _search(density), _grain(fitted.SECOND_GRAIN, density)
    large = Rule(0, fitted.LARGE_PILOT, fitted.SECOND_LINEAR, 0, _PREFERENCE)
    small = large._replace(pilot=fitted.SMALL_PILOT)
    if max(density.binning) > 1:
        return [Pass(8, members, radius, COSINE, grain, large)]
    return [
        Pass(8, members, radius, COSINE, grain, large),
        Pass(4, members, radius, "haar", 2 * grain, small, fitted.SMALL_SHARE),
    ]
