"""The live preview of the selected channels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from napari.layers import Image
from psygnal import SignalGroupDescriptor

from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.runs import records
from napari_tv.viewer.runs.preview import Preview
from napari_tv.viewer.state.workspace import Workspace


@dataclass(eq=False)
class Previews:
    """Gives each selected channel a preview that follows the view and the recipe.

    That is done while ``is_live`` is true. ``of`` maps each source layer to its preview.
    """

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    workspace: Workspace
    recipe: Callable[[Image], Recipe]
    is_live: bool = False

    def __post_init__(self) -> None:
        viewer, listen = self.workspace.viewer, self.workspace.listen
        self.of: dict[Image, Preview] = {}
        camera, dims = viewer.scene.camera.events, viewer.dims.events
        for event in (camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay):
            listen(event, self.renew)
        listen(viewer.canvas.events.size, self.renew)
        listen(viewer.layers.events, self._on_layers)
        self.events.is_live.connect(self._switch)

    def renew(self, _: object = None) -> None:
        """Ask for new previews at the next poll, so that a drag asks once and not at each step."""
        if self.is_live:
            self.workspace.tasks.soon(self.follow)

    def _on_layers(self, event: Any) -> None:
        """Deleting a preview's layer switches the live preview off."""
        if event.type == "removed":
            if any(event.value is preview.writer.layer for preview in self.of.values()):
                self.is_live = False
            elif event.value in self.of:
                self.of.pop(event.value).stop()
        elif event.type == "set_data" and getattr(event.sources[0], "multiscale", False):
            self.renew()  # napari picks a level only when it draws.

    def _switch(self) -> None:
        self.renew()
        if not self.is_live:
            self._keep_only([])
            if not self.workspace.activity.is_busy:
                self.workspace.status.say("")

    def _keep_only(self, channels: list[Image]) -> None:
        for layer in [layer for layer in self.of if layer not in channels]:
            self.of.pop(layer).stop()

    def follow(self) -> None:
        """Start a preview for each selected channel whose view or recipe has changed."""
        workspace, sources = self.workspace, self.workspace.sources
        if not self.is_live:
            return
        self._keep_only(sources.channels)
        try:
            for layer in sources.channels or [sources.layer]:
                preview = self.of.setdefault(layer, Preview(self.workspace.viewer))
                if task := preview.request(layer, sources.dataset(layer), self.recipe(layer)):
                    task.when_done.append(self._report)
                    workspace.tasks.start(task, workspace.status.warn)
        except (TypeError, ValueError) as error:
            for preview in self.of.values():
                preview.pause()
            workspace.status.warn(error)

    def _report(self) -> None:
        """Once all the previews are finished, give the slowest one's figures as the status."""
        outcomes = [
            preview.record.outcome if preview.record else None for preview in self.of.values()
        ]
        if self.is_live and outcomes and all(outcomes):
            slowest = max(filter(None, outcomes), key=lambda outcome: outcome.seconds)
            text = f"Preview: {records.summary(slowest.result, slowest.seconds)}"
            self.workspace.status.say(text, records.accuracy(slowest.result))
