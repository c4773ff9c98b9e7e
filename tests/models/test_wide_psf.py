"""The penalised models and Richardson–Lucy under a widefield PSF, and what they must not invent."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scenes import LOPSIDED, blobs, name
from scipy import ndimage, signal

import napari_tv as tv
from napari_tv.core import haze
from napari_tv.core.outliers import without_outliers
from napari_tv.core.problem import Problem
from napari_tv.models.methods.detail_fit import DetailFit
from napari_tv.models.methods.scaled_gradient import ScaledProximal
from napari_tv.models.methods.terms import Absolute, Gaussian, Poisson
from napari_tv.pipeline.setup import Setup
from napari_tv.pipeline.stopping import converge

SPACING = (0.3, 0.13, 0.13)
OPTICS = tv.Optics("widefield", 1.4, 0.52, 1.515)
SHAPE, COLUMNS, LIGHTS = (11, 31, 46), (8, 23, 38), (2e4, 4e4, 8e4)


def problem_of(image, psf, valid=None):
    return Problem(image[None], (1.0,) * 3, False, psf, valid, 1e-3, float(image.max()))


@cache
def spots():
    scene = np.zeros(SHAPE)
    scene[5, 15, COLUMNS] = LIGHTS
    scene = ndimage.gaussian_filter(scene, (0.4, 0.7, 0.7))
    light = signal.fftconvolve(scene, OPTICS.render(SHAPE, SPACING), "same")
    return np.random.default_rng(0).poisson(light.clip(0) + 100).astype(np.float32)


def lights(image):
    return [(image[3:8, 12:19, x - 3 : x + 4] - 100).sum() for x in COLUMNS]


@pytest.mark.parametrize(
    "model",
    [
        tv.ROF(),
        tv.ROF(data_term="poisson"),
        tv.ROF(data_term="l1"),
        tv.SecondOrderTV(),
        tv.TGV(),
        tv.RelaxedTV(),
        tv.HalfQuadratic(),
        tv.HalfQuadratic(potential="geman-mcclure"),
    ],
    ids=name,
)
def test_spots_get_their_light_back(model):
    assert haze.is_hazy(OPTICS.render(SHAPE, SPACING), periodic=False)
    image = tv.restore(spots(), model, OPTICS, spacing=SPACING, max_iter=64).image
    np.testing.assert_allclose(lights(image), LIGHTS, rtol=0.2)
    assert image[[0, -1]].max() < 0.02 * image.max()


@pytest.mark.parametrize("iterations", [20, 30, 45])
def test_momentum_keeps_the_order_of_brightness(iterations):
    model = tv.RichardsonLucy(0, iterations)
    image = tv.restore(spots(), model, OPTICS, spacing=SPACING).image
    np.testing.assert_allclose(lights(image), LIGHTS, rtol=0.15)


@pytest.mark.parametrize("model", [tv.ROF(), tv.RichardsonLucy(iterations=40)], ids=name)
def test_missing_voxels_are_not_observed(model):
    stack = spots().copy()
    stack[:, :, :3] = stack[5, 15, 23] = stack[5, 16, 23] = np.nan
    image = tv.restore(stack, model, OPTICS, spacing=SPACING).image
    np.testing.assert_allclose(lights(image)[::2], LIGHTS[::2], rtol=0.15)
    assert np.nanmax(image[:, :, :5]) < 0.02 * np.nanmax(image)


@pytest.mark.parametrize("term", ["gaussian", "poisson", "l1"])
def test_the_scaled_gradient_method_reaches_the_optimum(term):
    rng, psf = np.random.default_rng(0), LOPSIDED[None, :, :3] / LOPSIDED[:, :3].sum()
    image = rng.poisson(ndimage.uniform_filter(60 * rng.random((1, 7, 9)) ** 4, 3) + 2) * 1.0
    valid = rng.random(image.shape) > 0.1
    basis = np.eye(99).reshape(99, 9, 11)
    matrix = np.array([signal.convolve(e, psf[0], "valid")[valid[0]] for e in basis]).T
    u, problem, data = (
        cp.Variable((9, 11), nonneg=True),
        problem_of(image, psf, valid),
        image[valid],
    )
    predicted = matrix @ u.flatten("C")
    fit, misfit = {
        "gaussian": (Gaussian(problem), cp.sum_squares(predicted - data) / 2),
        "poisson": (Poisson(problem, 1.5), cp.sum(cp.kl_div(data, predicted + 1.5))),
        "l1": (Absolute(problem), cp.norm1(predicted - data)),
    }[term]
    down = cp.vstack([u[1:] - u[:-1], np.zeros((1, 11))]).flatten("C")
    across = cp.hstack([u[:, 1:] - u[:, :-1], np.zeros((9, 1))]).flatten("C")
    variation = cp.sum(cp.norm(cp.vstack([down, across]), axis=0))
    least = cp.Problem(cp.Minimize(misfit + 0.1 * variation)).solve()
    solver = ScaledProximal(problem, fit, True, tv.ROF().penalty(0.1))
    *_, last = converge(solver, 0, 1500)
    assert last.energy == pytest.approx(least, rel=1e-2 if term == "l1" else 1e-3)


@pytest.mark.parametrize("make", [Gaussian, lambda problem: Poisson(problem, 3.0)])
def test_the_slope_of_the_discounted_fit_is_its_derivative(make):
    rng, psf = np.random.default_rng(0), OPTICS.render(SHAPE, SPACING)
    image = spots().astype(float)
    fit = DetailFit(make(problem_of(image, psf, rng.random(SHAPE) > 0.2)), psf)
    prediction, move = 1.2 * image[None], rng.normal(size=(1, *SHAPE))
    change = fit.energy(prediction + 1e-3 * move) - fit.energy(prediction - 1e-3 * move)
    assert change / 2e-3 == pytest.approx(np.vdot(fit.slope(prediction), move), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "words"),
    [(tv.PacketThreshold(), ["more blurred"]), (tv.ROF(sigma=9), ["end planes"]), (tv.ROF(), [])],
)
def test_a_model_that_does_not_suit_haze_says_so(model, words):
    remarks = Setup(spots(), tv.Recipe(model, OPTICS, spacing=SPACING)).remarks()
    assert all(word in remark for word, remark in zip(words, remarks, strict=True))


@pytest.mark.parametrize("model", [tv.ROF(data_term="poisson"), tv.RichardsonLucy()], ids=name)
def test_the_poisson_weight_leaves_no_spikes_in_empty_space(model):
    image = tv.restore(spots(), model, OPTICS, spacing=SPACING).image - 100
    assert image[:, :9].max() < 0.1 * image[5, 15, COLUMNS[0]]


def test_zero_padding_is_not_observed():
    z, _, x = np.indices(SHAPE)
    is_seen = x >= z // 2 + 3
    padded, missing = (
        tv.restore(
            np.where(is_seen, spots(), fill), tv.ROF(0.1), OPTICS, spacing=SPACING, max_iter=8
        )
        for fill in (np.float32(0), np.float32("nan"))
    )
    np.testing.assert_array_equal(padded.image[is_seen], missing.image[is_seen])


def test_the_automatic_weight_spares_sparse_photons():
    optics, scene = tv.Optics("confocal", 1.4, 0.52, 1.515), np.zeros((11, 47, 50))
    scene[5, 8::15, 8::15] = np.linspace(300, 3000, 9).reshape(3, 3)
    scene = ndimage.gaussian_filter(scene, (0.4, 0.7, 0.7))
    light = signal.fftconvolve(scene, optics.render(scene.shape, SPACING), "same")
    stack = np.random.default_rng(0).poisson(light.clip(0) + 0.2)
    automatic, plain = (
        tv.restore(stack, tv.RichardsonLucy(weight), optics, spacing=SPACING)
        for weight in (None, 0)
    )
    assert tv.metrics.psnr(scene, automatic.image) > tv.metrics.psnr(scene, plain.image) - 2
    assert not any("narrower" in remark for remark in automatic.remarks)


def test_geman_mcclure_improves_a_confocal_stack():
    optics, scene = tv.Optics("confocal", 1.4, 0.52, 1.515), blobs((7, 25, 28))
    scene = ndimage.gaussian_filter(4 * scene - 180, (0.4, 1, 1))
    stack = tv.degrade(scene, optics, sigma=15, spacing=SPACING)
    model = tv.HalfQuadratic(potential="geman-mcclure")
    image = tv.restore(stack, model, optics, spacing=SPACING, max_iter=60).image
    assert tv.metrics.psnr(scene, image) > tv.metrics.psnr(scene, stack) + 2


def test_hot_voxels_are_counted_and_not_amplified():
    stack = spots().copy()
    stack[2, 5, 16] += 3000
    stack[8, 1, 30:32] += 2000
    result = tv.restore(stack, tv.ROF(), OPTICS, spacing=SPACING)
    assert any(remark.startswith("3 hot pixels") for remark in result.remarks)
    assert max(result.image[2, 5, 16], *result.image[8, 1, 30:32]) < 200


def test_point_sources_single_photons_and_lines_are_no_outliers():
    rng, psf = np.random.default_rng(0), OPTICS.render(SHAPE, SPACING)
    points = signal.fftconvolve(1e7 * (rng.random(SHAPE) > 0.999), psf, "same").clip(0)
    photons = 80 * rng.poisson(0.01, SHAPE) * rng.uniform(0.5, 1.5, SHAPE) + rng.normal(size=SHAPE)
    line = rng.normal(size=SHAPE)
    line[4, 10, 5:17] += 500
    for image in (rng.poisson(points + 5) * 1.0, photons, line):
        assert without_outliers(problem_of(image, psf))[1] == 0
