"""The stages of Adaptive under a compact PSF, after the BM3D deblurring of Dabov et al. (2008).

With the image f and the blur K, the first estimate u is ROF's deblurring. It is called the pilot.
Three rounds then refine it:

    z = u + Kᵀ(KKᵀ + damping)⁻¹ (f − Ku)
    u ← collaborative filtering of z, guided by a mix of u and the pilot

z is sharp, but holds noise that the inverse has coloured. The filter is given that noise's
spectrum. All intensities are in units of the noise: see ``Scaled``.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_tv.core import fitted
from napari_tv.core.arrays import Array
from napari_tv.core.blur import Blur
from napari_tv.models.adaptive import coarse, passes
from napari_tv.models.adaptive.bases import Density
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.models.adaptive.shrinkage import shrink
from napari_tv.models.penalised import deblurring
from napari_tv.models.rof import ROF
from napari_tv.noise import spectrum

# Chosen.
_LEAST_PHOTON_SLOPE = 0.02  # A variance that grows faster with the signal is that of photon counts.
_PILOT_ITERATIONS = 200  # At most.
_PILOT_TIME = 0.5  # The pilot's share of the time, for the progress bar.
_WIENER_ROUNDS = 2  # After the first round, which thresholds.
# The inverse filter rings far, and must not wrap round to the opposite edge. So its grid has this
# many times the usual gap between opposite edges: see ``core.blur.Blur``.
_PLANE_ROOM, _VOLUME_ROOM = 6, 2


class _Pilot(NamedTuple):
    """The ``scene`` on the grid of ``blur``. For photon counts, ``floor`` is the intensity of no
    light; otherwise it is None."""

    scene: Array
    blur: Blur
    floor: float | None


def _pilot(scaled: Scaled) -> Generator[Stage, None, _Pilot]:
    """Deblur by ROF, with the Poisson data term if the noise is that of photons. Each measurement
    of the solver is yielded as a stage.
    """
    problem, floor = scaled.problem, None
    model, weight = ROF(), scaled.weight
    if scaled.slope > _LEAST_PHOTON_SLOPE:
        # The variance 1 + slope · intensity falls to 0 where there is no light.
        floor = scaled.shared_intensity("floor", min(-1 / scaled.slope, float(problem.image.min())))
        if scaled.zero is not None:
            floor = max(floor, scaled.zero)
        # The mean intensity is 0, so the mean count is −floor. Its inverse is the fit's curvature.
        mean_count = max(-floor, 1.0)
        model, weight = ROF(data_term="poisson", nonnegative=True), weight / mean_count
        problem = replace(problem, image=np.maximum(problem.image - floor, 0))
    solver = deblurring(problem, model.penalty(weight), model.fit(problem), model.nonnegative)
    blur, error = solver.blur, 1.0
    while error > problem.tol and solver.iterations < _PILOT_ITERATIONS:
        solver.advance(solver.stride())
        _, tile_error = solver.measure()
        error = problem.step_log.shared("pilot error", tile_error)  # All tiles stop together.
        scene = solver.fields[0] + (floor or 0.0)
        progress = _PILOT_TIME * min(solver.iterations / _PILOT_ITERATIONS, 1)
        yield Stage(scene[blur.frame], blur.apply(scene), progress)
    return _Pilot(scene=scene, blur=blur, floor=floor)


def inverted_density(scaled: Scaled, psf: Array, damping: float, is_volume: bool) -> Density:
    """The noise's spectrum after the damped inverse: its own, times |K̂|² / (|K̂|² + damping)²."""
    z, y, x = frequencies = spectrum.grid_frequencies(is_volume)
    transfer_power = spectrum.power_on_grid(psf, is_volume)
    power = scaled.noise.density(len(scaled.problem.image), y, x)[:, None]
    power = power * scaled.noise.spectrum(0, z)[:, None, None]
    power = power * transfer_power / (transfer_power + damping) ** 2
    # z also holds the errors of u, even at the frequencies that the blur destroys.
    error_power = fitted.DESTROYED_NOISE * power.mean(axis=(1, 2, 3), keepdims=True)
    return Density(fitted.INVERTED_NOISE * (power + error_power), frequencies, is_white=False)


def stages(scaled: Scaled) -> Iterator[Stage]:
    problem = scaled.problem
    assert problem.psf is not None
    pilot, blur, floor = yield from _pilot(scaled)
    damping, layers = fitted.DAMPING * scaled.weight, passes.layers(problem)
    density = inverted_density(
        scaled, problem.psf, damping, is_volume=pilot[blur.window].shape[1] > 1
    )
    padded_blur = problem.blur(room=_PLANE_ROOM if len(problem.psf) == 1 else _VOLUME_ROOM)
    inverse = 1 / (padded_blur.power() + damping)
    scene, prediction = pilot, blur.apply(pilot)
    rounds = [passes.first(density), *[passes.second(density)] * _WIENER_ROUNDS]
    for step, progress in zip(
        rounds, np.linspace(_PILOT_TIME, 1, len(rounds) + 1)[1:], strict=True
    ):
        correction = padded_blur.adjoint((problem.image - prediction) * scaled.seen, inverse)
        noisy = scene[blur.window] + correction[blur.window]
        variance = blur.extend(scaled.variance(prediction)[None])[0]
        guide = scene + np.float32(fitted.PILOT_KEPT) * (pilot - scene)
        scene = blur.embed(
            shrink(noisy, guide[blur.window], variance[blur.window], density, step, layers)
        )
        if floor is not None:
            np.maximum(scene, floor, out=scene)
        prediction = blur.apply(scene)
        yield Stage(scene[blur.frame], prediction, progress)
    # Shrinkage may have moved the local mean, which the blur does not change.
    lost = coarse.lost_mean((problem.image - prediction) * scaled.seen)
    yield Stage(scene[blur.frame] + lost, prediction)
