"""The two baselines of Malgouyres's paper: soft thresholding and noise selection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tv.core.arrays import SPACE, Array
from napari_tv.core.blur import Blur
from napari_tv.core.differences import gradient, magnitude
from napari_tv.core.packets import Basis, filter_level
from napari_tv.core.problem import Finished, Problem, Solver
from napari_tv.models.base import is_flat
from napari_tv.models.packet_base import EFFECTIVE_TAPS, PacketModel
from napari_tv.models.statistics import ImageStatistics

_DESTROYED = 0.05
"""Chosen: a band that the blur weakens below this is dropped, not amplified."""
_PHASELESS = 1e-3
"""Chosen: where the transfer function is smaller than this, its phase is left alone."""

# Thresholds in units of the noise level, fitted for the best PSNR on photographs.
_DEBLURRING_THRESHOLD = 3.0
_SELECTION_THRESHOLD = 2.0
_ONE_BASIS_THRESHOLD = 1.5


@dataclass(frozen=True)
class PacketThreshold(PacketModel):
    """Thresholding of wavelet packets: the baselines of Malgouyres's paper.

    The residual's coefficients are clipped to ±threshold in each basis in turn, and what is left
    of it is subtracted from the image. With one basis this is soft thresholding, and with several
    it is noise selection. The coarsest band is left alone, so the mean is kept. With a PSF, each
    band is then divided by the blur's diagonal value there, and the shifts are averaged.

    Nothing is minimised. An iteration is one shift, and the history's energy is ``Σ|∇u|``.

    Parameters
    ----------
    threshold : float or tuple of float, optional
        The most that may be removed along any atom, in intensity units. Larger smooths more. A
        tuple holds a value for each channel. By default it is chosen from the noise.
    wavelet : str, default "cubic-spline"
        The paper's cubic spline, or an orthogonal PyWavelets name.
    depth : int, default 3
        The levels of the packet tree.
    dictionary : {"packets", "wavelet", "mirror"}, default "packets"
        "packets" keeps texture, "wavelet" is one basis, "mirror" suits deblurring.
    shifts : int, default 4
        How many translations of each basis to use.

    References
    ----------
    * F. Malgouyres (2002). Minimizing the total variation under a general convex constraint for
      image restoration.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> clean = np.pad(np.full((16, 16), 100.0), 8)
    >>> noisy = tv.degrade(clean, sigma=10)
    >>> result = tv.restore(noisy, tv.PacketThreshold(threshold=20))
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 2
    True
    """

    title = "Packet thresholding"

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        if statistics.psf_norm:
            sigmas = _DEBLURRING_THRESHOLD
        elif self.shifts > 1 or self.dictionary != "wavelet":
            sigmas = _SELECTION_THRESHOLD
        else:
            sigmas = _ONE_BASIS_THRESHOLD
        return {"threshold": sigmas * statistics.level}

    def wraps(self, blurred: bool) -> bool:
        return not blurred

    def copies(self, axes: int, blurred: bool) -> float:
        return 12 + self.depth

    def haze_remark(self) -> str:
        return (
            "Packet thresholding drops the bands that the PSF weakens most. Under a PSF this wide "
            "that is nearly all detail, so the result is more blurred than the image. Use ROF."
        )

    def solve(self, problem: Problem) -> Solver:
        if is_flat(problem) or (self.threshold == 0 and problem.psf is None):
            return Finished(problem.image)
        return _Selection(problem, self)


def _without_phase(image: Array, psf: Array) -> tuple[Array, Array]:
    """The image as the blur |K̂| would have left it, and that blur's PSF.

    A diagonal can undo no shift or change of sign within a band. This step leaves the noise as it
    is, and does nothing to the paper's blur or to a Gaussian.
    """
    blur = Blur(image.shape[1:], psf, True, image.dtype)
    assert blur.transfer is not None
    size, fourier = np.abs(blur.transfer), blur.fourier
    phase = np.divide(blur.transfer, size, out=np.ones_like(blur.transfer), where=size > _PHASELESS)
    even = np.fft.fftshift(fourier.inverse(size.astype(phase.dtype)))
    return fourier.inverse(fourier.forward(image) * phase.conj()), even


class _Selection(Solver):
    def __init__(self, problem: Problem, model: PacketThreshold) -> None:
        self.problem, self.model = problem, model
        period, shape = model.period(), problem.image.shape[1:]
        # Deblurring would ring at the jump where an open image wraps: mirror it first.
        margin = 0 if problem.psf is None or problem.periodic else EFFECTIVE_TAPS * period
        margins = [(margin, margin + -n % period) if n > 1 else (0, 0) for n in shape]
        self._frame: Any = (
            ...,
            *(slice(a, a + n) for (a, _), n in zip(margins, shape, strict=True)),
        )
        self._image = np.pad(
            problem.image, [(0, 0), *margins], "wrap" if problem.periodic else "symmetric"
        )
        if problem.psf is not None:
            self._image, self._psf = _without_phase(self._image, problem.psf)
        self.dictionary = model.bases(self._image.shape)
        self._residual, self._total = self._image, np.zeros_like(self._image)
        self._operator = problem.operator(gradient(problem.axes())) if problem.axes() else None

    def _change(self, image: Array, basis: Basis, shift: int, change: Any) -> Array:
        """Apply ``change(level, coefficients)`` in one basis."""
        levels = self.dictionary.analyse(image, shift, max(basis))
        image = change(max(basis), levels[-1])
        for level in range(max(basis), 0, -1):
            if level in basis and level < max(basis):
                own = self.dictionary.spread(basis[level])
                image = np.where(own, change(level, levels[level - 1]), image)
            image = filter_level(image, self.dictionary.name, level, transposed=True)
        return np.roll(image, shift, SPACE)

    def _clip(self, level: int, coefficients: Array) -> Array:
        assert isinstance(self.model.threshold, float)
        clipped = np.clip(coefficients, -self.model.threshold, self.model.threshold)
        if level == self.model.depth:
            clipped[:, :: 2**level, :: 2**level, :: 2**level] = 0
        return clipped

    def _divide(self, level: int, coefficients: Array) -> Array:
        diagonal = self.dictionary.diagonal(self._psf, level)
        gain = np.divide(
            1, diagonal, out=np.zeros_like(diagonal), where=np.abs(diagonal) > _DESTROYED
        )
        gain[0, 0, 0] = 1
        return coefficients * self.dictionary.spread(gain.astype(coefficients.dtype))

    def stride(self) -> int:
        return 1

    def step(self) -> None:
        shift, blurred = self.iterations, self.problem.psf is not None
        residual = self._image if blurred else self._residual
        for basis in reversed(self.dictionary.bases):
            residual = self._change(residual, basis, shift, self._clip)
        self._residual = residual
        if blurred:
            finest = self.dictionary.bases[-1]
            self._total += self._change(self._image - residual, finest, shift, self._divide)

    def measure(self) -> tuple[float, float]:
        left = 1.0 if self.iterations < self.model.shifts else 0.0
        if self._operator is None:
            return 0.0, left
        return float(magnitude(self._operator.apply(self.solution())).sum(dtype=np.float64)), left

    def solution(self) -> Array:
        if self.problem.psf is None:
            return (self._image - self._residual)[self._frame]
        return self._total[self._frame] / self.iterations
