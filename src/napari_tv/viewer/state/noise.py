"""The noise of the selected image, estimated in the background."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from psygnal import SignalGroupDescriptor

from napari_tv.models.base import Model
from napari_tv.noise.model import Noise
from napari_tv.viewer.display import plot
from napari_tv.viewer.judging.wording import NO_NOTE, ChannelNoise, Note, noise_readout
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.runs.warmup import warm
from napari_tv.viewer.sources import channels
from napari_tv.viewer.state.screen import Shown
from napari_tv.viewer.state.status import reason
from napari_tv.viewer.state.workspace import Workspace


@dataclass(eq=False)
class NoiseReadout:
    """``found`` has the estimate for each selected channel, or is empty until they are known."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    workspace: Workspace
    note: Note = NO_NOTE
    found: tuple[Noise, ...] = ()

    def __post_init__(self) -> None:
        self._asked: Any = None
        self._task: Task | None = None
        self._shown: Sequence[Shown] = ()
        self._is_one_of_several = False

    def _plain_model(self) -> Model:
        """The model with the user's choices, and with numbers that suit any image."""
        settings, has_frames = self.workspace.settings, self.workspace.sources.has_frames
        try:
            values = settings.model(has_frames).values()
            return settings.kind(**{k: v for k, v in values.items() if isinstance(v, bool | str)})
        except (TypeError, ValueError):
            return settings.kind()

    def follow(self, shown: Sequence[Shown], is_one_of_several: bool) -> None:
        self._shown, self._is_one_of_several = shown, is_one_of_several
        try:
            datasets = [self.workspace.sources.dataset(own.source) for own in shown]
        except ValueError:
            datasets = []
        model = self._plain_model()
        asked = datasets, type(model)
        if asked == self._asked and not (self._task and self._task.cancelled):
            self._describe()
            return
        if self._task:
            self._task.cancel()
        self._asked, self.found, self.note = asked, (), Note()
        is_blurred = self.workspace.settings.psf is not None

        def work(task: Task) -> None:
            """It also compiles the kernels that Run will need."""
            found = [
                own.sample.noise(channel)
                for own in datasets
                for channel in range(own.layout.length("C"))
            ]
            task.post("noise", partial(self._keep, tuple(found)))
            warm(model, datasets[0].layout if datasets else None, is_blurred)
            plot.warm()

        self._task = self.workspace.tasks.start(Task(work), self._failed)

    def _failed(self, error: BaseException) -> None:
        """An error in compiling is told by the run that meets it."""
        if not self.found:
            self.note = Note(text=reason(error), is_warning=True)

    def _keep(self, found: tuple[Noise, ...]) -> None:
        self.found = found
        self._describe()

    def _describe(self) -> None:
        """A level that was set counts if the result on screen was made with it; or, while there is
        no result, if the next one will be."""
        settings, sources = self.workspace.settings, self.workspace.sources
        named = [(own, name) for own in self._shown for name in channels.names(own.source)]
        if not self.found or len(named) != len(self.found):
            return
        entries, removes_hot = [], True
        for index, ((own, name), noise) in enumerate(zip(named, self.found, strict=True)):
            values = own.picture.asked.model.values() if own.picture else settings.values
            given = values.get("noise")
            if isinstance(given, tuple):
                given = given[index % len(given)]
            removes_hot &= bool(values.get("hot_pixels") or settings.values.get("hot_pixels"))
            entries.append(
                ChannelNoise(
                    name=name,
                    estimated=noise,
                    given=given if isinstance(given, Noise) else None,
                    is_marked=bool(sources.dataset(own.source).sample.empty),
                )
            )
        self.note = noise_readout(
            entries,
            model=settings.kind,
            is_named=len(entries) > 1 or self._is_one_of_several,
            removes_hot=removes_hot,
        )
