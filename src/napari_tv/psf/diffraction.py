"""The light round the focus of an objective, by Richards and Wolf's integrals.

A molecule that tumbles freely, seen through an objective that obeys the sine condition, gives the
intensity |I₀|² + 2|I₁|² + |I₂|². The pattern is radial, so each plane takes one profile. A sample
with another refractive index than the immersion adds the path difference of Gibson and Lanni and
Fresnel's transmission.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_tv.core import threads
from napari_tv.core.arrays import Array

_NODES_A_RADIAN = 0.5
_LEAST_NODES = 48
"""Derived: Gauss's rule converges once it has a node for every four radians of phase; this is twice
that."""
_RADII_AT_ONCE = 512


class Focus(NamedTuple):
    """``depth`` is the source's distance from the coverslip, in the unit of ``wavelength``."""

    na: float
    wavelength: float
    immersion_index: float
    sample_index: float
    depth: float = 0.0

    @property
    def aperture(self) -> float:
        """Light that would leave the sample beyond the critical angle does not get far."""
        return min(self.na, self.sample_index * (1 - 1e-9))

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.aperture

    @property
    def axial_reach(self) -> float:
        """From the focus to the first dark point along the axis."""
        return self.wavelength / (
            self.immersion_index - math.sqrt(self.immersion_index**2 - self.aperture**2)
        )

    @property
    def cone_slope(self) -> float:
        """How far the outermost ray moves sideways for each step along z."""
        return self.aperture / math.sqrt(self.immersion_index**2 - self.aperture**2)


def profiles(focus: Focus, z: Array, radii: Array) -> Array:
    """The intensity ``(z, radii)``, with the objective moved by ``z`` from the paraxial focus."""
    k, n, inner = 2 * np.pi / focus.wavelength, focus.immersion_index, focus.sample_index
    phase = k * (
        radii.max() * focus.aperture + np.abs(z).max() * n + 2 * focus.depth * abs(n - inner) ** 0.5
    )
    nodes, weights = special.roots_legendre(_LEAST_NODES + int(_NODES_A_RADIAN * phase))
    widest = math.asin(focus.aperture / n)
    angle = (nodes + 1) / 2 * widest
    sine, cosine = np.sin(angle), np.cos(angle)
    inside = np.sqrt(1 - (n * sine / inner) ** 2)
    across = 2 * n * cosine / (n * cosine + inner * inside)
    along = 2 * n * cosine / (inner * cosine + n * inside)
    path = focus.depth * (inner * inside - n * n / inner * cosine) + n * np.outer(z, cosine)
    waves = np.exp(1j * k * path) * weights * np.sqrt(cosine) * sine
    factors = (
        across + along * inside,
        math.sqrt(2) * along * n * sine / inner,
        across - along * inside,
    )
    intensity = np.zeros((len(z), len(radii)))
    for start in range(0, len(radii), _RADII_AT_ONCE):
        threads.check_cancelled()
        part = slice(start, start + _RADII_AT_ONCE)
        argument = np.outer(k * n * sine, radii[part])
        j0, j1 = special.j0(argument), special.j1(argument)
        j2 = np.divide(2 * j1, argument, out=np.ones_like(j1), where=argument > 0) - j0
        for factor, bessel in zip(factors, (j0, j1, j2), strict=True):
            intensity[:, part] += np.abs((waves * factor) @ bessel) ** 2
    return intensity
