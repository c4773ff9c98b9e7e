"""Running the present recipe on a folder."""

from collections.abc import Sequence

from qtpy.QtWidgets import QPlainTextEdit

from napari_tv.viewer.state.session import Session
from napari_tv.widgets.dialogs import ask_folder
from napari_tv.widgets.fields import button, stack
from napari_tv.widgets.status import lock, on_click

_LOG_HEIGHT = 110


class FolderPanel:
    def __init__(self, session: Session) -> None:
        self._session = session
        self.apply = button(
            "Apply to a folder…",
            "Restore every image in a folder. What is not pinned is estimated for each anew.",
        )
        self.log = QPlainTextEdit(readOnly=True, visible=False, maximumHeight=_LOG_HEIGHT)
        self.widget = stack(self.apply, self.log)
        on_click(session.status, self.apply, self._ask)
        lock(session.activity, self.apply)
        session.folder.events.log.connect(self._show)

    def _ask(self) -> None:
        recipe = self._session.recipe_for_other_files()
        if not (raw := ask_folder(self.widget, "The folder of images to restore")):
            return
        if output := ask_folder(self.widget, "The folder for the results", str(raw.parent)):
            self._session.folder.start(recipe, raw, output)

    def _show(self, lines: Sequence[str]) -> None:
        self.log.setPlainText("\n".join(lines))
        self.log.setVisible(bool(lines))
