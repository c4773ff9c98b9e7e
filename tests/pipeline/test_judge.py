import numpy as np
from scenes import blurred, noisy, photo

import napari_tv as tv
from napari_tv.pipeline import judge


def test_light_from_outside_the_frame_does_not_count_as_lost_structure():
    psf, scene = tv.psf.disc(6), photo().astype(np.float32)
    scene[:5] = 2000
    seen = noisy(blurred(scene, psf)[1], 2)
    removed = judge.removed(seen, tv.restore(seen, tv.ROF(0.05), psf), tv.Noise(2), 0)
    assert 1.5 < removed.level < 2.2


def test_a_psf_wider_than_the_frame_gives_no_verdict():
    seen = noisy(photo(15, 17))
    result = tv.restore(seen, tv.ROF(1), tv.psf.gaussian(9))
    assert "too far beyond the frame" in str(judge.removed(seen, result, tv.Noise(10), 0))
