"""Trying a range of values of one parameter."""

from magicgui import widgets as mw

from napari_tv.viewer.state.session import Session
from napari_tv.widgets.fields import Numbers, button, choice, column, row
from napari_tv.widgets.status import lock, on_click


class SweepPanel:
    def __init__(self, session: Session) -> None:
        self._settings, self._sweeper = session.settings, session.sweeper
        self.sweep = session.sweeper.sweep
        self.name = choice(self._names, label="parameter", tooltip="The parameter to vary.")
        self.ends = Numbers(
            "¼ to 4 times its value", label="from, to", tooltip="The lowest and the highest value."
        )
        self.count = mw.SpinBox(
            label="steps", min=2, max=64, value=9, tooltip="How many values, in equal ratios."
        )
        self.run = button(
            "Sweep", "Restore what is on screen, or in a rectangle, with each value, as a stack."
        )
        self.adopt = button("Adopt", "Put the value on screen into the form, and remove the stack.")
        self.widget = column(self.name, self.ends, self.count)
        self.buttons = row(self.run, self.adopt)
        on_click(session.status, self.run, self._start)
        on_click(session.status, self.adopt, self._sweeper.adopt)
        lock(session.activity, self.run)
        self._settings.events.kind.connect(lambda: self.name.reset_choices())
        self._sweeper.events.value.connect(self._label)
        self._label(None)

    def _names(self, _: object) -> list[str]:
        described = self._settings.kind.parameters()
        return [name for name in described if described[name].kind is float]

    def _start(self) -> None:
        self._sweeper.start(self.name.value, self.ends.get("from, to"), self.count.value)

    def _label(self, value: float | None) -> None:
        self.adopt.text = "Adopt" if value is None else f"Adopt {value:g}"
        self.adopt.enabled = value is not None
