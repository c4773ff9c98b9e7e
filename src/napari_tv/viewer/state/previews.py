"""The live preview of the selected channels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from napari.layers import Image
from psygnal import SignalGroupDescriptor

from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.runs import pictures
from napari_tv.viewer.runs.preview import Preview
from napari_tv.viewer.state.workspace import Workspace


@dataclass(eq=False)
class Previews:
    """While it ``is_live``, each selected channel has a preview that follows view and recipe."""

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
        """Soon, so that a drag asks for one preview and not for one at each step."""
        if self.is_live:
            self.workspace.tasks.soon(self.follow)

    def _on_layers(self, event: Any) -> None:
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
        workspace, sources = self.workspace, self.workspace.sources
        if not self.is_live:
            return
        self._keep_only(sources.channels)
        try:
            for layer in sources.channels or [sources.layer]:
                preview = self.of.setdefault(layer, Preview(self.workspace.viewer))
                if task := preview.request(layer, sources.dataset(layer), self.recipe(layer)):
                    task.when_done.append(self._tell)
                    workspace.tasks.start(task, workspace.status.warn)
        except (TypeError, ValueError) as error:
            for preview in self.of.values():
                preview.pause()
            workspace.status.warn(error)

    def _tell(self) -> None:
        outcomes = [own.picture.outcome if own.picture else None for own in self.of.values()]
        if self.is_live and outcomes and all(outcomes):
            last = max(filter(None, outcomes), key=lambda outcome: outcome.seconds)
            text = f"Preview: {pictures.summary(last.result, last.seconds)}"
            self.workspace.status.say(text, pictures.accuracy(last.result))
