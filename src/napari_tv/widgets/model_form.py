"""The form of a model, which derives from its dataclass."""

from collections.abc import Callable, Mapping
from typing import Any

from magicgui import widgets as mw

from napari_tv.models.base import Model
from napari_tv.models.parameters import Parameter
from napari_tv.noise.model import Noise
from napari_tv.viewer.state.settings import FOR_MOVIES
from napari_tv.widgets.fields import Field, Level, NoiseField, choice, column, stack, value_or_error

_USUAL_LEVEL = 0.05
"""Chosen: until its value is known, a slider is centred on this fraction of the contrast range."""
_LABELS = {
    FOR_MOVIES: "Use neighbouring frames",
    "debias": "Keep intensities for measuring",
    "hot_pixels": "Remove hot pixels",
    "nonnegative": "No negative values",
    "noise": "noise level",
    "data_term": "kind of noise",
}


def label_of(name: str) -> str:
    return _LABELS.get(name, name.replace("_", " "))


def _field(name: str, described: Parameter, automatic: bool, changed: Callable[[], None]) -> Field:
    label, tooltip = label_of(name), described.help
    if described.kind is Noise:
        return NoiseField(changed)
    if described.kind is float:
        if not described.optional:
            return Level(name, tooltip, None, changed)
        return Level(name, tooltip, "auto" if automatic else "off", changed)
    if described.kind is int:
        least, most = int(described.positive), int(min(described.most, 1e6))
        return Field(mw.SpinBox(label=label, tooltip=tooltip, min=least, max=most), changed)
    if described.kind is bool:
        return Field(mw.CheckBox(text=label, tooltip=tooltip), changed)
    return Field(choice(described.choices, label=label, tooltip=tooltip), changed)


class ModelForm:
    """A field for each of a model's parameters. ``usual`` holds those that are always shown, and
    ``rare`` those under More settings."""

    def __init__(self, kind: type[Model], changed: Callable[[], None]) -> None:
        self.changed, self._has_frames = changed, True
        self.kind, described, default = kind, kind.parameters(), kind()
        self.fields = {k: _field(k, p, k in default.unset(), changed) for k, p in described.items()}
        widgets = {k: f.widget for k, f in self.fields.items() if not isinstance(f, NoiseField)}
        ticks = [k for k in widgets if described[k].kind is bool]
        labelled = [k for k in widgets if k not in ticks]

        def columns(is_rare: bool) -> list[Any]:
            """The labelled fields, and below them the check boxes, which need the whole width."""
            return [
                column(*(widgets[k] for k in names if described[k].rare == is_rare), labels=labels)
                for names, labels in ((labelled, True), (ticks, False))
            ]

        self._usual_columns, self._rare_columns = columns(is_rare=False), columns(is_rare=True)
        noise = [field.widget for field in self.fields.values() if isinstance(field, NoiseField)]
        self.usual, self.rare = stack(*self._usual_columns), stack(*noise, *self._rare_columns)
        self.show(default.values())

    def values(self) -> dict[str, Any]:
        """Each field's value by name, or its error if it cannot be read."""
        return {name: value_or_error(field.get) for name, field in self.fields.items()}

    def get(self) -> Model:
        wanted = [name for name in self.fields if self._has_frames or name != FOR_MOVIES]
        return self.kind(**{name: self.fields[name].get() for name in wanted})

    def put(self, model: Model) -> None:
        """Set every field as the user would."""
        self.show(model.values())
        self.changed()

    def show(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            if not isinstance(value, Exception):
                self.fields[name].show(value)

    def suggest(self, estimates: Mapping[str, Any]) -> None:
        """Show the estimates in the automatic fields, and empty those that have none."""
        for name, field in self.fields.items():
            field.suggest(estimates.get(name))

    def offer_frames(self, has_frames: bool) -> None:
        self._has_frames = has_frames
        if FOR_MOVIES in self.fields:
            self.fields[FOR_MOVIES].widget.visible = has_frames

    def fit_to(self, span: float) -> None:
        """Scale the automatic sliders to an image's values."""
        for name, field in self.fields.items():
            is_automatic = isinstance(field, Level) and field.auto.value and not field.text.value
            if isinstance(field, Level) and is_automatic and self.kind.parameters()[name].intensity:
                field.centre(_USUAL_LEVEL * span)
