import numpy as np
import pytest
from scipy import signal

import napari_tv as tv
from napari_tv.core.haze import HazyBlur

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
