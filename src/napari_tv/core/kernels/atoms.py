"""Correlating an image with atoms, and adding atoms to it. Arrays are float32."""

from typing import Any, NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    LANES,
    add_product,
    full,
    inline,
    kernel,
    load,
    maximum,
    store,
    total,
    where_above,
)

_LEAST_COUNT = 0.05
"""Chosen, in photons under an atom. It keeps one stray photon in the dark from counting as
proof."""


class Patches(NamedTuple):
    """Atoms as runs of pixels along x. Atom k has the runs from ``firsts[k]`` to ``firsts[k + 1]``.
    A row of ``runs`` holds the offsets along z, y and x from the atom's centre, the length, and the
    index of the run's first entry in ``values``."""

    firsts: Array
    runs: Array
    values: Array


class Candidates(NamedTuple):
    """Atoms that may be significant: the index of each, its centre ``(z, y, x)``, and the skewness
    of its noise."""

    atoms: Array
    places: Array
    skewness: Array


class Rule(NamedTuple):
    """For each atom: the standard deviation of its ``noise``; the score at which it begins to be
    put back, ``threshold``; and the ``most_held`` that the result's own contrast may add to that
    score. It is wholly put back at ``threshold + ramp``."""

    noise: Array
    threshold: Array
    most_held: Array
    ramp: float


@kernel
def best_comb(
    best: Array, which: Array, padded: Array, offsets: Array, weights: Array, rows: Array
) -> None:
    """The comb with the largest response at each pixel, and the magnitude of that response.

    Comb k is Σ_j weights[k, j] · padded[i + offsets[k, j]]. All arrays but those two are flat. Row
    r of the outputs begins at the index ``rows[r]`` of ``padded``.
    """
    width = len(best) // len(rows)
    for r in range(len(rows)):
        for x in range(0, width, LANES):
            largest, chosen = full(best, 0), full(best, 0)
            for k in range(len(offsets)):
                response = full(best, 0)
                for j in range(offsets.shape[1]):
                    entry = load(padded, rows[r] + x + offsets[k, j], LANES)
                    response = add_product(response, entry, full(best, weights[k, j]))
                size = maximum(response, 0 - response)
                chosen = where_above(size, largest, full(best, k), chosen)
                largest = maximum(size, largest)
            store(best, r * width + x, width - x, largest)
            store(which, r * width + x, width - x, chosen)


@kernel
def peaks(sizes: Array, least: float, above: float, strides: Array) -> Array:
    """The flat indices in ``sizes`` ``(Z, Y, X)`` of the local maxima over ``least``; and of the
    points of a grid with these ``strides`` that are ``above``, which cover a long or wide
    excess."""
    depth, height, width = sizes.shape
    found = [np.intp(0)][:0]
    for z, y in np.ndindex(depth, height):
        row, on_grid = sizes[z, y], z % strides[0] == 0 and y % strides[1] == 0
        for x in range(width):
            if row[x] <= least:
                continue
            is_kept = True
            if not (on_grid and row[x] > above and x % strides[2] == 0):
                is_kept = row[x] >= max(row[max(x - 1, 0)], row[min(x + 1, width - 1)])
                for k in range(max(z - 1, 0), min(z + 2, depth) if is_kept else 0):
                    for j in range(max(y - 1, 0), min(y + 2, height)):
                        for i in range(max(x - 1, 0), min(x + 2, width)):
                            is_kept &= sizes[k, j, i] <= row[x]
            if is_kept:
                found.append((z * height + y) * width + x)
    return np.array(found)


@inline
def _clipped_run(patches: Patches, run: int, place: Array, shape: Any) -> tuple[int, int, int]:
    """The part of a run inside the image: its flat index there, its index in ``values``, and its
    length, which is not positive if there is none."""
    z, y = place[0] + patches.runs[run, 0], place[1] + patches.runs[run, 1]
    x = place[2] + patches.runs[run, 2]
    if not (0 <= z < shape[0] and 0 <= y < shape[1]):
        return 0, 0, 0
    first, stop = max(x, 0), min(x + patches.runs[run, 3], shape[2])
    return (z * shape[1] + y) * shape[2] + first, patches.runs[run, 4] + first - x, stop - first


@inline
def _sums(
    image: Array, weights: Array, shape: Any, patches: Patches, atom: int, place: Array
) -> Any:
    """With ψ the atom inside the image and w the weights: Σ image · ψ, Σ image · w, Σ w · ψ²,
    Σ w · ψ and Σ w."""
    product = plain = norm = mass = count = full(image, 0)
    for run in range(patches.firsts[atom], patches.firsts[atom + 1]):
        at, start, length = _clipped_run(patches, run, place, shape)
        for x in range(0, length, LANES):
            value, weight = load(image, at + x, length - x), load(weights, at + x, length - x)
            psi = load(patches.values, start + x, length - x) * weight
            product, plain = product + value * psi, plain + value * weight
            norm, mass, count = norm + psi * psi, mass + psi, count + weight
    return total(product), total(plain), total(norm), total(mass), total(count)


@inline
def _add(image: Array, shape: Any, patches: Patches, atom: int, place: Array, amount: Any) -> None:
    for run in range(patches.firsts[atom], patches.firsts[atom + 1]):
        at, start, length = _clipped_run(patches, run, place, shape)
        for x in range(0, length, LANES):
            psi = load(patches.values, start + x, length - x)
            store(image, at + x, length - x, load(image, at + x, length - x) + psi * amount)


@inline
def _gaussian_score(score: float, skewness: float) -> float:
    """The Gaussian score that is as rare as this excess of a Poisson count with this skewness: the
    signed root of the deviance. A deficit has no long tail, and is left as it is."""
    if score <= 0 or skewness < 1e-3:
        return score
    mean = max(1 / skewness**2, _LEAST_COUNT)
    excess = score / skewness
    return np.sqrt(max(2 * ((mean + excess) * np.log1p(excess / mean) - excess), 0.0))


@kernel
def scores(
    residual: Array, valid: Array, shape: Any, patches: Patches, found: Candidates, noise: Array
) -> Array:
    """The signed score of each candidate, as a Gaussian one."""
    out = np.empty(len(found.atoms), np.float32)
    for k in range(len(out)):
        product, _, norm, _, _ = _sums(
            residual, valid, shape, patches, found.atoms[k], found.places[k]
        )
        score = product / (np.sqrt(max(norm, 1e-6)) * noise[found.atoms[k]])
        out[k] = _gaussian_score(score, found.skewness[k])
    return out


@kernel
def contrasts(
    result: Array, valid: Array, shape: Any, patches: Patches, found: Candidates, noise: Array
) -> Array:
    """The score of each candidate in the ``result``, above a constant background."""
    out = np.empty(len(found.atoms), np.float32)
    for k in range(len(out)):
        sums = _sums(result, valid, shape, patches, found.atoms[k], found.places[k])
        product, plain, norm, mass, count = sums
        height = (product - plain * mass / count) / max(norm - mass * mass / count, 0.05 * norm)
        out[k] = height * np.sqrt(norm) / noise[found.atoms[k]] if norm > 1e-6 else 0
    return out


@kernel
def put_back(
    residual: Array,
    added: Array,
    valid: Array,
    shape: Any,
    observed: Patches,
    scene: Patches,
    found: Candidates,
    held: Array,
    rule: Rule,
) -> Array:
    """Take the candidates in turn, and move what is significant from ``residual`` to ``added``.

    An atom is ``observed`` in the residual as it is blurred, and is added as it is in the
    ``scene``. ``held`` is the score that the result adds in the direction of each. Returns the
    magnitude of the score that each had in its turn, or 0 for one that was left.
    """
    moved = np.zeros(len(found.atoms), np.float32)
    for k in range(len(found.atoms)):
        atom, place, skewness = found.atoms[k], found.places[k], found.skewness[k]
        product, _, norm, _, _ = _sums(residual, valid, shape, observed, atom, place)
        if norm < 1e-2:
            continue
        score = product / (np.sqrt(norm) * rule.noise[atom])
        bonus = min(max(held[k] * np.sign(score), 0.0), rule.most_held[atom])
        excess = abs(_gaussian_score(score, skewness)) + bonus - rule.threshold[atom]
        if excess > 0:
            amount = np.float32(min(excess / rule.ramp, 1.0) * product / norm)
            _add(residual, shape, observed, atom, place, -amount)
            _add(added, shape, scene, atom, place, amount)
            moved[k] = excess + rule.threshold[atom] - bonus
    return moved
