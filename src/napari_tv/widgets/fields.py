"""The fields of the forms."""

import html
import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from magicgui import widgets as mw
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QLabel, QSizePolicy, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_tv.core.arrays import figure
from napari_tv.noise.model import Noise
from napari_tv.viewer.display import layers
from napari_tv.viewer.judging.wording import Note
from napari_tv.widgets import wheel

T = TypeVar("T")

# A slider's positions, and the powers of ten that they span. Chosen: steps of about 1%.
_STEPS = 600
_DECADES = 3

_NOTE_LINES, _NOTE_LETTERS, _TOOLTIP_LETTERS = 6, 400, 3000
"""Chosen, so that no message makes the window higher than a small screen."""
WARNING_STYLE = "QLabel { border-left: 3px solid #e8820c; border-radius: 0; padding-left: 2px; }"
"""A bar beside the text, since no colour of text reads well in both of napari's themes."""


class Quiet:
    """A flag that is true inside a ``with`` block. The program changes controls inside such a
    block, so that their listeners can tell its changes from the user's."""

    def __init__(self) -> None:
        self._depth = 0

    def __enter__(self) -> None:
        self._depth += 1

    def __exit__(self, *_: object) -> None:
        self._depth -= 1

    def __bool__(self) -> bool:
        return self._depth > 0

    def unless(self, action: Callable[[], object]) -> Callable[[], object]:
        """Wrap an action so that it is skipped inside such a block."""
        return lambda: None if self else action()


def tie(control: Any, model: Any, name: str) -> None:
    """Keep a control and a field of an evented model equal."""
    control.value = getattr(model, name)
    control.changed.connect(lambda value: setattr(model, name, value))
    model.events[name].connect(lambda: setattr(control, "value", getattr(model, name)))


def value_or_error(read: Callable[[], T]) -> T | Exception:
    """Read a form's value, or return the error, which is raised when the value is needed."""
    try:
        return read()
    except (OSError, TypeError, ValueError) as error:
        return error


def as_tooltip(text: str) -> str:
    """Escape a text so that it shows as typed, and wraps. Qt would take any tags for markup."""
    return f'<p style="white-space: pre-wrap">{html.escape(text[:_TOOLTIP_LETTERS])}</p>'


def numbers(text: str, name: str) -> list[float]:
    """Parse numbers that are separated by spaces, semicolons or commas. A single comma between
    digits is a decimal point. ``name`` is the field's, for the error message."""
    words = re.split(r"[;,]?\s+|;", text.strip(" \t()[],"))
    if len(words) == 1 and (text.count(",") > 1 or "." in text):
        words = words[0].split(",")
    try:
        return [float(word.replace(",", ".").replace("−", "-")) for word in words if word]
    except ValueError:
        raise ValueError(f"{name} must be a number, or several, not {text!r}.") from None


def column(*children: Any, labels: bool = True, **options: Any) -> Any:
    """Stack magicgui widgets. All columns have labels of one width, so that they line up."""
    box: Any = mw.Container(widgets=children, labels=labels, **options)
    box.margins = (0, 0, 0, 0)
    box.native.layout().setSpacing(4)
    headings = box.native.findChildren(QLabel) if labels else []

    def align() -> None:
        for label in headings:
            label.setFixedWidth(label.fontMetrics().horizontalAdvance("n" * 14))

    align()
    wheel.guard(box.native)
    for child in children:  # magicgui sets widths of its own whenever a label changes.
        child.label_changed.connect(align)
    return box


def row(*children: Any, **options: Any) -> Any:
    return column(*children, labels=False, layout="horizontal", **options)


def button(text: str, tooltip: str) -> Any:
    return mw.PushButton(text=text, tooltip=tooltip)


def choice(choices: Any, **options: Any) -> Any:
    """A drop-down whose longest entry does not set the width of the dock."""
    box = mw.ComboBox(choices=choices, **options)
    box.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.native.setMinimumContentsLength(8)
    return box


class _Note(mw.Label):
    """A label of plain text that wraps. Text beyond a few lines is shown only in the tooltip.

    It always reserves the height of so many ``lines``. Without any, it is hidden while it is empty.
    """

    def __init__(self, tooltip: str, lines: int) -> None:
        super().__init__(tooltip=tooltip)
        self._default_tooltip, label = tooltip, self.native
        label.setWordWrap(True)
        label.setTextFormat(Qt.TextFormat.PlainText)
        label.setAlignment(Qt.AlignmentFlag.AlignTop)
        label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self._has_room = lines > 0
        if self._has_room:
            label.setMinimumHeight(lines * label.fontMetrics().lineSpacing())
            label.setAlignment(Qt.AlignmentFlag.AlignBottom)
        else:
            label.hide()

    @property
    def value(self) -> str:
        return str(self.native.text())

    @value.setter
    def value(self, text: str) -> None:
        self.put(Note(text))

    def put(self, note: Note) -> None:
        label, lines = self.native, note.text.splitlines()
        shown = "\n".join(lines[:_NOTE_LINES])[:_NOTE_LETTERS]
        is_cut = shown != "\n".join(lines)
        label.setText(f"{shown}…" if is_cut else note.text)
        parts = [note.text if is_cut else "", note.detail]
        label.setToolTip(as_tooltip("\n\n".join(filter(None, parts)) or self._default_tooltip))
        if label.styleSheet() != (style := WARNING_STYLE if note.is_warning else ""):
            label.setStyleSheet(style)
        if label.parentWidget() is not None:
            label.setVisible(bool(note.text) or self._has_room)


def note(tooltip: str, lines: int = 0) -> Any:
    return _Note(tooltip, lines)


def stack(*parts: Any) -> QWidget:
    """Stack Qt or magicgui widgets, without labels."""
    box = QWidget()
    layout = QVBoxLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for part in parts:
        layout.addWidget(getattr(part, "native", part))
    return box


def folded(title: str, *parts: Any) -> QCollapsible:
    """A section that is collapsed at first."""
    section = QCollapsible(title, expandedIcon="▾", collapsedIcon="▸")
    section.setDuration(0)
    section.layout().setContentsMargins(0, 0, 0, 0)
    section.content().layout().setContentsMargins(4, 2, 0, 2)
    section.addWidget(stack(*parts))
    section.collapse(animate=False)
    return section


def layer_choice(
    viewer: ViewerModel, roles: Iterable[str | None], optional: bool, **options: Any
) -> Any:
    """A drop-down of the image layers that have one of these roles."""

    def choices(_: Any) -> list[tuple[str, Any]]:
        named = [
            (x.name, x) for x in viewer.layers if isinstance(x, Image) and layers.role(x) in roles
        ]
        return [("none", None), *named] if optional else named

    return choice(choices, **options)


class Numbers(mw.LineEdit):
    """A box for one or more numbers. It shows them rounded, and returns the exact ones for as long
    as the text is not edited."""

    def __init__(self, placeholder: str = "", **options: Any) -> None:
        super().__init__(**options)
        self._exact: tuple[str, list[float]] = ("", [])
        self.native.setPlaceholderText(placeholder)
        self.native.setMinimumWidth(40)

    def put(self, values: Any) -> None:
        exact = [] if values is None else np.ravel(values).astype(float).tolist()
        self._exact = ", ".join(figure(v, 4) for v in exact), exact
        self.value = self._exact[0]
        self.native.setCursorPosition(0)

    @property
    def edited(self) -> bool:
        return bool(self.value != self._exact[0])

    def get(self, name: str) -> list[float]:
        return numbers(self.value, name) if self.edited else self._exact[1]


class Field:
    """One parameter in a form. ``changed`` is called when the user changes it."""

    def __init__(self, widget: Any, changed: Callable[[], None]) -> None:
        self.widget, self._changed, self._quiet = widget, changed, Quiet()
        self._connect()

    def _connect(self) -> None:
        self.widget.changed.connect(self._edited)

    def _edited(self) -> None:
        if not self._quiet:
            self._changed()

    def get(self) -> Any:
        return self.widget.value

    def put(self, value: Any) -> None:
        """Set the value as the user would, which calls ``changed``."""
        self.show(value)
        self._changed()

    def show(self, value: Any) -> None:
        """Set the value without calling ``changed``."""
        with self._quiet:
            self.widget.value = value

    def suggest(self, value: Any) -> None:
        """Show an estimated value if the field is automatic. The field stays automatic."""


class Level(Field):
    """A logarithmic slider and a box, for one number or one for each channel.

    The slider scales all the channels' values together. If the value may be None, ``unset`` is the
    label of a check box for that, such as "auto".
    """

    def __init__(
        self, name: str, tooltip: str, unset: str | None, changed: Callable[[], None]
    ) -> None:
        self.name, self._centre, self._ratios = name, 1.0, np.ones(1)
        self.slider = mw.Slider(
            min=0, max=_STEPS, value=_STEPS // 2, readout=False, tooltip=tooltip
        )
        self.text = Numbers(
            unset or "", tooltip=f"{tooltip} Type one value, or one for each channel."
        )
        self.auto = mw.CheckBox(
            text=unset or "", tooltip="Leave this value open. Untick to pin it."
        )
        self.text.max_width, self.slider.min_width = 56, 60
        parts = [self.slider, self.text, self.auto][: 3 if unset else 2]
        super().__init__(row(*parts, label=name.replace("_", " "), tooltip=tooltip), changed)

    def _connect(self) -> None:
        self.slider.changed.connect(self._slid)
        self.text.changed.connect(self._typed)
        self.auto.changed.connect(self._switched)

    def centre(self, value: float) -> None:
        """Put this value at the middle of the slider."""
        self._centre = value
        with self._quiet:
            self.slider.value = _STEPS // 2

    def _follow(self, values: Sequence[float]) -> None:
        """Move the slider to the largest value. If that is near an end, centre the slider on it."""
        if values and 0 < (top := max(values)) < math.inf:
            self._ratios = np.divide(values, top)
            place = _STEPS * (0.5 + math.log10(top / self._centre) / _DECADES)
            if 0.1 * _STEPS < place < 0.9 * _STEPS:
                self.slider.value = round(place)
            else:
                self.centre(top)

    def _slid(self) -> None:
        if not self._quiet:
            value = self._centre * 10 ** (_DECADES * (self.slider.value / _STEPS - 0.5))
            with self._quiet:
                self.text.put([float(f"{v:.3g}") for v in value * self._ratios])
                self.auto.value = False
            self._changed()

    def _typed(self) -> None:
        if not self._quiet:
            with self._quiet, suppress(ValueError):  # It is reported when the form is read.
                self.auto.value = not self.text.value.strip() and bool(self.auto.text)
                self._follow(self.text.get(self.name))
            self._changed()

    def _switched(self) -> None:
        if not self._quiet:
            if not self.auto.value and not self.text.value:
                self.show(self._centre)
            self._changed()

    def get(self) -> Any:
        if self.auto.value:
            return None
        values = self.text.get(self.name)
        return values[0] if len(values) == 1 else tuple(values) or None

    def show(self, value: Any) -> None:
        with self._quiet:
            self.auto.value = value is None
            self.text.put(value)
            self._follow(self.text.get(self.name))

    def suggest(self, value: Any) -> None:
        if self.auto.value and not self.text.native.hasFocus():
            with self._quiet:
                self.show(value)
                self.auto.value = True


class NoiseField(Field):
    """The noise model, with one entry for each channel in each box. Editing any box overrides the
    estimate, whose other fields are kept."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self._shown: tuple[Noise, ...] = ()
        self.auto = mw.CheckBox(
            text="Estimate the noise", value=True, tooltip="Untick to set it yourself."
        )
        tooltips = {
            "sigma": "The noise's standard deviation at the image's mean intensity.",
            "gain": "How fast the variance grows with intensity: the counts of one photon, or 0.",
            "correlation": "The noise's correlation between neighbours along Y and X, or 0.",
        }
        labels = {"sigma": "noise level", "gain": "camera gain", "correlation": "correlation"}
        self.boxes = {
            name: Numbers("auto", label=labels[name], tooltip=tip) for name, tip in tooltips.items()
        }
        super().__init__(column(self.auto, *self.boxes.values()), changed)

    def _connect(self) -> None:
        self.auto.changed.connect(self._edited)
        for box in self.boxes.values():
            box.changed.connect(self._typed)

    def _typed(self) -> None:
        if not self._quiet:
            with self._quiet:
                self.auto.value = False
            self._changed()

    def get(self) -> Any:
        if self.auto.value:
            return None
        values = {name: box.get(box.label) or [0.0] for name, box in self.boxes.items()}
        if not self.boxes["sigma"].value.strip():
            raise ValueError("Give the noise level, or tick 'Estimate the noise'.")
        shown, noises = self._shown or (Noise(0),), []
        for k in range(max(len(shown), *map(len, values.values()))):
            sigma, gain, correlation = (
                entries[min(k, len(entries) - 1)] for entries in values.values()
            )
            noise = replace(shown[min(k, len(shown) - 1)], sigma=sigma, gain=gain)
            if any(box.edited for box in self.boxes.values()):  # These described the estimate.
                noise = replace(noise, doubt="", uncertainty=0.0, samples=())
            if self.boxes["correlation"].edited:
                # With a Gaussian spectrum, the correlation at lag 2 is that at lag 1 to the fourth.
                lags = correlation, correlation**4
                noise = replace(noise, correlation=(lags, lags) if correlation else ())
            noises.append(noise)
        return noises[0] if len(noises) == 1 else tuple(noises)

    def show(self, value: Any) -> None:
        self._shown = value if isinstance(value, tuple) else (value,) if value else ()
        with self._quiet:
            self.auto.value = value is None
            self.boxes["sigma"].put([noise.sigma for noise in self._shown])
            self.boxes["gain"].put([noise.gain for noise in self._shown])
            self.boxes["correlation"].put([noise.neighbours for noise in self._shown])

    def suggest(self, value: Any) -> None:
        if self.auto.value:
            with self._quiet:
                self.show(value)
                self.auto.value = True
