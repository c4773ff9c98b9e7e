"""Properties that the papers state of their own methods."""

import numpy as np
import pytest
import pywt
import reference
from scenes import LOPSIDED, blobs, blurred, noisy, photo, rms
from skimage.restoration import denoise_tv_chambolle

import napari_tv as tv
from napari_tv.core.wavelets import wavelet


def test_rof_moves_the_sides_of_a_step_by_weight_over_length():
    step = np.repeat([0.0, 10.0], [20, 30])
    expected = np.repeat([6 / 20, 10 - 6 / 30], [20, 30])
    np.testing.assert_allclose(tv.restore(step, tv.ROF(6), tol=1e-8).image, expected, atol=1e-3)


def test_rof_agrees_with_scikit_image():
    image = noisy(photo(41, 53)).astype(float)
    theirs = denoise_tv_chambolle(image, 10, eps=0, max_num_iter=3000)
    assert rms(tv.restore(image, tv.ROF(10), tol=1e-6).image, theirs) < 0.02


@pytest.mark.parametrize("model", [tv.SecondOrderTV(50), tv.TGV(50)], ids=repr)
def test_a_ramp_costs_nothing(model):
    ramp = np.add.outer(np.arange(13.0), 2 * np.arange(17))
    np.testing.assert_allclose(tv.restore(ramp, model, tol=1e-6).image, ramp, atol=0.02)


def test_the_constrained_form_removes_sigma():
    image = noisy(photo())
    assert rms(tv.restore(image, tv.ROF(sigma=15)).image, image) == pytest.approx(15, rel=1e-3)


@pytest.mark.parametrize("psf", [None, LOPSIDED], ids=["sharp", "blurred"])
@pytest.mark.parametrize("solver", ["additive", "multiplicative"])
@pytest.mark.parametrize("potential", ["hypersurface", "geman-mcclure", "huber"])
def test_half_quadratic_energies_never_rise(potential, solver, psf):
    model = tv.HalfQuadratic(15, 8, potential, solver)
    energy = tv.restore(
        noisy(photo(31, 37)).astype(float), model, psf, tol=0, max_iter=25
    ).history.energy
    assert (np.diff(energy) <= 1e-12 * energy[0]).all()
    assert energy[-1] < energy[0]


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(
    ("shape", "axes"), [((41,), "X"), ((23, 37), "YX"), ((5, 7, 19), "ZYX"), ((11, 13, 3), "YXS")]
)
def test_geman_mcclure_ends_where_its_energy_is_stationary(shape, axes, boundary):
    image, space = reference.picture(shape), shape[: len(axes.rstrip("S"))]
    model = tv.HalfQuadratic(3, 2, "geman-mcclure")
    result = tv.restore(image, model, axes=axes, boundary=boundary, tol=1e-10)
    u, f = (a.reshape(np.prod(space), -1) for a in (result.image, image))
    differences = reference.gradient(space, [1] * len(space), boundary == "periodic")
    t2 = sum(np.square(d @ u).sum(axis=1, keepdims=True) for d in differences) / 4
    slope = u - f + 3 / 2 * sum(d.T @ (2 / (1 + t2) ** 2 * (d @ u)) for d in differences)
    energy = np.square(u - f).sum() / 2 + 3 * 2 * (t2 / (1 + t2)).sum()
    assert result.history.energy[-1] == pytest.approx(energy, rel=1e-9)
    assert np.abs(slope).max() < 1e-3


@pytest.mark.parametrize("potential", ["hypersurface", "geman-mcclure"])
def test_gauss_seidel_keeps_its_maximum_principle(potential):
    clean = blobs((31, 37))
    image = noisy(clean)
    for result in tv.iterate(image, tv.HalfQuadratic(30, 20, potential, "gauss-seidel")):
        assert image.min() <= result.image.min() <= result.image.max() <= image.max()
    assert rms(result.image, clean) < 0.8 * rms(image, clean)


def test_gauss_seidel_deblurs():
    clean, seen = blurred(photo(41, 47), LOPSIDED)
    result = tv.restore(seen, tv.HalfQuadratic(0.2, 5, solver="gauss-seidel"), LOPSIDED)
    assert rms(result.image, clean) < 0.8 * rms(seen, clean)


def test_packet_tv_keeps_its_constraint_when_it_says_so():
    image = noisy(photo(40, 56), 20)
    result = tv.restore(image, tv.PacketTV(50))
    residual = (result.image - image).astype(float)
    shifted = [np.roll(residual, -shift, (0, 1)) for shift in range(4)]
    largest = max(np.abs(reference.packets(r, wavelet("cubic-spline"), 3)).max() for r in shifted)
    assert result.converged
    assert result.violation <= 0.01
    assert largest == pytest.approx(50 * (1 + result.violation), rel=1e-3)


def test_one_basis_is_soft_thresholding():
    image = noisy(photo(40, 56)).astype(float)
    coarse, *details = pywt.wavedec2(image, "db2", "periodization", 2)
    details = [tuple(pywt.threshold(band, 20, "soft") for band in level) for level in details]
    result = tv.restore(image, tv.PacketThreshold(20, "db2", 2, "wavelet", 1))
    np.testing.assert_allclose(
        result.image, pywt.waverec2([coarse, *details], "db2", "periodization")
    )


def test_a_named_solver_says_what_it_cannot_do():
    with pytest.raises(ValueError, match=r"'chambolle'.*PSF"):
        tv.restore(photo(), tv.ROF(1, "chambolle"), LOPSIDED)
    with pytest.raises(ValueError, match=r"'gauss-seidel'.*three dimensions"):
        tv.restore(blobs((5, 6, 7)), tv.HalfQuadratic(1, 1, solver="gauss-seidel"))


def test_l1_removes_hot_pixels_and_poisson_refuses_negative_counts():
    clean = blobs((41, 47))
    image = np.where(np.random.default_rng(0).random(clean.shape) < 0.02, 4000, clean)
    assert tv.restore(image, tv.ROF(data_term="l1")).image.max() < 160
    with pytest.raises(ValueError, match=r"negative.*-50"):
        tv.restore(clean - 100, tv.TGV(0.1, data_term="poisson"))


def test_a_deep_volume_is_solved_like_its_transpose():
    """The kernel takes the planes of the first a few at a time, and those of the second at once."""
    volume = noisy(blobs((45, 7, 601)))
    deep, shallow = (tv.restore(v, tv.ROF(10)) for v in (volume, volume.swapaxes(0, 1)))
    np.testing.assert_allclose(deep.image, shallow.image.swapaxes(0, 1), atol=0.01)
    np.testing.assert_allclose(deep.history.energy, shallow.history.energy, rtol=1e-5)
