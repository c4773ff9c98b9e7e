"""Before and after, what was removed, and scores."""

from magicgui import widgets as mw
from napari.components import ViewerModel

from napari_tv.models import HalfQuadratic
from napari_tv.viewer import layers, source
from napari_tv.viewer.assess import Assessor, Outcome
from napari_tv.viewer.task import Task
from napari_tv.widgets.fields import button, column, layer_choice, note
from napari_tv.widgets.source_form import SOURCES
from napari_tv.widgets.status import Status
from napari_tv.widgets.worker import Worker

KEY = "B"


class JudgePanel:
    def __init__(self, viewer: ViewerModel, worker: Worker, status: Status) -> None:
        self._worker, self._assessor = worker, Assessor(viewer)
        self._outcome: Outcome | None = None
        self._task: Task | None = None
        self.toggle = button(f"Before / after ({KEY})", "Switch between the source and its result.")
        self.removed = mw.CheckBox(
            text="show what was removed", tooltip="It should look like pure noise."
        )
        self.edges = mw.CheckBox(
            text="show the edge indicator", tooltip="Near 1 where edges are kept."
        )
        self.reference = layer_choice(
            viewer,
            SOURCES,
            True,
            label="reference",
            tooltip="A clean image, for PSNR, SNR and SSIM.",
        )
        self.verdict = note("The level of what was removed, against that of the noise.")
        self.widget = column(self.toggle, self.removed, self.edges, self.reference)
        status.on_click(self.toggle, lambda: layers.toggle(viewer))
        viewer.bind_key(KEY, _toggle, overwrite=True)
        for widget in (self.removed, self.edges, self.reference):
            widget.changed.connect(self._assess)

    def fit_to(self, kind: type) -> None:
        self.edges.visible = kind is HalfQuadratic

    def judge(self, outcome: Outcome | None) -> None:
        self._outcome = outcome
        self._assess()

    def pause(self) -> None:
        if self._task:
            self._task.cancel()

    def _assess(self) -> None:
        self.pause()
        if self._outcome is None:
            self.verdict.value = ""
            return
        wanted = self.removed.value, self.edges.value, self.reference.value
        task = self._assessor.start(self._outcome, *wanted, self._tell, self._worker.wake)
        self._task = self._worker.watch(task, self._tell)

    def _tell(self, text: object) -> None:
        self.verdict.value = str(text)


def _toggle(viewer: object) -> None:
    """Before / after."""
    layers.toggle(source.bare(viewer))
