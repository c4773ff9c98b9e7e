"""Compiling a model's kernels before they are needed."""

import numpy as np

from napari_tv.models.base import Model
from napari_tv.pipeline.axes import Layout
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.run import Run


def warm(model: Model, layout: Layout | None) -> None:
    """Restore a tiny image of this kind, by default a grey plane; then deblur it."""
    deep = layout is not None and sum(layout.shape[axis] > 1 for axis in layout.spatial) == 3
    shape = (8 if deep else 1, 24, 24, layout.colours if layout else 1)
    image = np.random.default_rng(0).standard_normal(shape, np.float32)
    for psf in (None, np.ones((3, 3))):
        Run(image, Recipe(model, psf, "ZYXS", max_iter=12)).complete()
