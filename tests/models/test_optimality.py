"""Every convex model against CVXPY."""

from dataclasses import replace

import numpy as np
import pytest
from reference import optimum, picture
from scenes import LOPSIDED

import napari_tv as tv

CASES = {
    "1-D": ((37,), {}),
    "2-D": ((11, 9), {}),
    "periodic": ((11, 9), {"boundary": "periodic"}),
    "colour": ((7, 9, 3), {"axes": "YXS"}),
    "3-D": ((4, 5, 7), {"spacing": (2.5, 1.0, 1.2)}),
    "blur": ((11, 9), {"psf": LOPSIDED}),
    "periodic blur": ((11, 9), {"psf": LOPSIDED, "boundary": "periodic"}),
    "colour blur": ((7, 5, 3), {"psf": LOPSIDED[:2, 1:], "axes": "YXS"}),
    "3-D blur": ((3, 5, 6), {"psf": LOPSIDED.reshape(2, 2, 3), "spacing": (2.0, 1.0, 1.0)}),
}
MODELS = [
    tv.ROF(0.8),
    tv.ROF(sigma=1.3),
    tv.SecondOrderTV(0.5),
    tv.RelaxedTV(0.8),
    tv.HalfQuadratic(0.8, 0.5),
    tv.HalfQuadratic(0.8, 0.5, "huber"),
    tv.TGV(0.8, 1.5),
    tv.PacketTV(3.0, "db2", depth=2, shifts=2),
]


def check(image, model, options, within=1e-3, **stopping):
    value, minimiser = optimum(image, model, **options)
    result = tv.restore(image, model, **options, **stopping)
    assert result.history.energy[-1] == pytest.approx(value, rel=within)
    return result, minimiser


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_auto_reaches_the_optimum(model, case):
    shape, options = CASES[case]
    result, minimiser = check(picture(shape), model, options, 2e-4, tol=1e-5)
    assert result.converged
    if not isinstance(model, tv.PacketTV) and "psf" not in options:
        np.testing.assert_allclose(result.image, minimiser, atol=0.05)


@pytest.mark.parametrize("case", ["2-D", "3-D", "blur", "periodic blur"])
@pytest.mark.parametrize("model", MODELS[:-1], ids=repr)
def test_the_default_tolerance_holds(model, case):
    shape, options = CASES[case]
    check(picture(shape, seed=1).astype(np.float32), model, options)


@pytest.mark.parametrize("case", ["1-D", "2-D", "periodic", "colour", "3-D"])
@pytest.mark.parametrize("model", MODELS[:2], ids=repr)
def test_rof_gap_is_a_guarantee(model, case):
    shape, options = CASES[case]
    image = picture(shape)
    result, _ = check(image, model, options, 2e-6, tol=1e-6)
    history, least = result.history, optimum(image, model, **options)[0]
    assert (history.energy * (1 - history.error) <= least * (1 + 1e-7)).all()


@pytest.mark.parametrize("case", ["2-D", "colour", "blur", "3-D blur"])
@pytest.mark.parametrize("model", [tv.ROF(), tv.SecondOrderTV(), tv.TGV()], ids=repr)
@pytest.mark.parametrize(
    "term",
    [
        {"data_term": "poisson", "weight": 0.3, "background": 1.5},
        {"data_term": "l1", "weight": 0.6},
    ],
)
def test_other_data_terms(term, model, case):
    shape, options = CASES[case]
    counts = np.random.default_rng(2).poisson(np.maximum(picture(shape) - 7, 0.5)).astype(float)
    check(counts, replace(model, **term), options, 3e-4, tol=1e-5, max_iter=15_000)


@pytest.mark.parametrize("case", ["2-D", "blur"])
@pytest.mark.parametrize("model", [MODELS[0], *MODELS[2:-1]], ids=repr)
def test_nonnegative(model, case):
    shape, options = CASES[case]
    result, _ = check(picture(shape) - 11, replace(model, nonnegative=True), options, tol=1e-5)
    assert result.image.min() == 0


NAMED = [
    *(
        (m, s, c)
        for m in MODELS[:3]
        for s in ("projection", "chambolle")
        for c in ("colour", "3-D", "periodic")
    ),
    *((MODELS[3], "fista", c) for c in ("2-D", "periodic blur", "colour blur")),
    *(
        (m, s, c)
        for m in MODELS[4:6]
        for s in ("additive", "multiplicative", "gradient", "nesterov")
        for c in ("colour", "3-D", "blur", "periodic blur")
    ),
]


@pytest.mark.parametrize(("model", "solver", "case"), NAMED, ids=repr)
def test_the_papers_solvers_reach_the_same_value(model, solver, case):
    shape, options = CASES[case]
    check(picture(shape), replace(model, solver=solver), options, tol=2e-4)


@pytest.mark.parametrize("case", ["2-D", "blur"])
def test_the_penalty_method_approaches_it(case):
    shape, options = CASES[case]
    model = replace(MODELS[-1], solver="penalty")
    result, _ = check(picture(shape), model, options, 0.1, max_iter=1500)
    assert result.violation < 0.01
