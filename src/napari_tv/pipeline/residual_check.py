"""``check_residual``: whether what a restoration removed looks like noise alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_tv.core import blas, threads
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.base import Model
from napari_tv.models.significance import findings, likeness
from napari_tv.models.significance.residual import Residual
from napari_tv.noise.model import Noise
from napari_tv.pipeline import removal
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.axes import Layout, stated_axes
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.setup import Setup, as_image, check_image

# All chosen.
FALSE_DISCOVERIES = 0.02  # The expected share of the places that noise alone has caused.
_LIKE_RESULT, _LIKE_NEIGHBOUR = 0.6, 0.4  # Correlations above these are no noise.
_PLAUSIBLE_ERRORS, _PLAUSIBLE_EXCESS = 4, 1.25  # How far a model's noise may exceed the estimate.
_LEAST_NOISE = 2e-3  # Of the standard deviation of an image that has no noise.
_MOST_COMPARED = 8  # Frames that are kept, to be compared with the next.
_NEIGHBOURS = {"Z": "plane", "T": "frame", "C": "channel"}


@dataclass(frozen=True, eq=False)
class ResidualCheck:
    """What ``check_residual`` found. ``str`` gives the verdict in words.

    Attributes
    ----------
    places
        ``(N, image.ndim)``: the indices at which significant structure was removed, the strongest
        first. The index along the colour samples is 0.
    scores
        ``(N,)``: how significant each is, in standard deviations of the noise.
    reasons
        Why the check failed, as sentences. Some reasons have no places.
    is_judged
        False if there was no valid pixel that the result predicts.
    """

    places: Array
    scores: Array
    reasons: tuple[str, ...]
    is_judged: bool = True

    @property
    def passed(self) -> bool:
        """Whether what was removed looks like noise alone."""
        return self.is_judged and not self.reasons

    def __str__(self) -> str:
        if not self.is_judged:
            return (
                "What was removed cannot be judged: no valid pixel is clear of the frame's edges."
            )
        return " ".join(self.reasons) or "What was removed looks like noise alone."


def _trusted(estimate: Noise, model: Model | None) -> Noise:
    """The model's own noise, unless it is far more than the image shows."""
    own = getattr(model, "noise", None)
    most = estimate.sigma * _PLAUSIBLE_EXCESS * math.exp(_PLAUSIBLE_ERRORS * estimate.uncertainty)
    return own if own and estimate.sigma <= own.sigma <= most else estimate


def _with_some_noise(part: removal.Part) -> removal.Part:
    """An image without noise is judged against a small share of its contrast."""
    least = _LEAST_NOISE * float(part.problem.image.std(dtype=np.float64))
    least = least or float(np.abs(part.problem.image - part.result).max()) * _LEAST_NOISE or 1.0
    if part.noise.sigma > least:
        return part
    return part._replace(noise=Noise(least, mean=float(part.problem.image.mean(dtype=np.float64))))


class _Evidence:
    """Gathers the findings of all the images of a data set."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._places: list[Array] = [np.zeros((0, len(layout.shape)), np.intp)]
        self._scores: list[Array] = [np.zeros(0)]
        self._grid = np.linspace(2, 40, 381)
        self._false_alarms = np.zeros_like(self._grid)
        self._likeness: dict[str, list[float]] = {}
        self._details: dict[tuple[int, ...], Array] = {}
        self._is_judged = False

    def add(self, index: tuple[int, ...], residuals: Sequence[Residual]) -> None:
        """Of the image at this index along the independent axes, which come in order."""
        layout = self._layout
        for residual in residuals:
            if residual.valid is not None and not residual.valid.any():
                continue
            self._is_judged = True
            found = findings.find(residual)
            places = np.zeros((len(found.scores), len(layout.shape)), np.intp)
            places[:, layout.independent] = index
            places[:, layout.spatial] = found.places[:, 3 - len(layout.spatial) :]
            self._places.append(places)
            self._scores.append(found.scores)
            self._false_alarms += findings.false_alarms(residual, self._grid)
            self._compare(index, residual)

    def _note(self, key: str, correlation: float, limit: float) -> None:
        self._likeness.setdefault(key, []).append(correlation - limit)

    def _compare(self, index: tuple[int, ...], residual: Residual) -> None:
        seen = 1 if residual.valid is None else residual.valid
        removed = likeness.detail(residual.in_band(residual.data - residual.prediction, 0) * seen)
        kept = likeness.detail(residual.in_band(residual.prediction, 0)) * seen
        noise = residual.noise
        self._note("result", likeness.with_result(removed, kept), _LIKE_RESULT)
        # Noise itself is shared between planes that were interpolated, and by a fixed pattern.
        shared = {"Z": (*noise.lags()[0], 0)[1], "T": noise.fixed**2, "C": 0.0}
        pairs = [("Z", removed[1:], removed[:-1])] if len(removed) > 1 else []
        for k, axis in enumerate(self._layout.independent):
            letter, before = self._layout.axes[axis], (*index[:k], index[k] - 1, *index[k + 1 :])
            if letter in shared and before in self._details:
                pairs.append((letter, removed[len(removed) // 2], self._details[before]))
        for letter, own, other in pairs:
            limit = _LIKE_NEIGHBOUR + (1 - _LIKE_NEIGHBOUR) * shared[letter]
            self._note(letter, likeness.with_neighbour(own, other, kept), limit)
        if max(index[1:] if "C" in self._layout.axes else index, default=0) < _MOST_COMPARED:
            self._details[index] = removed[len(removed) // 2].copy()

    def verdict(self) -> ResidualCheck:
        places, scores = np.concatenate(self._places), np.concatenate(self._scores)
        order = np.argsort(-scores, kind="stable")
        # The step-up rule of Benjamini and Hochberg (1995).
        expected = np.interp(scores[order], self._grid, self._false_alarms)
        proven = np.flatnonzero(expected <= FALSE_DISCOVERIES * np.arange(1, len(order) + 1))
        order = order[: proven.max(initial=-1) + 1]
        reasons = []
        if len(order):
            count = "1 place" if len(order) == 1 else f"{len(order)} places"
            reasons.append(
                f"Structure was removed at {count}, by up to {scores[order[0]]:.0f} standard "
                "deviations of the noise."
            )
        for key, excesses in self._likeness.items():
            if np.median(excesses) > 0 and key == "result":
                reasons.append("What was removed resembles the result, which has lost contrast.")
            elif np.median(excesses) > 0:
                reasons.append(f"What was removed repeats in the next {_NEIGHBOURS[key]}.")
        return ResidualCheck(places[order], scores[order], tuple(reasons), self._is_judged)


def _given_noise(noise: Any, channels: int) -> Callable[[int], Noise]:
    each = [noise] * channels if isinstance(noise, Noise) else noise
    if not isinstance(each, tuple | list) or not all(isinstance(own, Noise) for own in each):
        raise TypeError(f"noise must be a Noise, or one for each channel, not {noise!r:.60}.")
    if len(each) != channels:
        raise ValueError(f"noise has {len(each)} entries, but the image has {channels} channels.")
    return each.__getitem__


def _paired(setup: Setup, image: Array, result: Array) -> tuple[Problem, Array]:
    """One image's problem and its result. A pixel counts only if it is valid in both."""
    problem, restored = setup.problem(image, measured_only=True), setup.problem(result)
    masks = [own.valid for own in (problem, restored) if own.valid is not None]
    valid = np.logical_and.reduce(masks) if masks else None
    if problem.valid is not None:  # A no-data value in the result must not be blurred.
        restored = setup.problem(np.where(problem.valid, result, np.nan))
    return replace(problem, valid=valid), restored.image


@blas.serial()
def check_residual(
    image: ArrayLike,
    result: Result | ArrayLike,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    noise: Noise | Sequence[Noise] | None = None,
) -> ResidualCheck:
    """Test whether a restoration removed anything but noise.

    The residual is correlated with blobs, ridges and waves of many sizes, each against its own
    noise. As the noise estimate may be wrong, the residual is also compared with the result, and
    between neighbouring planes, frames and channels.

    Parameters
    ----------
    image
        The data before the restoration.
    result
        The ``Result`` of any model, whose axes, spacing and PSF are then used. Or an array of the
        image's shape and units, from any denoiser.
    axes, spacing
        As for ``restore``. By default the result's.
    noise
        The image's noise, or one for each channel. By default it is estimated. A model's own noise
        replaces it if that is higher, but not by more than the estimate could be wrong.

    Returns
    -------
    ResidualCheck
        With ``passed``, and the ``places`` where structure was removed with their ``scores``.

    References
    ----------
    F. Malgouyres, "Minimizing the total variation under a general convex constraint for image
    restoration", IEEE Transactions on Image Processing 11 (2002).

    Examples
    --------
    >>> import napari_tv as tv
    >>> from skimage import data
    >>> image = tv.degrade(data.coins(), sigma=10)
    >>> tv.check_residual(image, tv.restore(image, tv.ROF(100))).passed
    False
    """
    recipe = result.recipe if isinstance(result, Result) else Recipe()
    axes = stated_axes(image, axes or recipe.axes)
    model = result.model if isinstance(result, Result) else None
    image, restored = (
        as_image(image),
        as_image(result.image if isinstance(result, Result) else result),
    )
    check_image(image)
    check_image(restored)
    if restored.shape != image.shape:
        raise ValueError(
            f"The result has shape {restored.shape}, but the image {image.shape}. They must match."
        )
    spacing = recipe.spacing if spacing is None else spacing
    setup = Setup(image, replace(recipe, axes=axes, spacing=spacing))
    layout, evidence = setup.layout, _Evidence(setup.layout)
    sample = DataSample(image, layout)
    noise_of: Callable[[int], Noise] = sample.noise
    if setup.is_blurred:
        noise_of = sample.noise_with_psf_error
    if noise is not None:
        noise_of = _given_noise(noise, layout.length("C"))
    images, results = layout.images(image), layout.images(restored)
    for index in np.ndindex(images.shape[:-4]):
        threads.check_cancelled()
        channel = layout.channel(index)
        own = model and model.for_channel(channel)
        problem, solution = _paired(setup.for_channel(channel), images[index], results[index])
        parts = removal.parts(problem, solution, _trusted(noise_of(channel), own), own)
        evidence.add(index, [_with_some_noise(part).residual() for part in parts])
    return evidence.verdict()
