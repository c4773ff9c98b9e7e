"""The light round the focus of an objective, by Richards and Wolf's integrals (1959).

A molecule that tumbles freely, seen through an objective that obeys the sine condition, gives the
intensity |I₀|² + 2|I₁|² + |I₂|², with

    Iₘ(z, r) = ∫ aₘ(θ) Jₘ(k n r sin θ) exp(i k (n z cos θ + path(θ))) √cos θ sin θ dθ

over the angles θ within the aperture. k is the wave number, n the immersion's index and Jₘ a Bessel
function. The factors aₘ hold Fresnel's transmission into the sample, and path(θ) is the path
difference of Gibson and Lanni (1991) in a sample whose index is not n.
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
    """An objective and a point source. ``depth`` is the source's distance from the coverslip, in
    the unit of ``wavelength``.
    """

    na: float
    wavelength: float
    immersion_index: float
    sample_index: float
    depth: float = 0.0

    @property
    def aperture(self) -> float:
        """The effective NA. Rays beyond the sample's critical angle carry no light."""
        return min(self.na, self.sample_index * (1 - 1e-9))

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.aperture

    @property
    def axial_radius(self) -> float:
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
    k, n, n_sample = 2 * np.pi / focus.wavelength, focus.immersion_index, focus.sample_index
    # The integrals over a ray's angle take Gauss's rule, with enough nodes for this phase.
    phase = k * (
        radii.max() * focus.aperture
        + np.abs(z).max() * n
        + 2 * focus.depth * abs(n - n_sample) ** 0.5
    )
    nodes, weights = special.roots_legendre(_LEAST_NODES + int(_NODES_A_RADIAN * phase))
    widest = math.asin(focus.aperture / n)
    angle = (nodes + 1) / 2 * widest
    sine, cosine = np.sin(angle), np.cos(angle)
    cosine_in_sample = np.sqrt(1 - (n * sine / n_sample) ** 2)
    # Fresnel's transmission into the sample, for s- and p-polarised light.
    t_s = 2 * n * cosine / (n * cosine + n_sample * cosine_in_sample)
    t_p = 2 * n * cosine / (n_sample * cosine + n * cosine_in_sample)
    path = focus.depth * (n_sample * cosine_in_sample - n * n / n_sample * cosine) + n * np.outer(
        z, cosine
    )
    waves = np.exp(1j * k * path) * weights * np.sqrt(cosine) * sine
    factors = (
        t_s + t_p * cosine_in_sample,
        math.sqrt(2) * t_p * n * sine / n_sample,
        t_s - t_p * cosine_in_sample,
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
