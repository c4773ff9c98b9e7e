"""``check_residual``: whether what a restoration removed looks like noise alone.

The residual is r = f − Ku, for the data f, the result u and the blur K. The check has two parts.

First, ``significance.findings`` correlates r with atoms a, which gives scores |⟨r, a⟩| / sd⟨n, a⟩
for the noise n. The scores of all images are pooled and sorted, s₁ ≥ s₂ ≥ …. The first k are
reported, for the largest k with

    E(sₖ) ≤ _FALSE_DISCOVERY_RATE · k,

where E(s) is the number of scores above s that noise alone is expected to give. This is the step-up
rule of Benjamini and Hochberg (1995).

Second, the noise estimate may be too high, which would hide structure from those scores. So
``significance.likeness`` also correlates r with the result, and with the residual of the previous
plane, frame and channel. Each such test fails if its median over the images exceeds a limit.

References
----------
Y. Benjamini and Y. Hochberg, "Controlling the false discovery rate: a practical and powerful
approach to multiple testing", Journal of the Royal Statistical Society B 57 (1995).
"""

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
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.axes import Layout, stated_axes
from napari_tv.pipeline.comparison import Comparison, comparisons
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.setup import Setup, as_image, check_image

_FALSE_DISCOVERY_RATE = 0.02
"""Chosen: the expected fraction of the reported places that noise alone has caused."""
_SCORE_GRID = np.linspace(2, 40, 381)
"""Chosen: E(s) is tabulated at these scores, in steps of 0.1."""
_MOST_RESULT_CORRELATION, _MOST_NEIGHBOUR_CORRELATION = 0.6, 0.4
"""Chosen: the limits of the residual's correlation with the result, and with a neighbour's."""
_PLAUSIBLE_FACTOR, _PLAUSIBLE_ERRORS = 1.25, 4
"""Chosen: a model's noise level is believed up to this factor above the estimate, and this many of
the estimate's standard errors beyond that."""
_NOISE_FLOOR = 2e-3
"""Chosen: the lowest noise level that is assumed, as a fraction of the image's standard deviation.
Without it, any change to a noiseless image would have an infinite score."""
_MOST_KEPT_FRAMES = 8
"""Chosen, to bound the memory: only the first this many frames of each channel are kept, to be
compared with the next frame and the next channel."""
_NEIGHBOUR_NAMES = {"Z": "plane", "T": "frame", "C": "channel"}


@dataclass(frozen=True, eq=False)
class ResidualCheck:
    """The outcome of ``check_residual``. ``str`` gives the verdict in words.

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


def _reasons_for_places(scores: Array) -> list[str]:
    """The sentence on places with these scores, the strongest first; or none, if there are none."""
    if not len(scores):
        return []
    count = "1 place" if len(scores) == 1 else f"{len(scores)} places"
    strongest = f"by up to {scores[0]:.0f} standard deviations of the noise"
    return [f"Structure was removed at {count}, {strongest}."]


def within(check: ResidualCheck, box: Sequence[slice]) -> ResidualCheck:
    """The check without its places outside the box. Its first reason counts the places, and so is
    worded again."""
    starts, stops = np.array([(part.start, part.stop) for part in box]).T
    is_inside = ((check.places >= starts) & (check.places < stops)).all(axis=1)
    if is_inside.all():
        return check
    scores = check.scores[is_inside]
    reasons = (*_reasons_for_places(scores), *check.reasons[1:])
    return replace(check, places=check.places[is_inside], scores=scores, reasons=reasons)


def _plausible_noise(estimate: Noise, model: Model | None) -> Noise:
    """The model's noise if it is a little higher than the estimate, and otherwise the estimate.

    A model that assumed far too much noise has removed structure, and must not set its own limit.
    """
    assumed = getattr(model, "noise", None)
    most = estimate.sigma * _PLAUSIBLE_FACTOR * math.exp(_PLAUSIBLE_ERRORS * estimate.uncertainty)
    return assumed if assumed and estimate.sigma <= assumed.sigma <= most else estimate


def _with_noise_floor(comparison: Comparison) -> Comparison:
    """Raise the noise level to the floor. For a constant image, the largest change sets that."""
    image = comparison.problem.image
    floor = _NOISE_FLOOR * float(image.std(dtype=np.float64))
    floor = floor or _NOISE_FLOOR * float(np.abs(image - comparison.result).max()) or 1.0
    if comparison.noise.sigma > floor:
        return comparison
    return comparison._replace(noise=Noise(sigma=floor, mean=float(image.mean(dtype=np.float64))))


class _Evidence:
    """Gathers the scores and the correlations of all the images of a data set."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._places: list[Array] = [np.zeros((0, len(layout.shape)), np.intp)]
        self._scores: list[Array] = [np.zeros(0)]
        self._false_alarms = np.zeros_like(_SCORE_GRID)
        # Each correlation less its limit is listed under "result", or under the neighbour's axis.
        self._excesses: dict[str, list[float]] = {}
        # The detail that was removed from an image's middle plane is kept under the image's index.
        self._removed_details: dict[tuple[int, ...], Array] = {}
        self._is_judged = False

    def add(self, index: tuple[int, ...], residuals: Sequence[Residual]) -> None:
        """Add the image at this index along the independent axes. Images must come in order."""
        layout = self._layout
        for residual in residuals:
            if residual.valid is not None and not residual.valid.any():
                continue
            self._is_judged = True
            candidates = findings.find(residual)
            places = np.zeros((len(candidates.scores), len(layout.shape)), np.intp)
            places[:, layout.independent] = index
            places[:, layout.spatial] = candidates.places[:, 3 - len(layout.spatial) :]
            self._places.append(places)
            self._scores.append(candidates.scores)
            self._false_alarms += findings.false_alarms(residual, _SCORE_GRID)
            self._add_correlations(index, residual)

    def _add_excess(self, test: str, correlation: float, limit: float) -> None:
        self._excesses.setdefault(test, []).append(correlation - limit)

    def _add_correlations(self, index: tuple[int, ...], residual: Residual) -> None:
        """Correlate the luminance that was removed with the result's, and with its neighbours'."""
        valid = 1 if residual.valid is None else residual.valid
        removed = likeness.detail(residual.in_band(residual.data - residual.prediction, 0) * valid)
        kept = likeness.detail(residual.in_band(residual.prediction, 0)) * valid
        self._add_excess("result", likeness.with_result(removed, kept), _MOST_RESULT_CORRELATION)

        # Noise is itself correlated between interpolated planes, and between frames by a fixed
        # pattern, so the limit rises by that much. The residual's noise has the level 1.
        noise = residual.noise
        noise_correlations = {"Z": (*noise.lags()[0], 0)[1], "T": noise.fixed**2, "C": 0.0}
        middle_plane = removed[len(removed) // 2]
        pairs = [("Z", removed[1:], removed[:-1])] if len(removed) > 1 else []
        for k, axis in enumerate(self._layout.independent):
            letter, previous = self._layout.axes[axis], (*index[:k], index[k] - 1, *index[k + 1 :])
            if letter in noise_correlations and previous in self._removed_details:
                pairs.append((letter, middle_plane, self._removed_details[previous]))
        for letter, detail, previous_detail in pairs:
            allowance = (1 - _MOST_NEIGHBOUR_CORRELATION) * noise_correlations[letter]
            correlation = likeness.with_neighbour(detail, previous_detail, kept)
            self._add_excess(letter, correlation, _MOST_NEIGHBOUR_CORRELATION + allowance)

        within_channel = index[1:] if "C" in self._layout.axes else index
        if max(within_channel, default=0) < _MOST_KEPT_FRAMES:
            self._removed_details[index] = middle_plane.copy()

    def verdict(self) -> ResidualCheck:
        places, scores = np.concatenate(self._places), np.concatenate(self._scores)
        order = np.argsort(-scores, kind="stable")
        # The step-up rule keeps every score down to the last one that meets its bound.
        expected = np.interp(scores[order], _SCORE_GRID, self._false_alarms)
        bounds = _FALSE_DISCOVERY_RATE * np.arange(1, len(order) + 1)
        order = order[: np.flatnonzero(expected <= bounds).max(initial=-1) + 1]
        reasons = _reasons_for_places(scores[order])
        for test, excesses in self._excesses.items():
            if np.median(excesses) > 0 and test == "result":
                reasons.append("What was removed resembles the result, which has lost contrast.")
            elif np.median(excesses) > 0:
                reasons.append(f"What was removed repeats in the next {_NEIGHBOUR_NAMES[test]}.")
        return ResidualCheck(
            places=places[order],
            scores=scores[order],
            reasons=tuple(reasons),
            is_judged=self._is_judged,
        )


def _given_noise(noise: Any, channels: int) -> Callable[[int], Noise]:
    """Check the argument ``noise``, and return a function from a channel to its noise."""
    noises = [noise] * channels if isinstance(noise, Noise) else noise
    if not isinstance(noises, tuple | list) or not all(isinstance(n, Noise) for n in noises):
        raise TypeError(f"noise must be a Noise, or one for each channel, not {noise!r:.60}.")
    if len(noises) != channels:
        raise ValueError(f"noise has {len(noises)} entries, but the image has {channels} channels.")
    return noises.__getitem__


def _problem_and_result(setup: Setup, image: Array, result: Array) -> tuple[Problem, Array]:
    """Prepare one image and its result. A pixel counts only if it is valid in both."""
    problem, restored = setup.problem(image, measured_only=True), setup.problem(result)
    masks = [mask for mask in (problem.valid, restored.valid) if mask is not None]
    valid = np.logical_and.reduce(masks) if masks else None
    if problem.valid is not None:
        # The result repeats the image's no-data values, which must not be blurred into the rest.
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
    image = as_image(image)
    restored = as_image(result.image if isinstance(result, Result) else result)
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
        channel_model = model and model.for_channel(channel)
        problem, solution = _problem_and_result(
            setup.for_channel(channel), images[index], results[index]
        )
        channel_noise = _plausible_noise(noise_of(channel), channel_model)
        residuals = [
            _with_noise_floor(comparison).residual()
            for comparison in comparisons(problem, solution, channel_noise, channel_model)
        ]
        evidence.add(index, residuals)
    return evidence.verdict()
