"""Creating and updating the image layers that the plugin adds."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.viewer.display import layers, looks
from napari_tv.viewer.sources.region import geometry

_DISPLAY = (
    "colormap", "contrast_limits", "gamma", "blending", "opacity", "interpolation2d",
    "interpolation3d", "rendering", "attenuation", "iso_threshold", "projection_mode",
)  # fmt: skip


class Writer:
    """Keeps one image layer of a given role up to date.

    A layer that the user has renamed now belongs to the user: ``begin`` lets go of it, and the next
    ``show`` makes a new one.
    """

    def __init__(self, viewer: ViewerModel, role: str) -> None:
        self.viewer, self.role = viewer, role
        self.layer: Image | None = None
        self._name = ""

    @property
    def is_renamed(self) -> bool:
        return self.layer is not None and self.layer.name != self._name

    def rename(self, name: str) -> None:
        """Rename the layer, unless the user has renamed it."""
        if self.layer is not None and not self.is_renamed:
            self.layer.name = name
            self._name = self.layer.name

    @property
    def present(self) -> bool:
        """Whether the layer exists and is still in the viewer."""
        return self.layer is not None and self.layer in self.viewer.layers

    def begin(self, source: Image) -> bool:
        """Let go of the layer if it must not be reused for this source. Returns whether it is
        kept."""
        if self.layer is None or not self.present or self.is_renamed:
            self.layer = None
        elif layers.source_of(self.layer) is not source:
            self.remove()
        return self.layer is not None

    def remove(self) -> None:
        """Remove the layer, which shows again what it had hidden."""
        layer, self.layer = self.layer, None
        if layer is not None:
            layers.remove(self.viewer, layer)

    def show(
        self,
        source: Image,
        data: Any,
        title: str,
        place: dict[str, Any] | None = None,
        metadata: dict[str, Any] | None = None,
        range_of: Image | None = None,
        **display: Any,
    ) -> Image:
        """Put data into the layer. It is created if it is missing or of another kind.

        Parameters
        ----------
        source, title
            The layer that the data were made from, and the words that follow its name.
        data
            An array, or a list of arrays for a multiscale layer.
        place
            The layer's geometry. By default it is the source's.
        metadata
            Entries to add to the layer's metadata.
        range_of
            The layer whose contrast limits this one keeps.
        **display
            The display settings that are to differ from the source's.
        """
        place, is_multiscale = place or geometry(source), isinstance(data, list)
        rgb, layer = display.pop("rgb", source.rgb), self.layer
        kind, name = (is_multiscale, rgb, len(place["scale"])), f"{source.name} {title}"
        if layer and self.present and (layer.multiscale, layer.rgb, layer.ndim) == kind:
            layer.data = data
            for key, value in (place | display).items():
                present = layer.affine.affine_matrix if key == "affine" else getattr(layer, key)
                if not np.array_equal(getattr(present, "name", present), value):
                    setattr(layer, key, value)
            if not layer.name.startswith(name):
                self.rename(name)
            layer.metadata.update(metadata or {})
        else:
            self.remove()
            settings = {key: getattr(source, key) for key in _DISPLAY} | display
            self.layer = layer = Image(
                data,
                name=name,
                rgb=rgb,
                multiscale=is_multiscale,
                metadata=dict(metadata or {}),
                **place,
                **settings,
            )
            if "contrast_limits" not in display:
                layer.contrast_limits_range = source.contrast_limits_range
                if rgb:
                    looks.borrow_thumbnail(layer, source)
            layers.add(self.viewer, layer, self.role, source)
            self._name = layer.name
        looks.share_range(layer, range_of)
        return layer

    def raise_up(self) -> None:
        """Make the layer the latest cover of its source, and show it."""
        if self.layer and self.present:
            layers.bring_forward(self.viewer, self.layer)
