"""The default model: total variation for a pilot, then groups of similar blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_tv.core import fitted
from napari_tv.core.kernels.matching import STEP
from napari_tv.core.problem import Finished, Problem, Solver
from napari_tv.models.adaptive.coarse import HALVINGS
from napari_tv.models.adaptive.samples import SideBySide, of_sample
from napari_tv.models.adaptive.shrinkage import SLAB_STEP
from napari_tv.models.adaptive.solver import Settings, Stages
from napari_tv.models.adaptive.temporal import motion, movie
from napari_tv.models.adaptive.temporal.solver import frame_solver
from napari_tv.models.base import is_flat
from napari_tv.models.measurable import Measurable, NoiseField, debias_parameter, noise_parameter
from napari_tv.models.parameters import Level, parameter
from napari_tv.models.rof import ROF
from napari_tv.models.statistics import ImageStatistics
from napari_tv.noise import hot_pixels, stripes
from napari_tv.noise.model import Noise

_NEGLIGIBLE_NOISE = 1e-7
"""Derived, as a fraction of the peak: float32 holds no less."""
_REACH, _REACH_ALONG_Z, _REACH_PER_WEIGHT, _MOTION_REACH = 64, 16, 100, 128
"""Fitted, so that tiles differ from the whole image by at most 0.5% of the range."""
_PREVIEW_MARGIN = 16
"""Chosen: the search's radius. Only the coarsest noise then differs, near the screen's edges."""
_FRAME_COPIES = 80
"""Counted: the window of frames and their means, and the frames of a tile with its margins."""


@dataclass(frozen=True)
class Adaptive(Measurable):
    """The default model: restore under the image's own noise, with nothing to set.

    It is a variant of BM3D. Total variation gives a first estimate, the pilot. Guided by it, groups
    of similar blocks are filtered twice, each coefficient against the noise that it holds, and the
    same is done on coarser scales. Last, Malgouyres's constraint puts back whatever is significant
    in what was removed. The noise is estimated by a regressor that was fitted on simulations.

    With a PSF the pilot is deblurred, and what it leaves unexplained is inverted and filtered in
    the same way. Row and column noise is removed first. The mean intensity is kept.

    No energy is minimised. The history holds the residual's mean square, in units of the noise's
    variance, and the relative change of each stage, which is 0 once the last is done.

    Parameters
    ----------
    strength : float, default 1
        Multiplies the noise level. Above 1 is smoother, below 1 keeps more grain. Above 1 the
        constraint is looser by the same factor, so significant structure can be lost.
    noise : Noise or tuple of Noise, optional
        The noise model. It is estimated from the image unless you set it.
    pilot_weight : float or tuple of float, optional
        The ROF weight of the first estimate, at strength 1.
    hot_pixels : bool, default False
        Remove hot and dead pixels. Spots as wide as a PSF are kept.
    temporal : bool, default False
        Also draw on the seven frames before and after, wherever they show the same things.
    debias : bool, default False
        Keep intensities for measuring: restore the full height of the spots, filaments and regions
        that the result holds. It leaves a little more noise on them.

    References
    ----------
    * K. Dabov, A. Foi, V. Katkovnik and K. Egiazarian (2007). Image denoising by sparse 3-D
      transform-domain collaborative filtering. IEEE Transactions on Image Processing 16, 2080–2095.
    * F. Malgouyres (2002). Minimizing the total variation under a general convex constraint for
      image restoration. IEEE Transactions on Image Processing 11.

    Examples
    --------
    >>> import napari_tv as tv
    >>> from skimage import data
    >>> clean = data.coins()[:128, :160]
    >>> noisy = tv.degrade(clean, sigma=20)
    >>> result = tv.restore(noisy, tv.Adaptive())
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 6
    True
    """

    strength: float = parameter(
        1.0, "Multiplies the noise level. Above 1 is smoother, below 1 keeps more grain."
    )
    noise: NoiseField = noise_parameter()
    pilot_weight: Level = parameter(
        None,
        "The ROF weight of the first estimate, at strength 1.",
        intensity=True,
        kw_only=True,
        rare=True,
    )
    hot_pixels: bool = parameter(
        False,
        "Remove hot and dead pixels. Spots as wide as a PSF are kept.",
        kw_only=True,
        rare=True,
    )
    temporal: bool = parameter(
        False,
        "Also draw on the seven frames before and after, wherever they show the same things.",
        kw_only=True,
    )
    debias: bool = debias_parameter()

    title = "Restore: automatic"

    def unset(self) -> list[str]:
        return [name for name, value in self.values().items() if value is None]

    def restores_samples_apart(self) -> bool:
        return True

    def meets_constraint(self) -> bool:
        return True

    def ignores_outliers(self) -> bool:
        return self.hot_pixels

    def _repaired(self, problem: Problem) -> Problem:
        assert isinstance(self.noise, Noise)
        if not self.hot_pixels:
            return problem
        return replace(problem, image=hot_pixels.repaired(problem.image, self.noise))

    def _settings(self) -> Settings:
        assert isinstance(self.noise, Noise) and isinstance(self.pilot_weight, float)
        noise, weight = self.noise.scaled(self.strength), self.pilot_weight * self.strength
        return Settings(noise, weight, wrap_margin=self._reach_with_stripes)

    def _is_noiseless(self, problem: Problem) -> bool:
        return self._settings().noise.sigma <= _NEGLIGIBLE_NOISE * problem.peak

    def _for_samples(self, count: int) -> list["Adaptive"]:
        """A model for each of so many samples, if the noise says that they are separate."""
        assert isinstance(self.noise, Noise) and isinstance(self.pilot_weight, float)
        if len(self.noise.samples) != count or not self.noise.sigma:
            return []
        weight = self.pilot_weight / self.noise.sigma / count**0.5
        return [
            replace(self, noise=own, pilot_weight=weight * own.sigma) for own in self.noise.samples
        ]

    def solve(self, problem: Problem) -> Solver:
        if models := self._for_samples(len(problem.image)):
            return SideBySide([own.solve(of_sample(problem, k)) for k, own in enumerate(models)])
        problem, settings = self._repaired(problem), self._settings()
        if is_flat(problem) or (self._is_noiseless(problem) and problem.psf is None):
            return Finished(problem.image)
        if settings.noise.sigma == 0:
            return ROF(settings.weight).solve(problem)
        return Stages(problem, settings)

    def frame_reach(self) -> int:
        return movie.REACH if self.temporal else 0

    def solve_frames(
        self, problem: Callable[[int], Problem], count: int
    ) -> Callable[[int], Solver]:
        assert isinstance(self.noise, Noise)
        if self.noise.samples and (models := self._for_samples(len(problem(0).image))):
            each = [
                own.solve_frames(partial(lambda k, index: of_sample(problem(index), k), k), count)
                for k, own in enumerate(models)
            ]
            return lambda index: SideBySide([solver(index) for solver in each])
        frames = movie.Movie(lambda index: self._repaired(problem(index)), count, self.noise)

        def solver(index: int) -> Solver:
            own = problem(index)
            if count == 1 or self._is_noiseless(own) or (mean := frames.mean(index)) is None:
                return self.solve(own)
            return frame_solver(own, mean, self._settings())

        return solver

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        if statistics.is_hazy:
            return {"noise": statistics.noise, "pilot_weight": statistics.level}
        factor = fitted.PILOT_WEIGHT if statistics.psf_norm is None else 1.0
        return {"noise": statistics.noise, "pilot_weight": factor * statistics.weight()}

    @property
    def _reach_with_stripes(self) -> int:
        noises = self.noise if isinstance(self.noise, tuple) else (self.noise,)
        striped = any(noise and (noise.rows or noise.columns) for noise in noises)
        return _REACH + stripes.REACH if striped else _REACH

    def _pilot_reach(self, contrast: float) -> float:
        return _REACH_PER_WEIGHT * self.strength * float(np.max(self.pilot_weight or 0)) / contrast

    def reach(self, contrast: float) -> float:
        return (
            self._reach_with_stripes + self._pilot_reach(contrast) + _MOTION_REACH * self.temporal
        )

    def reach_along_z(self, contrast: float) -> float:
        return _REACH_ALONG_Z + self._pilot_reach(contrast)

    def periods(self) -> tuple[int, ...]:
        return (
            motion.DEEPEST_CELL if self.temporal else 2 * SLAB_STEP,
            STEP << HALVINGS,
            STEP << HALVINGS,
        )

    def refined(self) -> str | None:
        return None

    def preview_margin(self) -> int | None:
        is_plain = self._reach_with_stripes == _REACH and not self.temporal
        return _PREVIEW_MARGIN if is_plain else None

    def coarsened(self, factor: float) -> "Adaptive":
        return replace(self, strength=self.strength / factor, hot_pixels=False)

    def copies(self, axes: int, blurred: bool) -> float:
        frames = _FRAME_COPIES if self.temporal else 0
        return frames + (28 + 2 * axes if blurred else 20)

    def splits_haze(self) -> bool:
        return True
