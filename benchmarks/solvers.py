"""Each model's "auto" solver against its paper's, and against 100 of scikit-image's iterations."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import peers
from common import blurred, noisy, race, scene, table

import napari_tv as tv
from napari_tv.core.arrays import Array, figure
from napari_tv.models.base import Model

PSF = tv.psf.gaussian(1.5)
PATIENCE = 30.0


def degraded(side: int, blur: bool) -> Array:
    clean = 255 * scene((524, 524))
    image = noisy(blurred(clean, PSF)[1], 4) if blur else noisy(clean, 25)
    return image[(512 - side) // 2 :, (512 - side) // 2 :][:side, :side].copy()


def to_match(
    image: Array, model: Model, psf: Array | None, auto: tv.Result, least: float
) -> tuple[float, bool]:
    """The seconds that a named solver needs to come within 1e-3 of the least energy, or for
    PacketTV to 1e-2 with a violation of 1%; and whether it got there before patience ran out."""
    end, constrained = time.perf_counter() + PATIENCE, auto.violation is not None
    for result in tv.iterate(image, model, psf, tol=0, max_iter=10**6):
        reached = result.history.energy[-1] <= least * (1.01 if constrained else 1.001)
        reached &= not constrained or (result.violation or 0) <= 0.01
        if reached or time.perf_counter() > end:
            break
    if not reached:
        return float(result.history.seconds[-1]), False
    return race(partial(tv.restore, image, model, psf, tol=0, max_iter=result.iterations))[0], True


def against_papers() -> Iterator[tuple[str, ...]]:
    cases = [
        (tv.ROF(18), False), (tv.ROF(sigma=25), False), (tv.SecondOrderTV(9), False),
        (tv.RelaxedTV(22), False), (tv.RelaxedTV(1), True), (tv.HalfQuadratic(20, 4), False),
        (tv.HalfQuadratic(0.5, 0.6), True), (tv.HalfQuadratic(50, 90, "geman-mcclure"), False),
        (tv.PacketTV(62), False),
    ]  # fmt: skip
    for model, blur in cases:
        image, psf = (
            degraded(256 if isinstance(model, tv.PacketTV | tv.RelaxedTV) else 512, blur),
            PSF if blur else None,
        )
        auto = tv.restore(image, model, psf)
        convex = getattr(model, "potential", "") != "geman-mcclure"
        least = (tv.restore(image, model, psf, tol=1e-4) if convex else auto).history.energy[-1]
        own, _ = to_match(image, model, psf, auto, least)
        ratios = []
        # Gauss–Seidel has its own discretisation, and so another energy.
        for solver in (s for s in model.parameters()["solver"].choices[1:] if s != "gauss-seidel"):
            seconds, reached = to_match(image, replace(model, solver=solver), psf, auto, least)
            ratios.append(f"{solver} {'' if reached else 'over '}{figure(seconds / own, 2)}×")
        words = [type(model).__name__, *["constrained"] * bool(getattr(model, "sigma", 0))]
        words += ["Geman–McClure"] * (not convex) + ["deblurring"] * blur + [f"{len(image)}²"]
        yield ", ".join(words), f"{figure(own * 1e3)} ms", ", ".join(ratios)


def against_chambolle() -> Iterator[tuple[str, ...]]:
    cases = [
        (tv.SecondOrderTV(), None, 1),
        (tv.HalfQuadratic(), None, 1),
        (tv.ROF(), PSF, 3),
        (tv.PacketTV(), None, 4.75),
    ]
    for model, psf, most in cases:
        image = degraded(512, psf is not None)
        call = partial(tv.restore, image, model, psf)
        call()
        own, theirs = race(call, partial(peers.chambolle, image, 18, 100), patience=15)
        case = f"`{type(model).__name__}()`" + ", deblurring" * (psf is not None)
        yield case, f"{figure(own * 1e3)} ms", f"{own / theirs:.2f}×", f"at most {most}×"


if __name__ == "__main__":
    table(
        ("512², automatic parameters", "Time", "Of 100 Chambolle iterations", "Target"),
        against_chambolle(),
    )
    table(
        ("To equal energy", '`"auto"`', "The papers' solvers take (target: 3× or more)"),
        against_papers(),
    )
