"""What was removed, the edges, and scores against a reference."""

from collections.abc import Callable

import numpy as np

from napari_tv import metrics
from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.models import HalfQuadratic
from napari_tv.pipeline.axes import Layout
from napari_tv.pipeline.degrade import reblur
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.setup import Setup


def _each(image: Array, result: Result, change: Callable[[Array, Setup, int], Array]) -> Array:
    """A copy of the result, in which ``change`` has been applied to each image ``(S, Z, Y, X)``. It
    is also given the setup and the index of the image's channel."""
    setup, out = Setup(image, result.recipe), result.image.copy()
    images = setup.layout.images(out)
    for index in np.ndindex(images.shape[:-4]):
        threads.check_cancelled()
        channel = setup.layout.channel(index)
        images[index] = change(images[index], setup.for_channel(channel), channel)
    return out


def residual(image: Array, result: Result) -> Array:
    """The residual f − Ku, which is what was removed. An alpha sample keeps the result's values."""
    out = _each(image, result, lambda restored, setup, _: reblur(restored, setup))
    layout = Layout.of(image.shape, result.recipe.axes)
    np.subtract(layout.images(image), layout.images(out), out=layout.images(out))
    return out


def edges(result: Result) -> Array:
    """A HalfQuadratic result's edge indicator, the same in each colour sample."""
    model = result.model
    assert isinstance(model, HalfQuadratic)
    return _each(
        result.image, result, lambda u, setup, k: model.for_channel(k).edges(setup.problem(u))
    )


def scores(reference: Array, image: Array) -> str:
    """PSNR, SNR and SSIM. The peak is 255 for an 8-bit reference, and otherwise its range."""
    peak = 255 if reference.dtype == np.uint8 else None
    text = f"PSNR {metrics.psnr(reference, image, peak):.2f} dB"
    text += f", SNR {metrics.snr(reference, image):.2f} dB"
    if max(image.shape) >= metrics.SSIM_WINDOW:
        text += f", SSIM {metrics.ssim(reference, image, peak):.3f}"
    return text
