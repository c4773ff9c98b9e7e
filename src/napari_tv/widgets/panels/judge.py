"""The verdict and its marks; before and after, what was removed, and scores."""

from functools import partial

from magicgui import widgets as mw

from napari_tv.models import HalfQuadratic
from napari_tv.viewer.display import layers
from napari_tv.viewer.sources import meaning
from napari_tv.viewer.state.session import Session
from napari_tv.viewer.state.sources import IMAGES
from napari_tv.widgets.fields import button, column, layer_choice, note, row, stack, tie
from napari_tv.widgets.status import on_click

KEY = "B"


class JudgePanel:
    def __init__(self, session: Session) -> None:
        self._session, viewer, judge = session, session.viewer, session.judge
        self.verdict = note("What was removed is searched for structure.", lines=3)
        self.mark = button(
            "Mark what was lost", "Ring the places where structure was removed, in a Points layer."
        )
        self.toggle = button(f"Before / after ({KEY})", "Switch between the source and its result.")
        self.removed = mw.CheckBox(
            text="Show what was removed", tooltip="It should look like pure noise."
        )
        self.edges = mw.CheckBox(text="Show the edges", tooltip="Near 1 where edges are kept.")
        self.reference = layer_choice(
            viewer,
            IMAGES,
            True,
            label="reference",
            tooltip="A clean image, for PSNR, SNR and SSIM.",
        )
        self.buttons, self._row = row(self.toggle, self.mark), column(self.reference)
        self.widget = stack(self.removed, self.edges, self._row)
        on_click(session.status, self.toggle, partial(layers.toggle, viewer))
        on_click(session.status, self.mark, judge.mark)
        viewer.bind_key(KEY, _toggle, overwrite=True)
        tie(self.removed, judge, "shows_removed")
        tie(self.edges, judge, "shows_edges")
        self.reference.changed.connect(self._refer)
        session.sources.listed.connect(self.reference.reset_choices)
        judge.events.verdict.connect(self.verdict.put, max_args=1)
        for event in (judge.events.places, session.settings.events.kind):
            event.connect(self._offer)
        self._offer()

    def _refer(self) -> None:
        self._session.judge.reference = self.reference.value
        self._session.sources.set_helper("reference", self.reference.value)

    def _offer(self) -> None:
        self.mark.enabled = bool(self._session.judge.places)
        self.edges.visible = self._session.settings.kind is HalfQuadratic


def _toggle(viewer: object) -> None:
    """Before / after."""
    layers.toggle(meaning.unwrapped(viewer))
