"""The form of a model, which derives from its dataclass."""

from collections.abc import Callable

from magicgui import widgets as mw

from napari_tv.models.base import Model
from napari_tv.models.parameters import Parameter
from napari_tv.noise.model import Noise
from napari_tv.widgets.fields import Field, Level, NoiseField, choice, column, stack

_USUAL_LEVEL = 0.05
"""Chosen: a slider is centred on this share of the contrast range."""
_FOR_MOVIES = "temporal"
_LABELS = {_FOR_MOVIES: "use neighbouring frames"}


def _field(name: str, described: Parameter, automatic: bool, changed: Callable[[], None]) -> Field:
    label, tooltip = _LABELS.get(name, name.replace("_", " ")), described.help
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
    """``usual`` holds the fields that are always shown, and ``rare`` those that are folded away."""

    def __init__(self, kind: type[Model], changed: Callable[[], None]) -> None:
        self.changed, self._has_frames = changed, True
        self.kind, described, default = kind, kind.parameters(), kind()
        self.fields = {k: _field(k, p, k in default.unset(), changed) for k, p in described.items()}
        widgets = {k: f.widget for k, f in self.fields.items() if not isinstance(f, NoiseField)}
        self._columns = [
            column(*(widget for name, widget in widgets.items() if described[name].rare == rare))
            for rare in (False, True)
        ]
        noise = [field.widget for field in self.fields.values() if isinstance(field, NoiseField)]
        self.usual, self.rare = stack(self._columns[0]), stack(*noise, self._columns[1])
        self.put(default)

    def get(self) -> Model:
        values = {name: field.get() for name, field in self.fields.items()}
        if not self._has_frames:
            values.pop(_FOR_MOVIES, None)
        return self.kind(**values)

    def offer_frames(self, has_frames: bool) -> None:
        """Show what concerns a movie, or hide it and leave it at its default."""
        self._has_frames = has_frames
        if _FOR_MOVIES in self.fields:
            self.fields[_FOR_MOVIES].widget.visible = has_frames

    def put(self, model: Model) -> None:
        for name, value in model.values().items():
            self.fields[name].put(value)

    def suggest(self, model: Model) -> None:
        if type(model) is self.kind:
            for name, value in model.values().items():
                self.fields[name].suggest(value)

    def forget(self) -> None:
        """Make every field that can be automatic so."""
        for name, described in self.kind.parameters().items():
            if described.optional:
                self.fields[name].put(None)

    def fit_to(self, span: float) -> None:
        """For a new image: forget what was suggested, and scale the sliders to its values."""
        for name, field in self.fields.items():
            field.suggest(None)
            if (
                isinstance(field, Level)
                and self.kind.parameters()[name].intensity
                and field.auto.value
            ):
                field.centre(_USUAL_LEVEL * span)
