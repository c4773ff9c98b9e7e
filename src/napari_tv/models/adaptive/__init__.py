"""The default model."""

from napari_tv.models.adaptive.model import Adaptive

__all__ = ["Adaptive"]
