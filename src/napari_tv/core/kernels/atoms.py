"""Correlating an image with atoms, and adding atoms to it. Arrays are float32."""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    LANES,
    absolute,
    add_product,
    full,
    inline,
    kernel,
    lanes_above,
    load,
    maximum,
    scratch,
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
    """Atoms that may be significant: the index of each, its centre ``(z, y, x)``, about the
    magnitude of its score, and the skewness of its noise."""

    atoms: Array
    places: Array
    scores: Array
    skewness: Array

    def chosen(self, key: Any) -> "Candidates":
        return Candidates(*(part[key] for part in self))


class Window(NamedTuple):
    """A box in a flat array, from the index ``first`` on. Rows are ``pitch`` entries apart, and
    planes ``plane`` entries."""

    first: int
    depth: int
    height: int
    width: int
    pitch: int
    plane: int

    def rows(self, first: int, stop: int) -> "Window":
        return self._replace(first=self.first + first * self.pitch, height=stop - first)


class Rule(NamedTuple):
    """For each atom: the standard deviation of its ``noise``; the score at which it begins to be
    put back, ``threshold``; and the ``most_held`` that the result's own contrast may add to that
    score. It is wholly put back at ``threshold + ramp``."""

    noise: Array
    threshold: Array
    most_held: Array
    ramp: float


@kernel
def best_comb(best: Array, source: Array, offsets: Array, weights: Array, window: Window) -> None:
    """The largest magnitude of any comb's response, at each pixel of the window.

    The response of comb k at the index i is Σ_j weights[k, j] · source[i + offsets[k, j]]. ``best``
    is laid out like ``source``.
    """
    for z in range(window.depth):
        for y in range(window.height):
            # Two vectors at a time share the cost of reading an offset and a weight.
            for x in range(0, window.width, 2 * LANES):
                i, n = window.first + z * window.plane + y * window.pitch + x, window.width - x
                largest = next_largest = full(best, 0)
                for k in range(np.uintp(len(offsets))):
                    response = next_response = full(best, 0)
                    for j in range(np.uintp(offsets.shape[1])):
                        at, weight = i + offsets[k, j], weights[k, j]
                        response = add_product(response, load(source, at, n), weight)
                        entry = load(source, at + LANES, n - LANES)
                        next_response = add_product(next_response, entry, weight)
                    largest = maximum(absolute(response), largest)
                    next_largest = maximum(absolute(next_response), next_largest)
                store(best, i, n, largest)
                store(best, i + LANES, n - LANES, next_largest)


@kernel
def peaks(
    found: Array, values: Array, window: Window, least: float, above: float, grid: Array
) -> int:
    """Find the indices in the window where the magnitude of ``values`` has a local maximum over
    ``least``; and where it is ``above`` on a grid with these steps, which cover a long or wide
    excess. The array has a margin round the window along y and x.

    Returns their count. As many as fit are written to ``found``.
    """
    count = 0
    grid_row = scratch(values, window.width)
    for x in range(0, window.width, grid[2]):
        grid_row[x] = 1
    for z in range(window.depth):
        for y in range(window.height):
            is_on_grid = z % grid[0] == 0 and y % grid[1] == 0
            for x in range(0, window.width, LANES):
                i, n = window.first + z * window.plane + y * window.pitch + x, window.width - x
                size = highest = absolute(load(values, i, n))
                if not lanes_above(size, least):
                    continue
                for dz in range(max(-1, -z), min(2, window.depth - z)):
                    for dy in range(-1, 2):
                        for dx in range(-1, 2):
                            near = load(values, i + dz * window.plane + dy * window.pitch + dx, n)
                            highest = maximum(highest, absolute(near))
                covers = where_above(size, above, load(grid_row, x, LANES) * int(is_on_grid), 0)
                is_kept = where_above(size, least, where_above(highest, size, covers, 1), 0)
                lanes = lanes_above(is_kept, 0)
                while lanes:
                    if count < len(found):
                        found[count] = i + trailing_zeros(lanes)
                    count, lanes = count + 1, lanes & (lanes - 1)
    return count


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
    Σ w · ψ and Σ w. If all weights are 1, one row of them is enough."""
    product = plain = norm = mass = count = full(image, 0)
    is_masked = len(weights) == len(image)
    for run in range(np.uintp(patches.firsts[atom]), np.uintp(patches.firsts[atom + 1])):
        at, start, length = _clipped_run(patches, run, place, shape)
        for x in range(0, length, LANES):
            # Beyond the run the weights are 0, so the other two need no mask, which is slower.
            weight = load(weights, at * is_masked + x, length - x)
            value = load(image, at + x, len(image) - at - x)
            psi = load(patches.values, start + x, len(patches.values) - start - x) * weight
            product, plain = product + value * psi, plain + value * weight
            norm, mass, count = norm + psi * psi, mass + psi, count + weight
    return total(product), total(plain), total(norm), total(mass), total(count)


@inline
def _add(image: Array, shape: Any, patches: Patches, atom: int, place: Array, amount: Any) -> None:
    for run in range(np.uintp(patches.firsts[atom]), np.uintp(patches.firsts[atom + 1])):
        at, start, length = _clipped_run(patches, run, place, shape)
        for x in range(0, length, LANES):
            # Beyond the run ψ is 0, so whole vectors can be stored, which is much faster.
            psi, room = load(patches.values, start + x, length - x), len(image) - at - x
            store(image, at + x, room, load(image, at + x, room) + psi * amount)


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
