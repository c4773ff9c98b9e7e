"""A solver that says it has converged is near the energy of "auto", in any unit of intensity."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scenes import noisy, photo

import napari_tv as tv

UNITS = {"unit range": 1 / 255, "8-bit": 1.0, "16-bit": 257.0}
MODELS = {
    "ROF": lambda unit: tv.ROF(18 * unit),
    "ROF(sigma)": lambda unit: tv.ROF(sigma=25 * unit),
    "SecondOrderTV": lambda unit: tv.SecondOrderTV(9 * unit),
    "RelaxedTV": lambda unit: tv.RelaxedTV(22 * unit),
    "hypersurface": lambda unit: tv.HalfQuadratic(20 * unit, 4 * unit),
    "huber": lambda unit: tv.HalfQuadratic(20 * unit, 4 * unit, "huber"),
    "geman-mcclure": lambda unit: tv.HalfQuadratic(50 * unit, 90 * unit, "geman-mcclure"),
    "PacketTV": lambda unit: tv.PacketTV(62 * unit),
}
NAMED = [
    (name, solver)
    for name, model in MODELS.items()
    for solver in model(1.0).parameters()["solver"].choices[1:]
]
IMAGE = noisy(photo(255, 263), 25)


def distance(name, solver):
    """Gauss–Seidel has its own discretisation, and Geman–McClure has many local minima."""
    return 0.05 if solver == "gauss-seidel" else 0.02 if name == "geman-mcclure" else 0.005


@cache
def energy_of_auto(name):
    return tv.restore(IMAGE, MODELS[name](1.0)).history.energy[-1]


@pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS)
@pytest.mark.parametrize(("name", "solver"), NAMED)
def test_converged_is_true(name, solver, unit):
    most = 8 if solver in ("penalty", "multiplicative") else 60
    model = replace(MODELS[name](unit), solver=solver)
    result = tv.restore(IMAGE * np.float32(unit), model, max_iter=most)
    power = 1 if name in ("ROF(sigma)", "PacketTV") else 2
    excess = result.history.energy[-1] / unit**power / energy_of_auto(name) - 1
    assert not result.converged or excess < distance(name, solver)


BLUR = tv.psf.gaussian(1.0)
DEBLURRING = {
    "RelaxedTV": tv.RelaxedTV(2),
    "hypersurface": tv.HalfQuadratic(1, 2),
    "geman-mcclure": tv.HalfQuadratic(3, 40, "geman-mcclure"),
}


@pytest.mark.parametrize(
    ("name", "solver", "psf"),
    [(name, solver, None) for name, solver in NAMED if solver != "penalty"]
    + [(name, solver, BLUR) for name, solver in NAMED if name in DEBLURRING],
    ids=lambda value: "blurred" if value is BLUR else value,
)
def test_a_run_to_the_end_arrives_there(name, solver, psf):
    """The runs above are cut short, and most have not converged by then."""
    model = MODELS[name](1.0) if psf is None else DEBLURRING[name]
    image = tv.degrade(photo(25, 31), psf, sigma=25 if psf is None else 4)
    auto, named = (tv.restore(image, replace(model, solver=s), psf) for s in ("auto", solver))
    assert named.converged
    assert named.history.energy[-1] / auto.history.energy[-1] - 1 < distance(name, solver)
