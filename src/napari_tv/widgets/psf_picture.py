"""A small picture of a PSF, in XY and XZ."""

from collections.abc import Sequence

import numpy as np
from napari.utils.colormaps import ensure_colormap
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from napari_tv.core.arrays import Array

_SIDE = 110
_GAMMA = 0.35
"""Chosen, so that the haze shows beside the focus."""


def _pixmap(plane: Array, steps: Sequence[float]) -> QPixmap:
    """A section of the PSF in its true proportions, given the pixel size along its two axes."""
    shades = np.clip(plane / (plane.max() or 1), 0, 1) ** _GAMMA
    colours = (255 * ensure_colormap("magma").map(shades.ravel())).astype(np.uint8)
    height, width = plane.shape
    image = QImage(colours.tobytes(), width, height, 4 * width, QImage.Format.Format_RGBA8888)
    extent = np.multiply(plane.shape, steps)
    tall, wide = np.maximum(np.round(_SIDE * extent / extent.max()), 1).astype(int).tolist()
    return QPixmap.fromImage(image.copy().scaled(wide, tall))


class PsfPicture(QWidget):
    def __init__(self) -> None:
        super().__init__(visible=False, toolTip="The PSF through its brightest point.")
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        self.sections = {name: QLabel() for name in ("XY", "XZ")}
        self._captions = {name: QLabel(name) for name in self.sections}
        for column, name in enumerate(self.sections):
            layout.addWidget(self._captions[name], 0, column)
            layout.addWidget(self.sections[name], 1, column)

    def put(self, psf: Array | None, spacing: Sequence[float] = ()) -> None:
        self.setVisible(psf is not None)
        if psf is None:
            return
        volume, steps = psf[(None,) * (3 - psf.ndim)], (1, 1, 1, *spacing)[-3:]
        z, y, _ = np.unravel_index(np.argmax(volume), volume.shape)
        self.sections["XY"].setPixmap(_pixmap(volume[z], steps[1:]))
        self.sections["XZ"].setPixmap(_pixmap(volume[:, y], steps[::2]))
        for part in (self.sections["XZ"], self._captions["XZ"]):
            part.setVisible(len(volume) > 1)
