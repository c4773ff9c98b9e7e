"""The noise of the selected image, estimated in the background."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from psygnal import SignalGroupDescriptor

from napari_tv.models.base import Model
from napari_tv.noise.model import Noise
from napari_tv.tiles.excerpt import Dataset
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
    """Estimates the noise of the selected channels, and words it as a ``note`` for the panel.

    ``estimates`` has one entry for each selected channel, or is empty until they are known.
    """

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    workspace: Workspace
    note: Note = NO_NOTE
    estimates: tuple[Noise, ...] = ()

    def __post_init__(self) -> None:
        self._request: Any = None
        self._task: Task | None = None
        self._shown: Sequence[Shown] = ()
        self._datasets: list[Dataset] = []
        self._is_one_of_several = False

    def _plain_model(self) -> Model:
        """The model whose kernels are compiled in advance. It has the user's choices, such as the
        solver, but none of the numbers, which may not suit a tiny test image."""
        settings, has_frames = self.workspace.settings, self.workspace.sources.has_frames
        try:
            values = settings.model(has_frames).values()
            return settings.kind(**{k: v for k, v in values.items() if isinstance(v, bool | str)})
        except (TypeError, ValueError):
            return settings.kind()

    def follow(self, shown: Sequence[Shown], is_one_of_several: bool) -> None:
        """Estimate the noise of these layers' sources, unless that is known or under way."""
        self._shown, self._is_one_of_several = shown, is_one_of_several
        try:
            datasets = [self.workspace.sources.dataset(each.source) for each in shown]
        except ValueError:
            datasets = []
        self._datasets, model = datasets, self._plain_model()
        request = datasets, type(model)
        if request == self._request and not (self._task and self._task.cancelled):
            self._describe()
            return
        if self._task:
            self._task.cancel()
        self._request, self.estimates, self.note = request, (), Note()
        is_blurred = self.workspace.settings.psf is not None

        def work(task: Task) -> None:
            """Estimate the noise, and then compile the kernels that Run will need."""
            estimates = [
                dataset.sample.noise(channel)
                for dataset in datasets
                for channel in range(dataset.layout.length("C"))
            ]
            task.post("noise", partial(self._keep, tuple(estimates)))
            warm(model, datasets[0].layout if datasets else None, is_blurred)
            plot.warm()

        self._task = self.workspace.tasks.start(Task(work), self._failed)

    def _failed(self, error: BaseException) -> None:
        """Report a failed estimate. An error in compiling is left to the run that meets it."""
        if not self.estimates:
            self.note = Note(text=reason(error), is_warning=True)

    def _keep(self, estimates: tuple[Noise, ...]) -> None:
        self.estimates = estimates
        self._describe()

    def _describe(self) -> None:
        """Word the estimates. A level that the user set is shown instead if the result on screen
        was made with it, or, while there is no result, if the next one will be."""
        settings = self.workspace.settings
        if not self.estimates:
            return
        named = [
            (shown, dataset, name)
            for shown, dataset in zip(self._shown, self._datasets, strict=True)
            for name in channels.names(shown.source, dataset.layout.length("C"))
        ]
        entries, removes_hot = [], True
        for index, ((shown, dataset, name), noise) in enumerate(
            zip(named, self.estimates, strict=True)
        ):
            values = shown.record.asked.model.values() if shown.record else settings.values
            given = values.get("noise")
            if isinstance(given, tuple):
                given = given[index % len(given)]
            removes_hot &= bool(values.get("hot_pixels") or settings.values.get("hot_pixels"))
            entries.append(
                ChannelNoise(
                    name=name,
                    estimated=noise,
                    given=given if isinstance(given, Noise) else None,
                    is_marked=bool(dataset.sample.empty),
                )
            )
        self.note = noise_readout(
            entries,
            model=settings.kind,
            is_named=len(entries) > 1 or self._is_one_of_several,
            removes_hot=removes_hot,
        )
