"""Point-spread functions. Each is an array with sum 1 and its origin at index ``n // 2``."""

from napari_tv.psf.beads import measured
from napari_tv.psf.blind import estimate
from napari_tv.psf.choice import PerChannel
from napari_tv.psf.optics import confocal, widefield
from napari_tv.psf.shapes import band_limited, disc, from_transfer, gaussian, motion

__all__ = [
    "PerChannel",
    "band_limited",
    "confocal",
    "disc",
    "estimate",
    "from_transfer",
    "gaussian",
    "measured",
    "motion",
    "widefield",
]
