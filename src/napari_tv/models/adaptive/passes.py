"""The settings of the two passes of collaborative filtering that follow the pilot.

As in BM3D, the first is nearly a hard threshold in a wavelet basis. The second is nearly Wiener's
filter, guided by the first. It uses other bases, so that it does not repeat the first's errors.
"""

import math

import numpy as np

from napari_tv.core import fitted
from napari_tv.core.kernels.groups import Rule
from napari_tv.core.problem import Problem
from napari_tv.models.adaptive.bases import COSINE, Density
from napari_tv.models.adaptive.references import LARGE, SMALL, Thinning
from napari_tv.models.adaptive.shrinkage import Blocks, Pass

# Chosen: in a plane, larger groups and searches gain under 0.05 dB. A large block of a binned copy
# or of a slab stands for more pixels, and gets the smaller ones.
_MEMBERS, _FEWER_MEMBERS = 16, 8
_SEARCH_RADIUS, _SMALLER_RADIUS = 16, 8
_LAYERS, _DISTANT_LAYERS = 4, 2
_PREFERENCE = 1.5

# Tuned for speed. Together they lose about 0.03 dB.
_CHESSBOARD = Thinning(halved=math.inf)
_LARGE_THINNING = Thinning(halved=0.035)
_SMALL_THINNING = Thinning(dropped=0.03)

_DISTANT = 3.0
"""Fitted on simulated stacks: planes more pixels apart than this have less in common."""


def layers(problem: Problem) -> int:
    """The planes in a slab: fewer where they lie far apart."""
    are_distant = problem.scales[0] < 1 / _DISTANT
    return min(problem.image.shape[1], _DISTANT_LAYERS if are_distant else _LAYERS)


def _is_pooled(density: Density) -> bool:
    """Whether a block stands for more pixels than in a plane, as in a slab or a binned copy."""
    return density.is_volume or density.is_binned


def _members_and_radius(density: Density) -> tuple[int, int]:
    return (_FEWER_MEMBERS, _SMALLER_RADIUS) if _is_pooled(density) else (_MEMBERS, _SEARCH_RADIUS)


def _rule(
    *, data: float = 0, pilot: float, linear: float = 0, quartic: float = 0, preference: float = 0
) -> Rule:
    return Rule(*np.array([data, pilot, linear, quartic, preference], np.float32))


def first(density: Density) -> Pass:
    # Blocks that share their noise average out less of what passes the threshold, so it is raised.
    data = fitted.FIRST_DATA / density.low_frequency_power**fitted.DATA_FALL
    rule = _rule(data=data, pilot=fitted.FIRST_PILOT, quartic=fitted.FIRST_QUARTIC)
    members, radius = _members_and_radius(density)
    blocks = Blocks(side=LARGE, members=members, kind="bior1.5", rule=rule, thinning=_CHESSBOARD)
    return Pass(radius, residual_fraction=1.0, sizes=(blocks,))


def second(density: Density) -> Pass:
    members, radius = _members_and_radius(density)
    large = Blocks(
        side=LARGE,
        members=members,
        kind=COSINE,
        rule=_rule(pilot=fitted.LARGE_PILOT, linear=fitted.SECOND_LINEAR, preference=_PREFERENCE),
        thinning=_CHESSBOARD if _is_pooled(density) else _LARGE_THINNING,
    )
    small = Blocks(
        side=SMALL,
        members=_MEMBERS,
        kind="haar",
        rule=_rule(pilot=fitted.SMALL_PILOT, linear=fitted.SECOND_LINEAR, preference=_PREFERENCE),
        thinning=_SMALL_THINNING,
        importance=fitted.SMALL_IMPORTANCE,
    )
    if density.is_volume:  # Slabs overlap, and take the two colours of the chessboard in turn.
        thinning = small.thinning._replace(halved=math.inf)
        small = small._replace(thinning=thinning, importance=2 * small.importance)
    sizes = (large,) if density.is_binned else (large, small)
    return Pass(radius, residual_fraction=fitted.SECOND_RESIDUAL, sizes=sizes)
