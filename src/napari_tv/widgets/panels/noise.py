"""The noise readout, and the button for measuring the noise in an empty region."""

from napari_tv.viewer.state.session import Session
from napari_tv.widgets.fields import button, note
from napari_tv.widgets.status import on_click


class NoisePanel:
    def __init__(self, session: Session) -> None:
        self.readout = note("The noise that was found in the image.")
        self.button = button(
            "Mark an empty region",
            "Draw a rectangle on the background, and the noise is measured there. Delete its layer "
            "to go back to the estimate.",
        )
        session.noise.events.note.connect(self.readout.put, max_args=1)
        on_click(session.status, self.button, session.mark_empty)
