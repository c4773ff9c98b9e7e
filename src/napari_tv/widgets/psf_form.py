"""Choosing the PSF: none, generated, measured, or estimated from the image."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_tv import psf as shapes
from napari_tv.core.arrays import Array
from napari_tv.io import psfs
from napari_tv.psf.checks import check_size
from napari_tv.psf.choice import Psf
from napari_tv.psf.microscope import Optics
from napari_tv.viewer.display import layers
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.sources import meaning
from napari_tv.viewer.state.sources import IMAGES
from napari_tv.viewer.state.status import Progress
from napari_tv.viewer.state.workspace import Workspace
from napari_tv.widgets import optics_form
from napari_tv.widgets.fields import (
    Numbers,
    Quiet,
    button,
    choice,
    column,
    layer_choice,
    note,
    row,
    stack,
    value_or_error,
)
from napari_tv.widgets.psf_picture import PsfPicture
from napari_tv.widgets.status import lock, on_click

_UNKNOWN, _LOADED = "unknown: estimate it", "from the recipe"
_KINDS = {
    "none": (),
    **optics_form.NAMES,
    "measured (layer)": ("layer",),
    _UNKNOWN: ("size",),
    "Gaussian": ("sigma",),
    "defocus disc": ("radius",),
    "linear motion": ("length", "angle"),
    "band-limited": (),
    "transfer function (layer)": ("layer",),
}
"""The choices of blur, each with the entries that it needs."""
_PICTURED = (11, 24, 24)
"""Chosen: optics are pictured as for an image of this shape, which takes no time."""


class _Number(NamedTuple):
    default: float | None
    tooltip: str


_NUMBERS = {
    "sigma": _Number(1.5, "In pixels: one value blurs each plane; or one for each spatial axis."),
    "radius": _Number(3, "Of the disc, in pixels."),
    "length": _Number(9, "Of the motion, in pixels."),
    "angle": _Number(0, "In degrees, anticlockwise from the x axis."),
    "size": _Number(None, "More pixels than the blur is long. Empty: from the image's size."),
}


class PsfForm:
    """Keeps the form and the settings' ``psf`` equal, and shows a picture of the PSF."""

    def __init__(self, workspace: Workspace) -> None:
        viewer, sources = workspace.viewer, workspace.sources
        self._workspace, self._sources, self._quiet = workspace, sources, Quiet()
        self._writer = Writer(viewer, "PSF")
        self._loaded: Psf = None
        self._estimated: tuple[Any, Array] | None = None
        """The id of the layer whose blur was estimated last, and that blur."""
        self._cached: tuple[Any, Psf] | None = None
        """The inputs of the last ``_make``, and its PSF. Averaging beads takes time."""
        self.kind = choice(
            lambda _: [*_KINDS] if self._loaded is None else [*_KINDS, _LOADED],
            label="blur (PSF)",
            tooltip="Choose how the image was blurred, to sharpen it too. 'band-limited' is "
            "Malgouyres's eq. 5.",
        )
        self.layer = layer_choice(
            viewer,
            (*IMAGES, "PSF"),
            True,
            label="layer",
            tooltip="Beads, which are averaged and resampled to the image's voxel size; or a "
            "transfer function with zero frequency at its centre.",
        )
        self.boxes = {k: Numbers(label=k, tooltip=tip) for k, (_, tip) in _NUMBERS.items()}
        for name, box in self.boxes.items():
            box.put(_NUMBERS[name].default)
        self.optics = optics_form.OpticsForm(sources, self._send)
        self.estimate = button("Estimate", "Find the blur of a photograph from it alone.")
        self.show = button("Show PSF", "Add the PSF as a layer.")
        self.picture, self.remark = PsfPicture(), note("What to know about this PSF.")
        self._entries = {"layer": self.layer, **self.optics.boxes, **self.boxes}
        self._rows = column(self.kind, *self._entries.values()), row(self.estimate, self.show)
        self.widget = stack(self._rows[0], self.picture, self.remark, self._rows[1])
        self._arrange()
        self.kind.changed.connect(self._arrange)
        self.layer.changed.connect(lambda layer: sources.set_helper("PSF", layer))
        for widget in (self.kind, self.layer, *self.boxes.values()):
            widget.changed.connect(self._send)
        on_click(workspace.status, self.show, self.add_layer)
        on_click(workspace.status, self.estimate, self._start_estimate)
        lock(workspace.activity, self.estimate)
        sources.listed.connect(self.layer.reset_choices)
        sources.changed.connect(self._follow_source)
        workspace.settings.events.psf.connect(self._quiet.unless(self._show))
        workspace.listen(viewer.layers.events, self._on_layers)

    def _arrange(self) -> None:
        """Show only the entries that the chosen kind of blur needs."""
        for name, widget in self._entries.items():
            widget.visible = name in _KINDS.get(self.kind.value, ())
        self.show.visible = self.kind.value != "none"
        self.estimate.visible = self.kind.value == _UNKNOWN

    def _on_layers(self, event: Any) -> None:
        if event.type in ("data", *meaning.GEOMETRY) and event.sources[0] is self.layer.value:
            self._send()

    def _follow_source(self) -> None:
        with self._quiet:
            self.optics.follow_source()
        self._send()

    def _send(self) -> None:
        """Put the form's PSF, or its error, into the settings."""
        if not self._quiet:
            with self._quiet:
                self._workspace.settings.psf = value_or_error(self.get)
            self._describe()

    def _describe(self) -> None:
        """Show the PSF, or why there is none. No notification is made, as the user may be
        typing."""
        try:
            psf, lines = self.get(), []
            spacing = self._sources.spacing if self._sources.chosen and psf is not None else ()
            if isinstance(psf, Optics):
                lines = self.optics.remarks(psf)
            self.picture.put(_first_channel(psf, _PICTURED[-len(spacing) :], spacing), spacing)
        except (TypeError, ValueError) as error:
            self.picture.put(None)
            lines = [str(error)]
        self.remark.value = "\n".join(filter(None, lines))

    def _show(self) -> None:
        if not isinstance(psf := self._workspace.settings.psf, Exception):
            self.put(psf)

    def put(self, psf: Psf) -> None:
        """Show a recipe's PSF: optics in their boxes, and an array as the choice "from the
        recipe"."""
        with self._quiet:
            self._loaded = None if isinstance(psf, Optics) else psf
            self.kind.reset_choices()
            if isinstance(psf, Optics):
                self.optics.put(psf)
                self.kind.value = psf.kind
            else:
                self.kind.value = "none" if psf is None else _LOADED
        self._send()

    def _one_number(self, name: str) -> float:
        values = self.boxes[name].get(name)
        if len(values) != 1:
            raise ValueError(f"{name} must be one number, not {self.boxes[name].value!r}.")
        return values[0]

    def _from_layer(self) -> Psf:
        if (layer := self.layer.value) is None:
            raise ValueError("Choose the layer that holds the PSF.")
        image = meaning.describe(layer)
        check_size(image.data.shape)
        if self.kind.value.startswith("transfer"):
            values = np.asarray(image.data)
            values = values[..., :3].mean(axis=-1) if layer.rgb else values
            return shapes.from_transfer(np.fft.ifftshift(values.squeeze()))
        beads = psfs.BeadFile(image, exact=layers.role(layer) == "PSF")
        has_source = self._sources.chosen is not None
        return beads.fitted_to(meaning.describe(self._sources.layer) if has_source else image)

    def _make(self) -> Psf:
        kind, names = self.kind.value, _KINDS[self.kind.value]
        if "layer" in names:
            return self._from_layer()
        if kind == "Gaussian":
            sigmas = self.boxes["sigma"].get("sigma")
            return shapes.gaussian(sigmas if len(sigmas) > 1 else self._one_number("sigma"))
        makers: dict[str, Any] = {"defocus disc": shapes.disc, "linear motion": shapes.motion}
        return makers.get(kind, shapes.band_limited)(*map(self._one_number, names))

    def get(self) -> Psf:
        kind, layer = self.kind.value, self.layer.value
        if kind in ("none", _LOADED):
            return None if kind == "none" else self._loaded
        if kind in optics_form.NAMES:
            return self.optics.get(kind)
        if kind == _UNKNOWN:
            if self._estimated is None or self._estimated[0] != self._sources.layer.unique_id:
                raise ValueError("Press Estimate to find this image's blur.")
            return self._estimated[1]
        texts, image = [box.value for box in (self.kind, *self.boxes.values())], self._sources.image
        beads = layer and (layer.unique_id, id(layer.data), dict(meaning.describe(layer).sizes))
        key = texts, beads, image and (image.spacing, image.unit)
        if self._cached is None or self._cached[0] != key:
            self._cached = key, self._make()
        return self._cached[1]

    def _start_estimate(self) -> None:
        dataset, layer_id = self._sources.dataset(), self._sources.layer.unique_id
        size = round(self._one_number("size")) if self.boxes["size"].value else None
        fractions = [0.0]

        def keep(psf: Array) -> None:
            self._estimated = layer_id, psf
            self._send()

        def work(task: Task) -> None:
            psf = psfs.estimated(dataset.data, dataset.layout, size, fractions.append)
            task.post("psf", partial(keep, psf))

        task, status = Task(work, title="Estimating the blur"), self._workspace.status
        self._workspace.activity.start(
            task,
            lambda: Progress(fractions[-1], "Estimating the blur…"),
            lambda: status.say("Cancelled." if task.cancelled else "The blur is estimated."),
        )

    def add_layer(self) -> None:
        """Add the PSF as a layer in the image's corner, with its focus in the current plane."""
        layer, viewer = self._sources.layer, self._writer.viewer
        layout = self._sources.dataset().layout
        sides = [layout.shape[axis] for axis in layout.spatial]
        psf = _first_channel(self.get(), sides, self._sources.spacing)
        assert psf is not None
        psf = psf.reshape((1,) * (2 - psf.ndim) + psf.shape) / psf.sum()
        if psf.ndim > len(sides):
            raise ValueError(f"The PSF has {psf.ndim} dimensions, but the image only {len(sides)}.")
        axes = list(layout.spatial)[-psf.ndim :]
        place = {
            key: [getattr(layer, key)[axis] for axis in axes]
            for key in ("scale", "translate", "units", "axis_labels")
        }
        if psf.ndim == 3:
            place["translate"][0] = viewer.dims.point[-3] - len(psf) // 2 * place["scale"][0]
        self._writer.begin(layer)
        look: dict[str, Any] = {"colormap": "magma", "blending": "translucent", "gamma": 0.5}
        self._writer.show(
            layer, psf, "PSF", place, rgb=False, contrast_limits=(0, psf.max()), **look
        )


def _first_channel(psf: Any, sides: Any, spacing: Any) -> Array | None:
    """The first channel's PSF as an array. Optics are rendered for an image with these
    ``sides``."""
    if isinstance(psf, tuple):
        return _first_channel(psf[0], sides, spacing)
    if isinstance(psf, Optics):
        return (psf.channels() or [psf])[0].render(sides, spacing)
    return None if psf is None else np.asarray(psf)
