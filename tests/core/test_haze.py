import numpy as np
import pytest
from scipy import ndimage, signal

import napari_tv as tv
from napari_tv.core.haze import HazyBlur
from napari_tv.core.knots import Knots, interpolation

FRAME = (9, 61, 70)
WIDE = tv.Optics("widefield", 1.4, 0.52, 1.515).render(FRAME, (0.3, 0.13, 0.13))
RNG = np.random.default_rng(0)
SHARP_FAR_OUT = np.pad(np.ones((3, 1, 1)), [(3, 3), (10, 60), (35, 35)])
SHARP_FAR_OUT[4, 35, 35] = 5


@pytest.mark.parametrize(
    ("psf", "error"),
    [(WIDE, 0.02), (WIDE[1:, 1:, :-1], 0.02), (RNG.random((2, 4, 5)), 1e-9), (SHARP_FAR_OUT, 1e-9)],
    ids=["wide", "even", "small", "rough"],
)
def test_it_is_the_convolution_and_has_the_right_adjoint(psf, error):
    blur = HazyBlur(FRAME, psf, False, np.float64)
    scene, image = RNG.random((1, *blur.scene)) ** 200, RNG.normal(size=(1, *FRAME))
    whole = signal.fftconvolve(scene[0], psf)
    exact = whole[tuple(slice(k // 2, None) for k in psf.shape)][blur.frame]
    assert np.linalg.norm(blur.apply(scene)[0] - exact) < error * np.linalg.norm(exact)
    assert np.vdot(blur.apply(scene), image) == pytest.approx(np.vdot(scene, blur.adjoint(image)))


def test_the_scene_does_not_grow_with_the_psf():
    wider = np.pad(WIDE, [(20, 20), (100, 100), (100, 100)], constant_values=1e-12)
    assert HazyBlur(FRAME, wider, False, np.float32).scene == (15, 93, 102)


@pytest.mark.parametrize("shape", [(1, 3, 3), (4, 2, 5), (13, 9, 4)])
def test_a_periodic_blur_wraps_along_every_axis(shape):
    psf, scene = RNG.random(shape), RNG.random((2, 5, 7, 38))
    blur = HazyBlur(scene.shape[1:], psf, True, np.float64)
    for ours, theirs in ((blur.apply, ndimage.convolve), (blur.adjoint, ndimage.correlate)):
        np.testing.assert_allclose(ours(scene), theirs(scene, psf[None], mode="wrap"))


def test_the_damped_inverse_undoes_the_blur_of_a_spot():
    blur = HazyBlur((15, 21, 26), np.array([[[1.0, 6, 2]], [[0, 20, 1]]]) / 30, False, np.float64)
    scene = np.zeros((1, *blur.scene))
    scene[0, 8, 9, 14] = 1
    np.testing.assert_allclose(
        blur.damped_inverse(blur.apply(scene), 1e-9), scene[blur.frame], atol=1e-6
    )


def test_knots_are_products_with_their_matrices():
    along_y, along_x = interpolation(45, 4)[:, 9:], interpolation(70, 8)
    knots, image = Knots(along_y, along_x), RNG.random((2, 3, 36, 70))
    sums = knots.sums(image)
    np.testing.assert_allclose(sums, along_y @ image @ along_x.T)
    expected = image + along_y.T @ sums @ along_x
    np.testing.assert_allclose(knots.add_interpolated(image, sums), expected)
