"""Live preview, Auto and Run, and what kind of picture is on screen."""

from magicgui import widgets as mw

from napari_tv.viewer.state.session import Session
from napari_tv.widgets.fields import button, note, tie
from napari_tv.widgets.status import lock, on_click


class RunPanel:
    def __init__(self, session: Session) -> None:
        self.live = mw.CheckBox(
            text="Live preview", tooltip="Restore what is on screen as you tune."
        )
        self.auto = button("Auto", "Go back to the values that suit this image, and show them.")
        self.run = button("Run", "Restore the selected layers; or the part in a drawn rectangle.")
        self.caption = note("What is on screen.")
        tie(self.live, session.previews, "is_live")
        session.screen.events.caption.connect(self.caption.put, max_args=1)
        on_click(session.status, self.auto, session.auto)
        on_click(session.status, self.run, session.run)
        lock(session.activity, self.run, self.live)
