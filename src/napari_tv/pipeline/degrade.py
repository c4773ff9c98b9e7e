"""Blur and noise on purpose, to repeat an experiment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_tv.core.arrays import Array
from napari_tv.core.haze import HazyBlur, is_hazy
from napari_tv.core.problem import Problem
from napari_tv.models.parameters import Parameter
from napari_tv.pipeline.axes import stated_axes
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.setup import Setup, as_image


def reblur(image: Array, setup: Setup) -> Array:
    """K applied to one image ``(S, Z, Y, X)``. Missing pixels stay NaN."""
    problem = setup.problem(image)
    return (
        blurred(problem)
        if problem.valid is None
        else np.where(problem.valid, blurred(problem), np.nan)
    )


def blurred(problem: Problem) -> Array:
    """The blur K applied to the problem's image.

    The edge pixels are repeated beyond an open edge. For a wide PSF they are repeated only as far
    as its core reaches.
    """
    if problem.psf is not None and is_hazy(problem.psf, problem.periodic):
        hazy = HazyBlur(problem.image.shape[1:], problem.psf, False, problem.image.dtype)
        return hazy.apply(np.pad(problem.image, [(0, 0), *hazy.margins], "edge"))
    blur = problem.blur()
    return blur.apply(blur.extend(problem.image))


def degrade(
    image: ArrayLike,
    psf: Any = None,
    *,
    sigma: float = 0.0,
    gain: float = 0.0,
    seed: int = 0,
    axes: str | None = None,
    boundary: str = "open",
    spacing: Sequence[float] | None = None,
) -> Array:
    """Blur an image, then add Poisson noise and Gaussian noise, to make a test image.

    Parameters
    ----------
    image : array_like
        The clean image. With a ``gain``, its values must not be negative.
    psf : array_like, Optics or psf.PerChannel, optional
        The blur, as for ``restore``. By default there is none.
    sigma : float
        The standard deviation of the Gaussian noise.
    gain : float
        The intensity that one photon is worth. At 0 there is no Poisson noise.
    seed : int
        The same seed gives the same noise.
    axes : str, optional
        As for ``restore``.
    boundary : {"open", "periodic"}
        Whether the blur repeats the edge pixels beyond the frame, or wraps round.
    spacing : sequence of float, optional
        The pixel size along each spatial axis, in micrometres. Only ``Optics`` need it.

    Returns
    -------
    numpy.ndarray
        A new image in floating point. Nothing is clipped or rounded.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> noisy = tv.degrade(np.full((200, 300), 100), gain=4)
    >>> round(float(noisy.mean())), round(float(noisy.std()))
    (100, 20)
    """
    sigma, gain = (Parameter(float, "").check(k, v) for k, v in (("sigma", sigma), ("gain", gain)))
    rng = np.random.default_rng(Parameter(int, "").check("seed", seed))
    axes, array = stated_axes(image, axes), as_image(image)
    setup = Setup(array, Recipe(psf=psf, axes=axes, spacing=spacing, boundary=boundary))
    out = array.astype(setup.dtype)
    images = setup.layout.images(out)
    if gain and (lowest := np.nanmin(images)) < 0:
        raise ValueError(
            f"Poisson noise needs values of 0 or more, but the image goes down to {lowest:g}."
        )
    for index in np.ndindex(images.shape[:-4]):
        plane = reblur(images[index], setup.for_channel(setup.layout.channel(index)))
        if gain:
            counts = rng.poisson(np.nan_to_num(plane).clip(0) / gain)
            plane = np.where(np.isnan(plane), np.nan, gain * counts)
        images[index] = plane + sigma * rng.standard_normal(plane.shape)
    return out
