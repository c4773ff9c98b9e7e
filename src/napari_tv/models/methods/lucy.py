"""Richardson–Lucy with a TV term, boundary weights and Nesterov's momentum."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tv.core import haze, threads
from napari_tv.core.arrays import Array
from napari_tv.core.convolution import each_slab
from napari_tv.core.haze import HazyBlur
from napari_tv.core.kernels import lucy
from napari_tv.core.knots import Knots
from napari_tv.core.problem import Problem

# Chosen, in units of the mean count.
EDGE = 0.01  # A smaller gradient is rounded off to a parabola.
_LEAST_COUNT = 1e-9
_LEAST_RATE = 1e-6
_LEAST_SENSITIVITY = 1e-4  # A pixel that sends less of its light into the frame hardly moves.

# Tuned for the fewest iterations on simulated widefield stacks.
_MOST_MOMENTUM = 0.97
_MOST_EMPHASIS = 9.0
_LARGEST_FALL = 0.8


class Counts(NamedTuple):
    """Data ``(S, Z, Y, X)`` that are not negative, and the ``background`` in each of their pixels.
    Both are in units of a usual count."""

    image: Array
    background: float


def check_not_negative(psf: Array | None) -> None:
    if psf is not None and psf.min() < -_LEAST_RATE * psf.max():
        raise ValueError(
            "Richardson–Lucy needs a PSF without negative values. Clip it, or use ROF."
        )


def _axis(length: int, scale: float, periodic: bool, real: type) -> lucy.Axis:
    before, after = np.arange(length) - 1, np.arange(length) + 1
    if periodic:
        before, after = before % length, after % length
    before, after = np.clip([before, after], 0, length - 1).astype(np.intp)
    return lucy.Axis(before, after, real(scale**2 if length > 1 else 0))


class Lucy:
    """The iterates. With a ``relative_edge``, a gradient below that share of the intensity is
    smoothed as by Good's roughness, so that slopes do not turn into stairs."""

    _largest_fall = 1.0
    """The most of its light that the data term may take from a pixel in one step. The classical
    step never takes more than all of it."""

    def __init__(
        self,
        problem: Problem,
        counts: Counts,
        weight: float,
        relative_edge: float = 0.0,
        accelerated: bool = True,
    ) -> None:
        image, self._real = counts.image, counts.image.dtype.type
        self.psf = np.ones((1, 1, 1)) if problem.psf is None else problem.psf
        self.blur = HazyBlur(image.shape[1:], self.psf, problem.periodic, image.dtype)
        self.counts, self.weight, self._valid = counts, weight, problem.valid
        self._relative_edge, self._accelerated = relative_edge, accelerated
        self._axes = tuple(
            _axis(length, scale, problem.periodic, self._real)
            for length, scale in zip(self.blur.scene, problem.scales, strict=True)
        )
        self._sensitivity = np.maximum(self._back(np.ones_like(image[:1]))[0], _LEAST_SENSITIVITY)
        self._curvature = self._sensitivity
        self.scene = np.ones((len(image), *self.blur.scene), image.dtype)
        self._ahead = self.scene.copy()
        self._conductance = np.zeros_like(self.scene[0])
        self.count = 0

    def _back(self, image: Array) -> Array:
        return self.blur.adjoint(image if self._valid is None else image * self._valid)

    def predict(self, scene: Array) -> Array:
        rate = self.blur.apply(scene)
        rate += self.counts.background
        return np.maximum(rate, _LEAST_RATE, out=rate)

    def _descent(self, rate: Array) -> Array:
        """The negative gradient of the data term. ``rate`` is overwritten."""
        np.divide(self.counts.image, rate, out=rate)
        rate -= 1
        return self._back(rate)

    def _each_strip(self, kernel: Callable[..., None], *arguments: object) -> None:
        depth, height, width = self.blur.scene
        threads.run(lambda rows: kernel(*arguments, *rows), threads.strips(height, depth * width))

    def gradient_norms(self) -> Array:
        """Of the iterate, rounded off."""
        return 1 / self._conductances(self.scene)

    def _conductances(self, scene: Array) -> Array:
        edges = self._real(EDGE), self._real(self._relative_edge)
        self._each_strip(lucy.conductances, scene, self._axes, *edges, self._conductance)
        return self._conductance

    def step(self) -> None:
        self.count += 1
        descent = self._descent(self.predict(self._ahead))
        conductance = self._conductances(self._ahead)
        momentum = min((self.count - 1) / (self.count + 2), _MOST_MOMENTUM)
        step = lucy.Step(
            weight=self._real(self.weight),
            momentum=self._real(momentum if self._accelerated else 0),
            least=self._real(_LEAST_COUNT),
            largest_fall=self._real(self._largest_fall),
        )
        for ahead, own, scene in zip(self._ahead, descent, self.scene, strict=True):
            self._each_strip(
                lucy.update, ahead, own, self._curvature, conductance, self._axes, step, scene
            )
        self._ahead = descent


class DetailLucy(Lucy):
    """Haze makes the coarse part of the residual far stiffer than the fine part, and is what a
    PSF tells least well. So the fine part counts more here, which also halves the iterations."""

    _largest_fall = _LARGEST_FALL

    def __init__(
        self, problem: Problem, counts: Counts, weight: float, relative_edge: float
    ) -> None:
        super().__init__(problem, counts, weight, relative_edge)
        pitch = haze.haze_pixel(self.psf)
        self._knots = Knots.regular(counts.image.shape[2:], pitch)
        self._knot_areas = np.maximum(self._knots.sums(np.ones_like(counts.image[:1, :1])), 1e-9)
        # The most emphasis that leaves no frequency stiffer than the mean is.
        stiffness = max(haze.fine_stiffness(self.psf, pitch), 1e-9)
        self._emphasis = float(np.clip(0.5 / stiffness - 1, 0, _MOST_EMPHASIS))
        self.weight *= 1 + self._emphasis

    def fine(self, image: Array) -> Array:
        """The image without what varies as slowly as haze does."""
        return self._knots.add_interpolated(image.copy(), -self._local_means(image))

    def _local_means(self, image: Array) -> Array:
        return self._knots.sums(image) / self._knot_areas

    def _weigh_residual(self, rate: Array, planes: slice) -> None:
        """Replace the rate by (r + emphasis · fine(r)) / √rate; r is (counts − rate) / √rate."""
        root = np.sqrt(rate[:, planes])
        residual = self.counts.image[:, planes] - rate[:, planes]
        residual /= root
        if self._valid is not None:
            residual *= self._valid[planes]
        coarse = -self._emphasis * self._local_means(residual)
        residual *= 1 + self._emphasis
        np.divide(self._knots.add_interpolated(residual, coarse), root, out=rate[:, planes])

    def _descent(self, rate: Array) -> Array:
        if self.count.bit_count() == 1:  # A lone bright spot is stiff in its fine part too.
            root = np.sqrt(rate)
            share = (np.abs(self.fine(root)) / root).max(axis=0, keepdims=True)
            del root
            self._curvature = self._sensitivity + self._emphasis * self._back(share)[0].clip(0)
        each_slab(partial(self._weigh_residual, rate), rate.shape)
        return self._back(rate)
