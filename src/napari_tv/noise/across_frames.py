"""Improving a noise estimate with the differences between frames, in which the scene cancels.

So does the sensor's fixed pattern. That is what neighbouring frames share at the highest
frequencies, beyond what the scene's falling spectrum explains.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_tv.core import blas
from napari_tv.core.arrays import Array
from napari_tv.noise import blocks, growth, hot_pixels, stripes
from napari_tv.noise.blocks import Blocks
from napari_tv.noise.estimate import estimate
from napari_tv.noise.model import Noise, nested

# Chosen.
_LEAST_SIDE, _FEWEST_BLOCKS = 24, 64
_DRIFT_SMOOTHING, _MOST_DRIFT = (1.0, 4.0), 6  # In pixels, and pixels a frame.
_BRIGHTNESS_WINDOW = (1, 1, 5, 5)
_CALIBRATION = (1, 192, 192)
_LEAST_KEPT = 0.02  # Of a single frame's variance. Frames that differ by less are copies.
_MOST_EXCESS = 1.3
_HIGH, _MIDDLE = 0.85, 0.45  # Frequencies, in units of the Nyquist frequency.
_SCENE_FALL = 2.0  # A scene has at least this many times the power at the middle ones.
_FLAT_SHARE = 0.5
_FIXED_ERRORS = 3  # A fixed pattern must exceed this many standard errors.


def _drift(burst: Array) -> Array:
    """The whole pixels that the scene moves by in a frame."""
    grey = np.nan_to_num(burst.mean(axis=0) - np.nanmean(burst))
    fine, coarse = (ndimage.gaussian_filter(grey, (0, s, s)) for s in _DRIFT_SMOOTHING)
    spectra = fft.rfft2(fine - coarse)
    likeness = fft.irfft2(np.sum(spectra[1:] * spectra[:-1].conj(), axis=0), grey.shape[1:])
    steps = fft.ifftshift(np.arange(-_MOST_DRIFT, _MOST_DRIFT + 1))
    near = likeness[np.ix_(steps, steps)]
    return steps[list(np.unravel_index(np.argmax(near), near.shape))]


def _pairs(burst: Array, drift: Sequence[int]) -> list[Array]:
    """``(S, 2, Y, X)``: each frame with the next, moved onto it."""
    spans = [(max(-k, 0), n - max(k, 0), k) for k, n in zip(drift, burst.shape[2:], strict=True)]
    here = burst[:, :-1, *(slice(first, stop) for first, stop, _ in spans)]
    there = burst[:, 1:, *(slice(first + k, stop + k) for first, stop, k in spans)]
    pairs = np.stack([here, there], axis=2).swapaxes(0, 1)
    return [p for p in pairs if np.isfinite(p).any(axis=(0, 2, 3)).all() and np.nanmax(p.std(1))]


class _Compared(NamedTuple):
    """The same blocks in two frames."""

    first: Blocks
    second: Array

    @classmethod
    def of(cls, pairs: Sequence[Array]) -> "_Compared | None":
        found = blocks.cut(pairs, blocks.SQUARE) if pairs else None
        if found is None or found.next_plane is None:
            return None
        known = np.isfinite(found.next_plane).all(axis=(1, 2, 3))
        if known.sum() * found.independent < _FEWEST_BLOCKS:
            return None
        return cls(Blocks(found.pixels[known], None, found.independent), found.next_plane[known])

    @property
    def differences(self) -> Blocks:
        """With one frame's noise, on the brightness of both."""
        steps = (self.first.pixels - self.second) / np.sqrt(2)
        brightness = (self.first.pixels + self.second).mean(axis=(2, 3), keepdims=True) / 2
        pixels = steps - steps.mean(axis=(2, 3), keepdims=True) + brightness
        return replace(self.first, pixels=pixels)


def _block_spectrum(noise: Noise, samples: int) -> Array:
    """The energies that noise of this kind and of variance 1 has in a block."""
    if noise.is_white:
        return np.ones(np.prod(blocks.SQUARE))
    found = blocks.cut(
        [noise.sample((samples, *_CALIBRATION), np.random.default_rng(0))], blocks.SQUARE
    )
    assert found is not None
    energies = found.energies.mean(axis=(0, 1))
    return np.maximum(energies, 1e-3 * energies.max())


def _with_growth(noise: Noise, compared: _Compared) -> Noise:
    """The variance at each brightness is measured anew."""
    spectrum = _block_spectrum(noise, compared.second.shape[1])
    limits = [limit for limit in (noise.low, noise.high) if limit is not None]
    clipped = np.isclose(compared.first.pixels[..., None], limits).any(axis=-1).mean(axis=(1, 2, 3))
    processed, level = float(bool(noise.curve)), float(spectrum.mean())
    grown = growth.fit_differences(compared.differences, spectrum / level, processed, clipped)
    factor = float(np.interp(noise.mean, grown.brightness, grown.factors))
    curve = nested(np.stack([grown.brightness, grown.factors / factor], axis=1))
    return replace(
        noise,
        sigma=float(np.sqrt(factor * grown.line(noise.mean) / level)),
        gain=float(factor * grown.gain / level),
        curve=curve if processed else (),
    )


def _is_noise_alone(compared: _Compared, noise: Noise) -> bool:
    """Whether a typical block's difference is no stronger than this noise."""
    differences = compared.differences
    variances = differences.pixels.var(axis=(2, 3)).mean(axis=1)
    return bool(np.median(variances / noise.variance(differences.means)) < _MOST_EXCESS)


def _with_spectrum(noise: Noise, pairs: Sequence[Array]) -> Noise:
    """That of the differences, once they are made equally strong everywhere."""
    fields = []
    for pair in pairs:
        mean = np.nan_to_num(pair.mean(axis=(0, 1), keepdims=True), nan=noise.mean)
        variance = noise.variance(ndimage.uniform_filter(mean, _BRIGHTNESS_WINDOW))
        fields.append(np.diff(pair, axis=1) / np.sqrt(variance))
    found = estimate(fields, 2)
    correlation = (*noise.correlation[:-2], *found.correlation)
    return replace(noise, correlation=correlation, colour=found.colour, power=found.power)


def _shared_variances(compared: _Compared, noise: Noise) -> tuple[Array, Array]:
    """Of the flatter blocks: what is white in what both frames show, and the noise's variance."""
    radius, variance = compared.first.radius, noise.variance(compared.differences.means)
    own, theirs = blocks.coefficients(compared.first.pixels), blocks.coefficients(compared.second)
    shared = (own * theirs).mean(axis=0)
    flat = np.argsort(shared[:, radius <= _MIDDLE].sum(axis=1) / variance, kind="stable")
    flat = flat[: int(_FLAT_SHARE * len(flat))]
    high = shared[flat][:, radius > _HIGH].mean(axis=1)
    middle = shared[flat][:, (radius > _MIDDLE) & (radius <= _HIGH)].mean(axis=1)
    if np.mean((middle - high) / variance[flat]) > 0:
        high = high - (middle - high) / (_SCENE_FALL - 1)
    return high, variance[flat]


def _fixed_variance(compared: _Compared, noise: Noise) -> float:
    """The grain of a scene grows with its light. A sensor's pattern is what is left without."""
    shared, variance = _shared_variances(compared, noise)
    ratios, weights = shared / variance, 1 / variance
    fixed = ratios @ weights / (weights @ weights)
    error = np.std(ratios - fixed * weights) / np.sqrt(compared.first.independent)
    if spread := np.linalg.norm(weights - weights.mean()):
        in_the_dark = ratios @ (weights - weights.mean()) / spread**2
        if in_the_dark < fixed - _FIXED_ERRORS / 2 * error / spread:
            fixed = in_the_dark
    return float(fixed) if fixed > _FIXED_ERRORS * error / np.linalg.norm(weights) else 0.0


def _with_still_stripes(noise: Noise, bursts: Sequence[Array]) -> Noise:
    """Stripes that are too faint for one frame stand out in a mean."""
    means = [burst.mean(axis=1, keepdims=True) for burst in bursts]
    rows, columns = stripes.level(means), stripes.level([mean.swapaxes(2, 3) for mean in means])
    return replace(noise, rows=max(noise.rows, rows), columns=max(noise.columns, columns))


def _improved(single: Noise, bursts: Sequence[Array], is_measured: bool) -> Noise:
    single = _with_still_stripes(single, bursts)
    bursts = [
        stripes.removed(hot_pixels.repaired(burst, None), single.rows, single.columns)
        for burst in bursts
    ]
    drifts = [_drift(burst).tolist() for burst in bursts]
    pairs = [pair for both in zip(bursts, drifts, strict=True) for pair in _pairs(*both)]
    moved = _Compared.of(pairs)
    unmoved = _Compared.of([pair for burst in bursts for pair in _pairs(burst, (0, 0))])
    if moved is None or unmoved is None:
        return single
    noise = _with_growth(_with_spectrum(_with_growth(single, moved), pairs), moved)
    is_trusted = noise.sigma**2 > _LEAST_KEPT * single.sigma**2 and _is_noise_alone(moved, noise)
    fixed = _fixed_variance(unmoved, noise)
    if np.any(drifts):  # A fraction of a pixel is left, and with it some of the scene.
        is_trusted &= noise.sigma < single.sigma
    else:  # The pattern cancelled in the differences.
        noise = replace(noise, sigma=float(np.sqrt(noise.sigma**2 + fixed)))
    chosen = replace(noise, doubt="") if is_trusted and not is_measured else single
    return replace(chosen, fixed=min(fixed**0.5, chosen.sigma))


@blas.serial()
def improved(single: Noise, bursts: Sequence[Array], is_measured: bool = False) -> Noise:
    """``single`` was estimated in single frames. Each burst is ``(S, T, Y, X)``: consecutive frames
    of one plane. What ``is_measured`` in an empty region only gains its fixed pattern."""
    bursts = [np.where(np.isfinite(b), b, np.nan).astype(np.float64) for b in bursts]
    bursts = [burst for burst in bursts if np.isfinite(burst).any()]
    if not (single.sigma and bursts) or min(bursts[0].shape[2:]) < _LEAST_SIDE:
        return single
    origin, unit = single.mean, single.sigma
    scaled = [(burst - origin) / unit for burst in bursts]
    return _improved(single.in_units(-origin / unit, 1 / unit), scaled, is_measured).in_units(
        origin, unit
    )
