"""Trying a range of values of one parameter, and adopting one of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from psygnal import SignalGroupDescriptor

from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.runs.sweep import Sweep
from napari_tv.viewer.state.status import Progress
from napari_tv.viewer.state.workspace import Workspace


@dataclass(eq=False)
class Sweeper:
    """Runs a sweep as the workspace's activity. ``value`` is the one on screen, if a sweep is."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    workspace: Workspace
    recipe: Callable[[], Recipe]
    value: float | None = None

    def __post_init__(self) -> None:
        viewer = self.workspace.viewer
        self.sweep = Sweep(viewer)
        for event in (viewer.dims.events.point, viewer.layers.events.removed):
            self.workspace.listen(event, self._follow)

    def _follow(self, _: object = None) -> None:
        self.value = self.sweep.value

    def start(self, name: str, ends: Sequence[float], count: int) -> None:
        """Try ``count`` values of a parameter between two ``ends``, or round its present value."""
        if ends and (len(ends) != 2 or not 0 < min(ends) <= max(ends) < math.inf):
            typed = ", ".join(f"{end:g}" for end in ends)
            raise ValueError(f"A sweep needs two numbers above 0, not {typed}.")
        sources, activity = self.workspace.sources, self.workspace.activity
        activity.check_free()
        layer, dataset, recipe = sources.layer, sources.dataset(), self.recipe()
        limit = sources.limit(layer)
        activity.start(
            self.sweep.task(layer, dataset, recipe, name, ends, count, limit and limit.region),
            lambda: Progress(self.sweep.progress, f"Sweeping {name}…"),
            self._conclude,
        )

    def _conclude(self) -> None:
        self._follow()
        advice = "Move the new slider under the image, then press Adopt."
        self.workspace.status.say("" if self.value is None else advice)

    def adopt(self) -> None:
        """Put the value on screen into the settings, and remove the sweep."""
        name, value, settings = self.sweep.name, self.sweep.value, self.workspace.settings
        if value is None:
            raise ValueError("There is no sweep on screen: press Sweep first.")
        if name not in settings.kind.parameters():
            raise ValueError(f"The sweep was of {name}, which this model does not have.")
        self.sweep.writer.remove()
        settings.tune(**{name: value})
        self.workspace.status.say(f"{name} is now {value:g}.")
