"""Denoise and deblur images by total variation. Importing this loads neither Qt nor napari."""

from napari_tv import metrics, psf
from napari_tv.core.noise import Noise
from napari_tv.models import (ROF, TGV, Adaptive, HalfQuadratic, PacketThreshold, PacketTV, RelaxedTV, SecondOrderTV)
from napari_tv.pipeline.api import estimate_noise, iterate, restore
from napari_tv.pipeline.result import History, Result
