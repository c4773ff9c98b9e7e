import numpy as np
from scenes import blurred, noisy, photo

import napari_tv as tv


def test_light_from_outside_the_frame_does_not_count_as_lost_structure():
    psf, scene = tv.psf.disc(6), photo().astype(np.float32)
    scene[:5] = 2000
    seen = noisy(blurred(scene, psf)[1], 2)
    assert tv.check_residual(seen, tv.restore(seen, tv.ROF(0.05), psf), noise=tv.Noise(2)).passed


def test_a_psf_wider_than_the_frame_gives_no_verdict():
    seen = noisy(photo(15, 17))
    result = tv.restore(seen, tv.ROF(1), tv.psf.gaussian(9))
    assert not tv.check_residual(seen, result, noise=tv.Noise(10)).is_judged
