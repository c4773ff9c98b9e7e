"""Choosing the PSF: none, from a layer, or generated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel

from napari_tv import psf as psfs
from napari_tv.core.arrays import Array
from napari_tv.viewer import layers, source
from napari_tv.widgets.fields import Numbers, button, choice, column, layer_choice
from napari_tv.widgets.source_form import SOURCES, SourceForm

_OPTICS = ("na", "wavelength", "index")
_KINDS = {
    "none": (),
    "Gaussian": ("sigma",),
    "defocus disc": ("radius",),
    "linear motion": ("length", "angle"),
    "band-limited": (),
    "widefield": _OPTICS,
    "confocal": (*_OPTICS, "pinhole"),
    "measured (layer)": ("layer",),
    "transfer function (layer)": ("layer",),
}
_LOADED = "from the recipe"


class _Number(NamedTuple):
    label: str
    default: float
    tooltip: str


_NUMBERS = {
    "sigma": _Number(
        "sigma", 1.5, "In pixels: one value blurs each plane; or one for each spatial axis."
    ),
    "radius": _Number("radius", 3, "Of the disc, in pixels."),
    "length": _Number("length", 9, "Of the motion, in pixels."),
    "angle": _Number("angle", 0, "In degrees, anticlockwise from the x axis."),
    "na": _Number("NA", 1.2, "The objective's numerical aperture."),
    "wavelength": _Number(
        "emission (nm)", 520, "The wavelength. Spacing without a unit counts as µm."
    ),
    "index": _Number("refr. index", 1.33, "Of the immersion: air 1, water 1.33, oil 1.515."),
    "pinhole": _Number("pinhole", 1, "Its diameter in Airy units."),
}
_LARGEST = 1 << 26


class PsfForm:
    def __init__(
        self, viewer: ViewerModel, sources: SourceForm, changed: Callable[[], None]
    ) -> None:
        self._sources, self._changed = sources, changed
        self._writer = layers.Writer(viewer, "PSF")
        self._loaded: Array | None = None
        self._made: tuple[Any, Array] | None = None
        self.kind = choice(
            lambda _: [*_KINDS] if self._loaded is None else [*_KINDS, _LOADED],
            label="blur (PSF)",
            tooltip="The point-spread function. 'band-limited' is Malgouyres's eq. 5.",
        )
        self.layer = layer_choice(
            viewer,
            (*SOURCES, "PSF"),
            True,
            label="layer",
            tooltip="A bead, whose background is removed and which is centred; or a transfer "
            "function with zero frequency at its centre. Its pixels must be the image's size.",
        )
        self.boxes = {
            k: Numbers(label=label, tooltip=tip) for k, (label, _, tip) in _NUMBERS.items()
        }
        for name, box in self.boxes.items():
            box.put(_NUMBERS[name].default)
        self.show = button("Show PSF", "Add the PSF as a layer.")
        self.widget = column(self.kind, self.layer, *self.boxes.values(), self.show)
        self._arrange()
        self.kind.changed.connect(self._arrange)
        for widget in (self.kind, self.layer, *self.boxes.values()):
            widget.changed.connect(self._edited)

    def _edited(self) -> None:
        self._changed()

    def _arrange(self) -> None:
        for name, widget in {"layer": self.layer, **self.boxes}.items():
            widget.visible = name in _KINDS.get(self.kind.value, ())
        self.show.visible = self.kind.value != "none"

    def put(self, psf: Array | None) -> None:
        self._loaded = psf
        self.kind.reset_choices()
        self.kind.value = "none" if psf is None else _LOADED

    def _one(self, name: str) -> float:
        values = self.boxes[name].get(name)
        if len(values) != 1:
            raise ValueError(f"{name} must be one number, not {self.boxes[name].value!r}.")
        return values[0]

    def _from_layer(self) -> Array:
        if self.layer.value is None:
            raise ValueError("Choose the layer that holds the PSF.")
        data = source.levels(self.layer.value)[0]
        if np.prod(data.shape) > _LARGEST:
            raise ValueError(f"A PSF of shape {data.shape} is too large. Crop it to one bead.")
        array = (
            np.asarray(data)[..., :3].mean(axis=-1) if self.layer.value.rgb else np.asarray(data)
        )
        array = array.reshape(
            array.shape[next((k for k, n in enumerate(array.shape) if n > 1), 0) :]
        )
        if self.kind.value.startswith("transfer"):
            return psfs.from_transfer(np.fft.ifftshift(array))
        return array if layers.role(self.layer.value) == "PSF" else psfs.measured(array)

    def _make(self) -> Array:
        kind, names = self.kind.value, _KINDS[self.kind.value]
        if "layer" in names:
            return self._from_layer()
        if kind == "Gaussian":
            sigmas = self.boxes["sigma"].get("sigma")
            return psfs.gaussian(sigmas if len(sigmas) > 1 else self._one("sigma"))
        values = [self._one(name) for name in names]
        if "na" in names:
            optics = values[0], values[1] / 1000, values[2], self._sources.micrometres()
            return (
                psfs.confocal(*optics, pinhole=values[3]) if values[3:] else psfs.widefield(*optics)
            )
        makers: dict[str, Any] = {"defocus disc": psfs.disc, "linear motion": psfs.motion}
        return makers.get(kind, psfs.band_limited)(*values)

    def get(self) -> Array | None:
        if self.kind.value in ("none", _LOADED):
            return None if self.kind.value == "none" else self._loaded
        layer = self.layer.value
        texts = [box.value for box in (self.kind, self._sources.spacing, *self.boxes.values())]
        key = texts, self._sources.spacing.label, layer and (layer.unique_id, id(layer.data))
        if self._made is None or self._made[0] != key:
            self._made = key, self._make()
        return self._made[1]

    def add_layer(self) -> None:
        """In the image's corner, with its focus in the current plane."""
        psf, layer, viewer = self.get(), self._sources.layer, self._writer.viewer
        assert psf is not None
        psf = psf.reshape((1,) * (2 - psf.ndim) + psf.shape) / psf.sum()
        place = {
            key: getattr(layer, key)[-psf.ndim :]
            for key in ("scale", "translate", "units", "axis_labels")
        }
        if psf.ndim > layer.ndim:
            raise ValueError(f"The PSF has {psf.ndim} dimensions, but the image only {layer.ndim}.")
        if psf.ndim == 3:
            place["translate"] = [
                viewer.dims.point[-3] - len(psf) // 2 * place["scale"][0],
                *place["translate"][1:],
            ]
        self._writer.begin(layer)
        look: dict[str, Any] = {"colormap": "magma", "blending": "translucent", "gamma": 0.5}
        self._writer.show(
            layer, psf, "PSF", place, rgb=False, contrast_limits=(0, psf.max()), **look
        )
