"""The two estimates that follow the pilot.

The first is nearly a hard threshold in a wavelet basis. The second is nearly Wiener's filter, in
other bases, so that it does not repeat the first's errors.
"""

import math

import numpy as np

from napari_tv.core import fitted
from napari_tv.core.kernels.groups import Rule
from napari_tv.core.problem import Problem
from napari_tv.models.adaptive.bases import COSINE, Density
from napari_tv.models.adaptive.references import LARGE, SMALL, Thinning
from napari_tv.models.adaptive.shrinkage import Blocks, Pass

# Chosen: larger groups and searches gain under 0.05 dB. The blocks of a slab or of a smaller copy
# stand for more pixels already.
_WIDE, _NEAR = (16, 16), (8, 8)
_LAYERS, _DISTANT_LAYERS = 4, 2
_PREFERENCE = 1.5
_ALL = Thinning(0)

_DISTANT = 3.0
"""Fitted on simulated stacks: planes more pixels apart than this have less in common."""


def layers(problem: Problem) -> int:
    """The planes in a slab: fewer where they lie far apart."""
    are_distant = problem.scales[0] < 1 / _DISTANT
    return min(problem.image.shape[1], _DISTANT_LAYERS if are_distant else _LAYERS)


def _search(density: Density) -> tuple[int, int]:
    """The members of a group, and the radius that they come from."""
    return _NEAR if density.is_volume or density.is_binned else _WIDE


def _grain(share: float, density: Density) -> float:
    """A little white noise keeps the matches apart. Correlated noise would itself be matched."""
    return share / density.peak**fitted.GRAIN_FALL


def _rule(own: float, pilot: float, linear: float, quartic: float, preference: float) -> Rule:
    return Rule(*np.array([own, pilot, linear, quartic, preference], np.float32))


def first(density: Density) -> Pass:
    # Blocks that share their noise average out less of what passes, so less may pass.
    own = fitted.FIRST_OWN / density.peak**fitted.OWN_FALL
    rule = _rule(own, fitted.FIRST_PILOT, 0, fitted.FIRST_QUARTIC, preference=0)
    members, radius = _search(density)
    if density.is_volume and not density.is_binned:
        members //= 2
    blocks = Blocks(LARGE, members, "bior1.5", rule, Thinning(math.inf))
    return Pass(radius, _grain(fitted.FIRST_GRAIN, density), (blocks,))


def second(density: Density) -> Pass:
    (members, radius), grain = _search(density), _grain(fitted.SECOND_GRAIN, density)
    rule = _rule(0, fitted.LARGE_PILOT, fitted.SECOND_LINEAR, 0, _PREFERENCE)
    large = Blocks(LARGE, members, COSINE, rule, Thinning(fitted.PLAIN_LARGE))
    if density.is_binned:
        return Pass(radius, grain, (large._replace(thinning=_ALL),))
    rule = _rule(0, fitted.SMALL_PILOT, fitted.SECOND_LINEAR, 0, _PREFERENCE)
    small = Blocks(
        SMALL,
        members,
        "haar",
        rule,
        Thinning(0, fitted.PLAIN_SMALL),
        fitted.SMALL_SHARE,
    )
    return Pass(radius, grain, (large, small))
