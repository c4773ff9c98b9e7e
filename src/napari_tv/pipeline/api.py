"""The public functions for arrays in memory."""

from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import ArrayLike

from napari_tv.models.base import Model
from napari_tv.noise.model import Noise
from napari_tv.pipeline.automatic import sampled
from napari_tv.pipeline.axes import Layout, stated_axes
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.run import Run
from napari_tv.pipeline.setup import as_image, check_image, is_lazy


def restore(
    image: ArrayLike,
    model: Model | None = None,
    psf: Any = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    boundary: str = "open",
    tol: float = 1e-3,
    max_iter: int | None = None,
) -> Result:
    """Denoise an image, and deblur it if a PSF is given.

    Parameters
    ----------
    image
        Real numbers of any type. It is not changed, rescaled or clipped. NaN and infinite pixels
        count as missing and come back as NaN. Zero padding, no-data values, burnt-in labels and
        saturated regions hold no measurement either, and come back as they are.
    model
        ``Adaptive()`` by default. Parameters left at None are chosen from the image.
    psf
        The blur, over the spatial axes, with its origin at index ``n // 2``. It is normalised to
        sum 1. A 2-D PSF applies to each plane of a volume.
    axes
        One letter for each axis. Z, Y and X are smoothed together, S (RGB samples) shares its
        edges, and any other letter holds independent images. By default those that the ``dims`` of
        an ``xarray.DataArray`` name; else X, YX, then YXS if the last of three axes has 3 or 4
        entries, else ZYX. Alpha passes through.
    spacing
        The pixel size along each spatial axis. Only the ratios matter.
    boundary
        ``"open"``: differences stop at the edge, and blur may have drawn on pixels outside the
        frame. ``"periodic"``: everything wraps.
    tol
        Stop when the error is this small. The error is the relative duality gap where there is
        one, so that the energy is certainly within ``tol`` of its minimum; elsewhere an estimate.
    max_iter
        Stop after this many iterations at the latest, with ``converged=False``.

    Examples
    --------
    >>> result = restore(stack, ROF(weight=20), axes="ZYX", spacing=(0.3, 0.1, 0.1))
    """
    axes = stated_axes(image, axes)
    return Run(image, Recipe.of(model, psf, axes, spacing, boundary, tol, max_iter)).complete()


def iterate(
    image: ArrayLike,
    model: Model | None = None,
    psf: Any = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    boundary: str = "open",
    tol: float = 1e-3,
    max_iter: int | None = None,
) -> Iterator[Result]:
    """Like ``restore``, but yield snapshots along the way. The last is what ``restore`` returns.

    Each snapshot has arrays of its own.
    """
    axes = stated_axes(image, axes)
    return Run(image, Recipe.of(model, psf, axes, spacing, boundary, tol, max_iter)).snapshots()


def estimate_noise(image: Any, axes: str | None = None, *, region: Any = None) -> Noise:
    """The noise's level, its growth with the signal, its clipping, its spectrum and stripes.

    One model is fitted to all images along the independent axes, so pass channels that differ one
    at a time. Of a large or lazy array only a sample is read. ``uncertainty`` is the
    relative standard error of ``sigma``. Where it is large the estimate is set low, since to remove
    structure is worse than to leave noise, and ``doubt`` says why.

    ``region`` marks a part that holds nothing but noise, which is then measured there: slices for
    the last spatial axes, such as ``np.s_[10:80, 20:90]``, or for all axes; or a boolean mask.
    """
    axes = stated_axes(image, axes)
    if not is_lazy(image):
        image = as_image(image)
    check_image(image)
    return sampled(image, Layout.of(tuple(image.shape), axes), None, region)[1]
