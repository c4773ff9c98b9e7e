"""Saving what is on screen, in floating point or in the bit depth of its source."""

from napari_tv.viewer.state.session import Session
from napari_tv.widgets.dialogs import ask_path
from napari_tv.widgets.fields import button, choice, row
from napari_tv.widgets.status import on_click


class SavePanel:
    def __init__(self, session: Session) -> None:
        self._session = session
        self.save = button(
            "Save result…",
            "Write what is on screen, with all its channels, its axes, pixel size and recipe. For "
            "a preview, the whole image is restored first.",
        )
        self.depth = choice(
            [("floating point", None), ("as the source", "source")],
            tooltip="Whole numbers are rounded and clipped. PNG and JPEG always have the source's.",
        )
        self.widget = row(self.save, self.depth)
        on_click(session.status, self.save, self._save)
        self.depth.changed.connect(self._choose_depth)
        session.saver.events.connect(self._show)
        session.activity.events.is_busy.connect(self._show)
        session.previews.events.is_live.connect(self._show)
        self._show()

    def _choose_depth(self) -> None:
        self._session.saver.as_source = bool(self.depth.value)

    def _show(self) -> None:
        session, saver = self._session, self._session.saver
        is_possible = saver.is_possible or session.previews.is_live
        self.save.enabled = is_possible and not session.activity.is_busy
        self.depth.enabled = self.save.enabled and bool(saver.source_type)
        if not saver.source_type:
            text = "floating point"
        elif saver.clipped is None:
            text = f"{saver.source_type}, as the source"
        else:
            text = f"{saver.source_type}: clips {saver.clipped or 'no'} values"
        self.depth.native.setItemText(1, text)

    def _save(self) -> None:
        stem, (first, *others) = self._session.name_to_save()
        if target := ask_path(self.widget.native, first, stem, *others):
            self._session.save(target)
