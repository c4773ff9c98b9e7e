"""The stages of Adaptive with a PSF.

ROF deblurs for a pilot. What an estimate leaves unexplained is then inverted with some damping,
added back, and shrunk as noise with the spectrum that the inverse gave it.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_tv.core import fitted
from napari_tv.core.arrays import Array
from napari_tv.core.blur import Blur, wrap_psf
from napari_tv.models.adaptive import coarse, passes
from napari_tv.models.adaptive.bases import Density
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.models.adaptive.shrinkage import shrink
from napari_tv.models.penalised import deblurring
from napari_tv.models.rof import ROF

# Chosen.
_COUNTED_SLOPE = 0.02  # Noise that grows faster with the signal is that of photon counts.
_PILOT_ITERATIONS = 200
_SPECTRUM_GRID = (16, 64, 64)
_PLANE_ROOM, _VOLUME_ROOM = 6, 2  # The inverse rings far, and must not reach the opposite edge.
_SECOND_ROUNDS = 2
_PILOT_TIME = 0.5  # Its share, for the progress bar.


class _Pilot(NamedTuple):
    """``floor`` is the intensity of no light, where the data are photon counts."""

    scene: Array
    blur: Blur
    floor: float | None


def _pilot(scaled: Scaled) -> Generator[Stage, None, _Pilot]:
    problem, floor = scaled.problem, None
    model, weight = ROF(), scaled.weight
    if scaled.slope > _COUNTED_SLOPE:
        floor = scaled.shared_intensity("floor", min(-1 / scaled.slope, float(problem.image.min())))
        if scaled.zero is not None:
            floor = max(floor, scaled.zero)
        light = max(-floor, 1.0)
        model, weight = ROF(data_term="poisson", nonnegative=True), weight / light
        problem = replace(problem, image=np.maximum(problem.image - floor, 0))
    solver = deblurring(problem, model.penalty(weight), model.fit(problem), model.nonnegative)
    blur, error = solver.blur, 1.0
    while error > problem.tol and solver.iterations < _PILOT_ITERATIONS:
        solver.advance(solver.stride())
        _, own_error = solver.measure()
        error = problem.step_log.shared("pilot error", own_error)
        scene = solver.fields[0] + (floor or 0.0)
        share = _PILOT_TIME * min(solver.iterations / _PILOT_ITERATIONS, 1)
        yield Stage(scene[blur.frame], blur.apply(scene), share)
    return _Pilot(scene, blur, floor)


def inverted_density(scaled: Scaled, psf: Array, damping: float, is_volume: bool) -> Density:
    """The noise after the damped inverse."""
    grid = _SPECTRUM_GRID if is_volume else (1, *_SPECTRUM_GRID[1:])
    z, y, x = frequencies = [2 * np.pi * fft.fftfreq(n) for n in grid]
    passed = np.abs(fft.fftn(wrap_psf(psf, grid))) ** 2
    power = scaled.noise.density(len(scaled.problem.image), y, x)[:, None]
    power = power * scaled.noise.spectrum(0, z)[:, None, None] * passed / (passed + damping) ** 2
    # The estimate's own errors come back too, also in the bands that the blur destroys.
    least = fitted.DESTROYED_NOISE * power.mean(axis=(1, 2, 3), keepdims=True)
    return Density(fitted.INVERTED_NOISE * (power + least), frequencies, is_white=False)


def stages(scaled: Scaled) -> Iterator[Stage]:
    problem = scaled.problem
    assert problem.psf is not None
    rough, blur, floor = yield from _pilot(scaled)
    damping, layers = fitted.DAMPING * scaled.weight, passes.layers(problem)
    density = inverted_density(
        scaled, problem.psf, damping, is_volume=rough[blur.window].shape[1] > 1
    )
    wide = problem.blur(room=_PLANE_ROOM if len(problem.psf) == 1 else _VOLUME_ROOM)
    inverse = 1 / (wide.power() + damping)
    scene, prediction = rough, blur.apply(rough)
    rounds = [passes.first(density), *[passes.second(density)] * _SECOND_ROUNDS]
    for step, share in zip(rounds, np.linspace(_PILOT_TIME, 1, len(rounds) + 1)[1:], strict=True):
        unexplained = wide.adjoint((problem.image - prediction) * scaled.seen, inverse)
        noisy = scene[blur.window] + unexplained[blur.window]
        variance = blur.extend(scaled.variance(prediction)[None])[0]
        guide = scene + np.float32(fitted.PILOT_KEPT) * (rough - scene)
        scene = blur.embed(
            shrink(noisy, guide[blur.window], variance[blur.window], density, step, layers)
        )
        if floor is not None:
            np.maximum(scene, floor, out=scene)
        prediction = blur.apply(scene)
        yield Stage(scene[blur.frame], prediction, share)
    lost = coarse.lost_mean((problem.image - prediction) * scaled.seen)
    yield Stage(scene[blur.frame] + lost, prediction)
