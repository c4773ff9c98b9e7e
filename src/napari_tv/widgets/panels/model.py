"""The choice of model, its form, and the values that are pinned."""

from napari_tv.models import MODELS
from napari_tv.models.base import Model
from napari_tv.viewer.judging.wording import Note
from napari_tv.viewer.state.session import Session
from napari_tv.widgets.fields import Quiet, choice, column, note, stack
from napari_tv.widgets.model_form import ModelForm, label_of

_PIN_DETAIL = (
    "A value that you set holds for every image, also where another would suit it better. Tick "
    "'auto' beside it, or press Auto, to have it estimated for each image again."
)


class ModelPanel:
    """Keeps the form and the settings equal. A model's form keeps its values while another is
    chosen."""

    def __init__(self, session: Session) -> None:
        self._settings, self._sources, self._quiet = session.settings, session.sources, Quiet()
        self._forms: dict[type[Model], ModelForm] = {}
        self.choice = choice(
            [(kind.title, kind) for kind in MODELS.values()],
            value=self._settings.kind,
            label="model",
            tooltip="The first needs no tuning. The others are the classical models.",
        )
        self.pins = note(_PIN_DETAIL)
        self._usual, self.rare, self._row = stack(), stack(), column(self.choice)
        self.widget = stack(self._row, self._usual, self.pins)
        self.choice.changed.connect(self._quiet.unless(self.send))
        events = self._settings.events
        for event in (events.kind, events["values"]):
            event.connect(self._show)
        events.estimates.connect(self._fit)
        self._sources.changed.connect(self._fit)
        self.send()

    def _form_of(self, kind: type[Model]) -> ModelForm:
        if kind not in self._forms:
            self._forms[kind] = form = ModelForm(kind, self.send)
            self._usual.layout().addWidget(form.usual)
            self.rare.layout().addWidget(form.rare)
        return self._forms[kind]

    @property
    def form(self) -> ModelForm:
        return self._form_of(self.choice.value)

    def send(self) -> None:
        """Put the chosen model and its form's values into the settings."""
        with self._quiet:
            self._settings.choose(self.choice.value, self.form.values())

    def _show(self) -> None:
        settings = self._settings
        if not self._quiet:
            with self._quiet:
                self.choice.value = settings.kind
                self.form.show(settings.kind().values() | dict(settings.values))
        for form in self._forms.values():
            form.usual.setVisible(form is self.form)
            form.rare.setVisible(form is self.form)
        self._fit()
        names = ", ".join(map(label_of, settings.pinned))
        text = f"Pinned for every image: {names}. Auto releases it." if names else ""
        self.pins.put(Note(text=text, is_warning=True))

    def _fit(self) -> None:
        """Suit the form to the image: its estimates, its frames and its range of values."""
        form, layer = self._form_of(self._settings.kind), self._sources.chosen
        form.suggest(self._settings.estimates)
        form.offer_frames(self._sources.has_frames)
        if layer is not None:
            form.fit_to(layer.contrast_limits[1] - layer.contrast_limits[0])
