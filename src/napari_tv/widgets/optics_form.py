"""The microscope's numbers, filled in from the file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from napari_tv.io import psfs
from napari_tv.io.metadata import Channel, Microscope
from napari_tv.psf.microscope import Optics
from napari_tv.viewer.sources import meaning
from napari_tv.viewer.state.sources import Sources
from napari_tv.widgets.fields import Numbers


class _Entry(NamedTuple):
    """One box of the form. It may stay empty if it has a ``placeholder``, which names its
    default."""

    label: str
    tooltip: str
    placeholder: str = ""


_ENTRIES = {
    "na": _Entry("NA", "The objective's numerical aperture."),
    "wavelength": _Entry("emission (nm)", "The wavelength; or one for each channel."),
    "refractive_index": _Entry("immersion", "Its refractive index: air 1, water 1.33, oil 1.515."),
    "sample_index": _Entry("sample", "Its refractive index.", "as the immersion"),
    "depth": _Entry("depth (µm)", "Of the stack's middle below the coverslip.", "0"),
    "excitation": _Entry("laser (nm)", "The excitation's wavelength.", "0.92 × emission"),
    "pinhole": _Entry("pinhole", "Its diameter in Airy units.", "1"),
}
NAMES = {"widefield": tuple(_ENTRIES)[:5], "confocal": tuple(_ENTRIES)}


class OpticsForm:
    """A box for each number of ``Optics``. ``changed`` is called when the text of any changes."""

    def __init__(self, sources: Sources, changed: Callable[[], None]) -> None:
        self._sources, self._stated = sources, dict[str, Any]()
        self.boxes = {
            name: Numbers(entry.placeholder, label=entry.label, tooltip=entry.tooltip)
            for name, entry in _ENTRIES.items()
        }
        for box in self.boxes.values():
            box.changed.connect(lambda: changed())

    def _metadata(self) -> tuple[list[Channel], Microscope]:
        """The channels of all the selected layers, and the microscope of the first."""
        images = [meaning.describe(layer) for layer in self._sources.channels]
        channels = [
            channel
            for image in images
            for channel in image.channels
            or [Channel(kind=image.microscope.kind)] * image.length("C")
        ]
        return channels, replace(images[0].microscope, kind=None)  # Each channel has its own kind.

    def follow_source(self) -> None:
        """Replace the last file's values by this file's. A value that the user typed stays, unless
        this file states one."""
        if self._sources.chosen is None:
            return
        before, self._stated = self._stated, psfs.stated_optics(*self._metadata())
        for name, box in self.boxes.items():
            if self._stated.get(name) != before.get(name) and (
                name in self._stated or not box.edited
            ):
                box.put(self._stated.get(name))

    def put(self, optics: Optics) -> None:
        unit = meaning.describe(self._sources.layer).unit if self._sources.chosen else None
        for name, value in psfs.as_stated(unit, optics).items():
            if name in self.boxes:
                self.boxes[name].put(value)

    def _values(self, kind: str) -> dict[str, Any]:
        """The boxes that are filled in, in the units of their labels."""
        values: dict[str, Any] = {"kind": kind}
        for name in NAMES[kind]:
            if typed := self.boxes[name].get(_ENTRIES[name].label):
                values[name] = tuple(typed) if len(typed) > 1 else typed[0]
        return values

    def get(self, kind: str) -> Optics:
        values = self._values(kind)
        if self._sources.chosen is None:
            return psfs.optics_in(None, values)
        image = meaning.describe(self._sources.layer)
        image.check_calibrated()
        return psfs.optics_in(image.unit, values)

    def remarks(self, optics: Optics) -> list[str]:
        """Where the optics differ from the file's, and whether the pixels are fine enough."""
        image = meaning.describe(self._sources.layer)
        lines = psfs.optics_remarks(*self._metadata(), self._values(optics.kind))
        if not image.unit:
            lines.append("The pixel size has no unit, and is read as µm.")
        finest = min(optics.channels() or [optics], key=lambda channel: channel.wavelength)
        return [*lines, finest.sampling_remark(image.spacing)]
