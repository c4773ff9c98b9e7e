import numpy as np
import pytest
from scenes import noisy, photo
from skimage import metrics

import napari_tv as tv


def test_they_agree_with_scikit_image():
    clean, seen = photo().astype(np.uint8), noisy(photo()).clip(0, 255).astype(np.uint8)
    assert tv.metrics.psnr(clean, seen, 255) == pytest.approx(
        metrics.peak_signal_noise_ratio(clean, seen)
    )
    assert tv.metrics.ssim(clean, seen, 255) == pytest.approx(
        metrics.structural_similarity(clean, seen)
    )


def test_closed_forms_and_missing_pixels():
    assert tv.metrics.snr([10, 10, 5], [11, 9, np.nan]) == pytest.approx(20)
    assert tv.metrics.psnr([1, 2], [1, 2], 1) == np.inf
    with pytest.raises(ValueError, match="shape"):
        tv.metrics.snr(np.ones(3), np.ones(4))
