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
    """Denoise an image, and deblur it if a point-spread function (PSF) is given.

    Parameters
    ----------
    image : array_like
        Real numbers of any type. It is not changed, rescaled or clipped. NaN and infinite pixels
        count as missing and come back as NaN. Zero padding, no-data values, burnt-in labels and
        saturated regions hold no measurement either, and come back as they are.
    model : Model, optional
        The method and its parameters, such as ``ROF(weight=20)``. By default it is ``Adaptive()``.
        A parameter that is left at None is chosen from the image.
    psf : array_like, Optics or psf.PerChannel, optional
        The blur. An array spans the spatial axes, has its origin at index ``n // 2``, and is
        normalised to sum 1. A 2-D PSF applies to each plane of a volume.
    axes : str, optional
        One letter for each axis. Z, Y and X are smoothed together. S holds colour samples, which
        share their edges; alpha passes through. Any other letter holds independent images.

        The default comes from the ``dims`` of an ``xarray.DataArray``. Otherwise it is X, YX or
        ZYX, or YXS if the last of three axes has 3 or 4 entries. More axes must be named.
    spacing : sequence of float, optional
        The pixel size along each spatial axis. ``Optics`` need it in micrometres. Otherwise only
        the ratios matter, and the sizes are equal by default.
    boundary : {"open", "periodic"}
        With ``"open"``, differences stop at the edge, and the blur may have brought in light from
        outside the frame. With ``"periodic"``, opposite edges meet.
    tol : float
        Stop when the error is this small. The error is the relative duality gap where there is
        one, so that the energy is certainly within ``tol`` of its minimum. Elsewhere it is an
        estimate of that gap.
    max_iter : int, optional
        Stop after this many iterations at the latest, with ``converged=False``.

    Returns
    -------
    Result
        The restored ``image``, the ``recipe`` that repeats it, and any ``remarks`` on how far it
        can be trusted.

    Raises
    ------
    TypeError, ValueError
        If an argument is invalid, or does not fit the image.
    MemoryError
        If the run cannot fit in memory.

    See Also
    --------
    iterate : The same run, step by step.
    restore_lazy, restore_file : For data that are larger than memory.

    Examples
    --------
    >>> import napari_tv as tv
    >>> from skimage import data
    >>> clean = data.camera()[100:164, 200:264]
    >>> noisy = tv.degrade(clean, sigma=20)
    >>> result = tv.restore(noisy)
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 5
    True
    >>> tv.restore(noisy, tv.ROF(weight=15)).converged
    True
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
    """Restore an image as ``restore`` does, and yield snapshots along the way.

    Parameters
    ----------
    image, model, psf, axes, spacing, boundary, tol, max_iter
        As for ``restore``.

    Yields
    ------
    Result
        The run so far. Each snapshot has arrays of its own, so it may be kept. The last one is what
        ``restore`` returns.

    Examples
    --------
    >>> import napari_tv as tv
    >>> from skimage import data
    >>> noisy = tv.degrade(data.camera()[100:164, 200:264], sigma=20)
    >>> snapshots = list(tv.iterate(noisy, tv.ROF(weight=15)))
    >>> snapshots[0].converged, snapshots[-1].converged
    (False, True)
    """
    axes = stated_axes(image, axes)
    return Run(image, Recipe.of(model, psf, axes, spacing, boundary, tol, max_iter)).snapshots()


def estimate_noise(image: Any, axes: str | None = None, *, region: Any = None) -> Noise:
    """Estimate the noise: its level, growth with the signal, clipping, spectrum and stripes.

    The estimate comes from a small neural network that was fitted on simulations. Where it is
    uncertain it is set low, because to remove structure is worse than to leave noise.

    Parameters
    ----------
    image : array_like
        Of a large or lazy array, only a sample is read. One noise model is fitted to all the images
        along the independent axes, so pass channels that differ one at a time.
    axes : str, optional
        As for ``restore``.
    region : tuple of slice or array_like of bool, optional
        A part that holds nothing but noise, which is then measured there. Give a mask, or slices
        such as ``np.s_[10:80, 20:90]`` for the last spatial axes or for all axes.

    Returns
    -------
    Noise
        Its ``uncertainty`` is the relative standard error of ``sigma``, and its ``doubt`` says why
        the estimate may be wrong, if there is a reason.

    Examples
    --------
    >>> import napari_tv as tv
    >>> from skimage import data
    >>> noise = tv.estimate_noise(tv.degrade(data.camera(), sigma=20))
    >>> 18 < noise.sigma < 22
    True
    """
    axes = stated_axes(image, axes)
    if not is_lazy(image):
        image = as_image(image)
    check_image(image)
    return sampled(image, Layout.of(tuple(image.shape), axes), None, region)[1]
