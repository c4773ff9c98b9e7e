"""Aubert and Vese's minmod scheme (§6), relaxed pixel by pixel."""

from typing import Any

import numpy as np

from napari_tv.core.kernels.gauss_seidel import sweep
from napari_tv.models.methods.smooth import Descent


class GaussSeidel(Descent):
    """Its discretisation is its own, so it settles near the minimum. The error is the drift."""

    certifies = False

    def step(self) -> None:
        problem = self.problem
        psf = np.ones((1, 1)) if problem.psf is None else np.ascontiguousarray(problem.psf[0])
        residual = (self.blur.apply(self.u) - problem.image)[:, 0].astype(np.float64)
        seen = np.ones(residual.shape[1:], bool) if self.seen is None else self.seen[0].copy()
        window: Any = (
            slice(None),
            0,
            *(slice(n + k - 1) for n, k in zip(seen.shape, psf.shape, strict=True)),
        )
        scene = self.u[window].astype(np.float64)
        scales = tuple(
            s if n > 1 else 0.0 for s, n in zip(problem.scales[1:], scene.shape[1:], strict=True)
        )
        sweep(scene, residual, seen, psf, scales, self.stiffness, self.edge, self.potential.kind)
        self.u[window] = scene
