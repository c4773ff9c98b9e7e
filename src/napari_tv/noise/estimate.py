"""Estimating the noise from the image alone, in the DCT of its flattest blocks.

Flat blocks are picked by one half of their coefficients and measured on the other half. Picking
and measuring on the same ones would favour blocks where the noise happened to be weak.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_tv.core.arrays import Array, Shape
from napari_tv.noise import spectra
from napari_tv.noise.model import Noise

_MOST_BLOCKS = 4096
_FLAT_SHARE = 0.25


@dataclass
class _Blocks:
    """Blocks of pixels ``(count, y, x)``, and those one plane and one colour sample further."""

    pixels: Array
    next_plane: Array | None
    next_sample: Array | None


def _cut(images: Sequence[Array], block: Shape) -> _Blocks:
    """Blocks spread over images ``(S, Z, Y, X)``, without those that hold no noise to measure."""
    rng = np.random.default_rng(0)
    parts: tuple[list[Array], ...] = ([], [], [])
    most = max(_MOST_BLOCKS // len(images), 16)
    for image in images:
        windows = sliding_window_view(image, block, axis=(2, 3))
        steps = block if image.size >= most * np.prod(block) else [max(1, n // 2) for n in block]
        windows = windows[:, :, :: steps[0], :: steps[1]]
        count = int(np.prod(windows.shape[:4]))
        picked = np.arange(count) if count <= most else np.sort(rng.choice(count, most, False))
        s, z, y, x = np.unravel_index(picked, windows.shape[:4])
        parts[0].append(windows[s, z, y, x])
        parts[1].append(windows[s, np.abs(z - 1) % image.shape[1], y, x])
        parts[2].append(windows[s - 1, z, y, x])
    pixels, planes, samples = (np.concatenate(part) for part in parts)
    # A block that is constant even in part lies on padding, a mask or a saturated area.
    ends = [pixels[:, 0], pixels[:, -1]] + [pixels[:, :, 0], pixels[:, :, -1]] * (block[0] > 1)
    finite = np.isfinite(pixels).all(axis=(1, 2))
    keep = finite & np.all([(end != end[:, :1]).any(axis=1) for end in ends], axis=0)
    if keep.sum() < 0.02 * len(keep):  # Sparse photons leave few such blocks; clean graphics none.
        keep = finite
    samples_count, depth = images[0].shape[:2]
    return _Blocks(
        pixels[keep].astype(np.float64),
        planes[keep] if depth > 1 else None,
        samples[keep] if samples_count > 1 else None,
    )


def _clipping(pixels: Array) -> tuple[float | None, float | None, Array]:
    """The extremes at which values pile up, and the share of each block that lies there."""
    limits: list[float | None] = []
    share = np.zeros(len(pixels))
    for extreme in (pixels.min(), pixels.max()):
        hits = (pixels == extreme).mean(axis=(1, 2))
        piled = hits.mean() > 1e-3 and hits.sum() * pixels[0].size > 8
        limits.append(float(extreme) if piled else None)
        share += hits * piled
    return limits[0], limits[1], share


def _transform(pixels: Array) -> Array:
    return fft.dctn(pixels, axes=(1, 2), norm="ortho").reshape(len(pixels), -1)


def _bins(means: Array, clipped: Array) -> list[Array]:
    """The blocks in groups of like brightness, finer at the bright end where they thin out."""
    order = np.argsort(means, kind="stable")
    count = int(np.clip(len(order) // 100, 1, 12))
    cuts = [len(order) * k // count for k in range(1, count)]
    cuts += [
        len(order) - (len(order) // count >> k) for k in (1, 2) if len(order) // count >> k > 60
    ]
    bins = np.split(order, cuts)
    for most in (0.03, 0.15):
        clear = [group for group in bins if clipped[group].mean() < most]
        if sum(map(len, clear)) >= 0.15 * len(order):
            return clear
    return bins


def _line(means: Array, variances: Array, spread: Array) -> tuple[float, float]:
    """Intercept and slope through the variances, which texture can only have raised."""
    best = (np.inf, 0.0, 0.0)
    for sloped in (False, True)[: 1 + (len(means) > 2 and np.ptp(means) > 0)]:
        design = np.stack([np.ones_like(means), (means - means.mean()) * sloped], axis=1)
        weights = 1 / (spread * variances)
        for _ in range(6):
            fit = np.linalg.lstsq(design * weights[:, None], variances * weights)[0]
            line = np.maximum(design @ fit, 0.3 * variances.min())
            excess = np.log(variances / line) / spread
            weights = 1 / (spread * line * np.sqrt(1 + np.where(excess > 0, 0.5, 0.05) * excess**2))
        cost = np.log1p(excess**2).sum() + 6 * sloped
        if fit[1] >= 0 and cost < best[0]:
            best = (cost, float(fit[0] - fit[1] * means.mean()), float(fit[1]))
    return best[1:]


def _flattest(scores: Array, share: float) -> Array:
    count = min(len(scores), max(int(share * len(scores)), 12))
    return np.argpartition(scores, count - 1)[:count]


def _correlation(a: Array, b: Array | None, flat: Array, weights: Array) -> float:
    """The correlation of the coefficients ``a`` with those of the blocks ``b``, where flat."""
    if b is None:
        return 0.0
    a, b = a[flat], _transform(np.nan_to_num(b[flat].astype(np.float64), posinf=0, neginf=0))
    energies = np.sqrt((a * a) @ weights * ((b * b) @ weights))
    each = (a * b) @ weights / np.maximum(energies, 1e-300)
    middle = float(np.median(each))
    return round(min(middle, 0.99), 3) if middle > 0.1 else 0.0


def _from_differences(images: Sequence[Array]) -> Noise:
    """For images too small for blocks: white noise, from the median step between neighbours."""
    steps = np.concatenate([np.diff(i, axis=a).ravel() for i in images for a in (1, 2, 3)])
    steps = np.abs(steps[np.isfinite(steps)])
    return Noise(float(np.median(steps)) / (0.6745 * 2**0.5) if steps.size else 0.0)


def estimate(images: Sequence[Array], spatial_axes: int) -> Noise:
    """The one noise model that fits these images ``(S, Z, Y, X)``, in which NaN means missing."""
    shape = images[0].shape[1:]
    order = [0, 1, 2] if min(shape[1:]) >= 8 else [int(a) for a in np.argsort(shape, kind="stable")]
    images = [image.transpose(0, *(axis + 1 for axis in order)) for image in images]
    height, width = images[0].shape[2:]
    block, fewest = ((8, 8), 4) if height >= 8 else ((1, 16), 128)
    if width < block[1] or len((blocks := _cut(images, block)).pixels) < fewest:
        return _from_differences(images)
    low, high, clipped = _clipping(blocks.pixels)
    means = blocks.pixels.mean(axis=(1, 2))
    coefficients = _transform(blocks.pixels - means[:, None, None])
    energies = coefficients**2
    typical = float(np.median(energies.mean(axis=1)))
    if typical <= (1e-12 * np.abs(means).max()) ** 2:
        return Noise(0.0, mean=float(means.mean()))

    radius = spectra.radii(block)
    # Both halves hold waves along y alone and along x alone, so that both notice any edge.
    half = np.add.outer(*map(np.arange, block)).ravel() % 2 == 0
    halves = [(mask & (radius > 0), ~mask & (radius > 0)) for mask in (half, ~half)]
    bins = _bins(means, clipped)
    usable = np.concatenate(bins)
    spectrum = np.ones(radius.size)
    for _ in range(2):
        # Structure shows at low frequencies; noise is measured where it stands out the most.
        telling = 1 / (spectrum + 0.2) / (radius + 0.15)
        quiet = np.minimum(spectrum * radius**3, 0.3) / spectrum
        scores = [energies @ (telling * pick) for pick, _ in halves]
        picks = [[group[_flattest(s[group], _FLAT_SHARE)] for s in scores] for group in bins]
        powers = np.array(
            [
                sum(
                    energies[p].mean(axis=0) * rest
                    for p, (_, rest) in zip(pair, halves, strict=True)
                )
                for pair in picks
            ]
        )
        middle = (radius > 0.2) / (radius + 0.1) ** 2
        variances, coarser = (powers @ w / (spectrum @ w) + 1e-9 * typical for w in (quiet, middle))
        # Where even the flattest blocks hold texture, it shows in the middle frequencies first.
        texture = coarser / variances / max((coarser / variances).min(), 1) - 1
        counts = np.array([len(pair[0]) for pair in picks])
        spread = 0.025 + 0.25 / np.sqrt(counts) + 0.3 * np.clip(texture - 0.05, 0, 2)
        brightness = np.array([means[np.concatenate(pair)].mean() for pair in picks])
        intercept, gain = _line(brightness, variances, spread)
        local = np.maximum(intercept + gain * means, 0.5 * variances.min())
        tiers = flat, next_flat, busy = np.zeros((3, radius.size))
        for score, (_, rest) in zip(scores, halves, strict=True):
            ranked = usable[np.argsort(score[usable] / local[usable], kind="stable")]
            count = min(len(ranked), max(int(0.5 * _FLAT_SHARE * len(ranked)), 24))
            ranks = ranked[:count], ranked[count // 2 : 3 * count], ranked[len(ranked) // 2 :]
            for out, chosen in zip(tiers, ranks, strict=True):
                out += (
                    rest * np.einsum("b,bk->k", 1 / local[chosen], energies[chosen]) / len(chosen)
                )
        if not flat.any():
            return Noise(0.0, mean=float(means.mean()))
        unevenness = float(next_flat @ radius / (flat @ radius))
        level, spectrum, along = spectra.separate(flat, busy - flat, unevenness, count, block)

    calm = ranked[: 2 * count]
    across = _correlation(coefficients, blocks.next_plane, calm, quiet)
    lags = dict(zip(order, [across ** (np.arange(5) ** 2), *along], strict=True))
    correlation = [np.trim_zeros(np.round(lags[axis][1:], 3), "b") for axis in range(3)]
    mean = float(means.mean())
    return Noise(
        sigma=float(np.sqrt(level * max(intercept + gain * mean, local.min()))),
        gain=level * gain,
        mean=mean,
        correlation=tuple(map(tuple, correlation[3 - spatial_axes :])),
        colour=_correlation(coefficients, blocks.next_sample, calm, quiet),
        low=low,
        high=high,
    )
