"""The blobs and ridges that a residual is tested against, and their thresholds.

Every atom is a Gaussian convolved with a *comb*, a few weighted points. A blob's comb is one point,
and a ridge's is a line. The atoms of a *family* share their Gaussian, so one
separable filter and a few additions correlate an image with all of them. Atoms have norm 1. One
more atom is a single pixel, which has the ridges' threshold.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, signal

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape
from napari_tv.core.kernels.atoms import Patches
from napari_tv.noise import spectrum

# All chosen. Lengths are standard deviations, in pixels of the finest axis.
BLOB_WIDTHS = (1.0, 1.4, 2.0, 2.8, 4.0, 5.7, 8.0, 11.3)  # A width between loses 2% of its score.
_WIDEST_IN_VOLUME = 5.7  # A wider one holds more voxels than the widest blob has pixels.
_ELONGATIONS = (1.0, 2.5)  # Along z: a sphere, and the focus of a microscope.
_RIDGES = ((1.2, 5.0, 8), (1.2, 11.0, 16), (2.6, 11.0, 8))  # Width, length, directions.
_WIDEST_UNDER_BLUR = 2.0  # The error of a PSF's haze is wider, and must not be put back.
_POINT = 0.5  # Under a blur, this blob stands for a point source.
_NEAR_HAZE = 3  # Under a blur, an atom takes in the PSF up to this many widths of the widest blob.
_NEGLIGIBLE = 0.01  # Of an atom's peak.


class Family(NamedTuple):
    """``widths`` are the Gaussian's along z, y and x. ``offsets`` ``(atoms, points, 3)`` and
    ``weights`` ``(points,)`` are the combs. ``extent`` is the atoms' widths along their own
    axes."""

    widths: tuple[float, ...]
    offsets: Array
    weights: Array
    extent: tuple[float, ...]

    @property
    def is_blob(self) -> bool:
        return len(self.weights) == 1 and any(self.widths)


def _directions(count: int, scales: Array) -> Array:
    """Unit vectors ``(n, 3)``: so many in the plane, and oblique ones if planes lie close."""
    angles = np.pi * np.arange(count) / count
    found = np.stack([0 * angles, np.sin(angles), np.cos(angles)], axis=1)
    if scales[0] < 0.5:
        return found
    oblique = np.array(list(itertools.product([1], (-1, 0, 1), (-1, 0, 1))))
    return np.concatenate([found, oblique / np.linalg.norm(oblique, axis=1, keepdims=True)])


def _ridges(width: float, length: float, count: int, scales: Array) -> Family:
    step = 1.7 * width  # Gaussians that lie this far apart add up to a line with no ripple.
    along = step * np.arange(-round(2 * length / step), round(2 * length / step) + 1)
    offsets = _directions(count, scales)[:, None] * along[:, None] * scales
    return Family(
        widths=tuple((width * scales).tolist()),
        offsets=np.round(offsets).astype(np.intp),
        weights=np.exp(-0.5 * (along / length) ** 2),
        extent=tuple(np.multiply(scales, (width, width, length)).tolist()),
    )


def _families(scales: Array, is_blurred: bool) -> list[Family]:
    """``scales`` are 0 along an axis that the image lacks."""
    axes, point = np.count_nonzero(scales), np.zeros((1, 1, 3), np.intp)
    widest = _WIDEST_UNDER_BLUR if is_blurred else _WIDEST_IN_VOLUME if axes == 3 else math.inf
    blobs = [
        tuple((width * scales * (elongation, 1, 1)).tolist())
        for width in ((_POINT, *BLOB_WIDTHS) if is_blurred else BLOB_WIDTHS)
        for elongation in _ELONGATIONS[: 2 if axes == 3 else 1]
        if width * elongation**0.5 <= widest
    ]
    found = [Family(widths, point, np.ones(1), widths) for widths in blobs]
    if scales[1] and scales[2]:
        found += [_ridges(*ridge, scales) for ridge in _RIDGES[: 1 if axes == 3 else None]]
    if not is_blurred:
        # Without this atom a single outlying pixel would come back as a blob, and look like a spot.
        found.append(Family((0.0,) * 3, point, np.ones(1), extent=(0.0,) * 3))
    return found


def _atom(family: Family, offsets: Array) -> Array:
    """As an array with its centre in the middle."""
    bells = [filters.bell(width) for width in family.widths]
    bell = np.einsum("z,y,x->zyx", *bells)
    radii = np.abs(offsets).max(axis=0)
    atom = np.zeros(np.add(bell.shape, 2 * radii))
    for corner, weight in zip(offsets + radii, family.weights, strict=True):
        atom[tuple(slice(c, c + n) for c, n in zip(corner, bell.shape, strict=True))] += (
            weight * bell
        )
    return atom


def _patches(atoms: list[Array]) -> Patches:
    firsts, runs, values, start = [0], [], [], 0
    for atom in atoms:
        kept = np.abs(atom) > _NEGLIGIBLE * atom.max()
        z, y = np.nonzero(kept.any(axis=2))
        left, right = kept[z, y].argmax(axis=1), atom.shape[2] - kept[z, y, ::-1].argmax(axis=1)
        columns, lengths = np.arange(atom.shape[2]), right - left
        values.append(atom[z, y][(columns >= left[:, None]) & (columns < right[:, None])])
        corners = np.stack([z, y, left], axis=1) - np.array(atom.shape) // 2
        runs.append(np.column_stack([corners, lengths, start + np.cumsum(lengths) - lengths]))
        firsts.append(firsts[-1] + len(z))
        start += int(lengths.sum())
    return Patches(
        firsts=np.array(firsts, np.intp),
        runs=np.concatenate(runs).astype(np.intp),
        values=np.concatenate(values).astype(np.float32),
    )


def false_alarms(threshold: Array | float, extent: tuple[float, ...]) -> Array:
    """Peaks of either sign above the threshold, for each pixel of noise under a Gaussian of these
    widths: the density of the Euler characteristic (Adler 1981; Worsley et al. 1996)."""
    widths = [width for width in extent if width > 0.5]  # Narrower, the pixels are independent.
    t, axes = np.asarray(threshold, float), len(widths)
    polynomial = (1 / t, 1, t, t * t - 1)[axes]
    roughness = math.prod(1 / (2**0.5 * width) for width in widths)
    return 2 * roughness * (2 * np.pi) ** (-(axes + 1) / 2) * polynomial * np.exp(-t * t / 2)


@dataclass(frozen=True, eq=False)
class Dictionary:
    """``psf`` is the blur's core with its near haze, if there is one. The atoms are numbered family
    by family."""

    families: tuple[Family, ...]
    psf: Array | None

    @cached_property
    def family_of(self) -> Array:
        return np.repeat(np.arange(len(self.families)), [len(f.offsets) for f in self.families])

    @cached_property
    def is_blob(self) -> Array:
        return np.array([family.is_blob for family in self.families])[self.family_of]

    @cached_property
    def focus_widths(self) -> Array:
        """About the standard deviations of the PSF's peak along z, y and x; or zeros."""
        # A Gaussian falls to a twentieth at 2.45 widths, which is half the side of the core.
        return np.zeros(3) if self.psf is None else np.divide(core_of(self.psf).shape, 2 * 2.45)

    @cached_property
    def _unscaled(self) -> list[tuple[Array, Array]]:
        """Each atom in the scene, and as it is observed through the blur."""
        atoms = [_atom(family, offsets) for family in self.families for offsets in family.offsets]
        return [(a, a if self.psf is None else signal.fftconvolve(a, self.psf)) for a in atoms]

    @cached_property
    def norms(self) -> Array:
        """Of the observed atoms, while their Gaussian has sum 1."""
        return np.array([np.linalg.norm(observed) for _, observed in self._unscaled])

    @property
    def observed_arrays(self) -> list[Array]:
        return [atom / norm for (_, atom), norm in zip(self._unscaled, self.norms, strict=True)]

    @cached_property
    def observed(self) -> Patches:
        return _patches(self.observed_arrays)

    @cached_property
    def scene(self) -> Patches:
        """What the blur turns into the ``observed`` atoms."""
        if self.psf is None:
            return self.observed
        return _patches([a / n for (a, _), n in zip(self._unscaled, self.norms, strict=True)])

    @cached_property
    def cubes(self) -> Array:
        """Σψ³ of each atom: the skewness of its noise, over that of one pixel's."""
        return np.array([np.sum(atom**3) for atom in self.observed_arrays])

    @cached_property
    def _powers(self) -> list[Array]:
        """How each atom's energy is shared among the frequencies along z, and in the plane."""
        along_z, in_plane = [], []
        for atom in self.observed_arrays:
            power = spectrum.power_on_grid(atom.astype(np.float32), is_volume=len(atom) > 1)
            along_z.append(np.resize(power.sum(axis=(1, 2)), spectrum.GRID[0]))
            in_plane.append(power.sum(axis=0).ravel())
        return [np.array(own) / np.sum(own, axis=1, keepdims=True) for own in (along_z, in_plane)]

    def levels(self, along_z: Array, in_plane: Array) -> Array:
        """The standard deviation of each atom's noise, under this power spectrum."""
        if np.ptp(along_z) == np.ptp(in_plane) == 0:
            return np.full(len(self.family_of), (along_z[0] * in_plane[0, 0]) ** 0.5, np.float32)
        over_z, over_plane = self._powers
        return np.sqrt((over_z @ along_z) * (over_plane @ in_plane.ravel())).astype(np.float32)

    def false_alarms(self, threshold: Array | float, blobs: bool | None = None) -> Array:
        """For each pixel, over the blobs, the ridges or both. It is an upper bound, as similar
        atoms raise their alarms together."""
        chosen = [family for family in self.families if blobs in (None, family.is_blob)]
        return np.asarray(sum(len(f.offsets) * false_alarms(threshold, f.extent) for f in chosen))

    def threshold(self, rate: float, blobs: bool) -> float:
        """The score that noise exceeds at this ``rate`` a pixel, in the blobs or in the ridges."""
        if self.false_alarms(2.0, blobs) <= rate:
            return 2.0
        return float(optimize.brentq(lambda t: self.false_alarms(t, blobs) - rate, 2, 20))


def core_of(psf: Array, least_radii: ArrayLike = 0) -> Array:
    """The centred box of odd sides that holds all of the PSF above a twentieth of its peak. As far
    as the PSF extends, the box has at least these radii."""
    centre = np.array(psf.shape) // 2
    radii = np.abs(np.argwhere(psf > psf.max() / 20) - centre).max(axis=0)
    radii = np.maximum(radii, np.minimum(np.ceil(least_radii).astype(int), centre))
    padded = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])
    return padded[tuple(slice(c - r, c + r + 1) for c, r in zip(centre, radii, strict=True))]


@lru_cache(8)
def _dictionary(scales: tuple[float, ...], core: bytes, core_shape: Shape) -> Dictionary:
    psf = np.frombuffer(core, np.float32).reshape(core_shape) if core else None
    return Dictionary(tuple(_families(np.array(scales), is_blurred=psf is not None)), psf)


def dictionary_for(shape: Shape, scales: tuple[float, ...], psf: Array | None) -> Dictionary:
    """For an image ``(Z, Y, X)`` whose pixels are 1 / ``scales`` long."""
    present = tuple(float(scale * (side > 1)) for scale, side in zip(scales, shape, strict=True))
    # A wide blob gets most of its light through the haze. Seen through the core alone it would seem
    # far too dim, and far too much of it would be put back.
    radii = np.multiply(present, _NEAR_HAZE * _WIDEST_UNDER_BLUR)
    core = np.zeros(0, np.float32) if psf is None else core_of(psf, radii).astype(np.float32)
    return _dictionary(present, core.tobytes(), core.shape)
