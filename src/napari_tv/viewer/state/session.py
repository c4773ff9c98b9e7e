"""The state of the restore widget, and the commands that change it.

It holds these rules:

- Save writes what is on screen, with all the image's channels. For a preview it first restores the
  whole image.
- The verdict, the noise readout and the plot are those of the selected result, or are empty.
  Selecting a result puts it on screen. Of several channels they report the worst, by name.
- A value that was estimated for one image reaches another only if the user has *pinned* it, by
  putting that number into the form in the place of "automatic".

All that depends on the picture is derived in one place, ``refresh``, from the viewer's layers and
from their records in ``runs.records``. No panel keeps a copy of it. A ``Record`` says how a layer
was made: ``asked`` is the recipe as it was given, and ``resolved`` is that recipe with its
automatic values filled in.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.notifications import show_warning

from napari_tv.models import Adaptive
from napari_tv.models.base import Model
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.display import layers
from napari_tv.viewer.display.plot import Plot
from napari_tv.viewer.runs import records
from napari_tv.viewer.runs.records import Record, ResultState
from napari_tv.viewer.runs.restoration import Restoration
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.saving import saveable
from napari_tv.viewer.sources import meaning
from napari_tv.viewer.state import saver
from napari_tv.viewer.state.folder import FolderRun
from napari_tv.viewer.state.judge import Judge
from napari_tv.viewer.state.noise import NoiseReadout
from napari_tv.viewer.state.previews import Previews
from napari_tv.viewer.state.runner import Runner
from napari_tv.viewer.state.screen import Screen, Shown, shown_for
from napari_tv.viewer.state.settings import RECIPE_FIELDS
from napari_tv.viewer.state.sweeper import Sweeper
from napari_tv.viewer.state.workspace import Workspace

_CHANGING_THE_SCREEN = ("inserted", "removed", "moved", "visible", "name", "data")
_DRAG_A_RECTANGLE = "Drag a rectangle over a part that holds nothing but noise."


class Session(Workspace):
    """The whole state of one restore widget.

    The first five entries below come from ``Workspace``, as does ``listen``, which connects a
    listener to an event for as long as the session ``is_open``.

    Attributes
    ----------
    viewer
        napari's viewer.
    sources
        The image that is worked on. ``chosen`` is the layer whose axes the form shows, or None.
        ``layer`` is the same, but raises "Open an image first" in the place of None. ``channels``
        are the selected layers, which Run restores, and ``all_channels`` adds the unselected ones
        of that image. Both are empty if no layer is chosen, so ``channels or [layer]`` raises then.
    settings
        The model, its parameters, the PSF and the output, as the forms have set them.
    tasks, activity
        All the background work, and the one long task that has a progress bar and Cancel.
    status
        The line that says what happened last.
    screen
        What is on screen for the selected image.
    judge, noise, plot
        The verdict, the noise readout and the convergence plot.
    previews, runner, sweeper, folder, saver
        The live preview, Run, the sweep, the batch and Save.
    """

    def __init__(self, viewer: ViewerModel, kind: type[Model] = Adaptive) -> None:
        # A selected layer is itself the image to restore if we did not make it, or made it by
        # degrading another. Any other layer of ours stands for its source.
        super().__init__(viewer, originals=(None, "degraded"))
        self.settings.kind = kind
        self.screen, self.plot = Screen(), Plot.of(viewer)
        self.judge, self.noise, self.saver = Judge(self), NoiseReadout(self), saver.Saver(self)
        self.previews, self.runner = Previews(self, self.recipe), Runner(self.activity)
        self.sweeper, self.folder = Sweeper(self, self.recipe), FolderRun(self.activity)
        self._chosen: Image | None = None
        self._automatic: dict[Image, Recipe] = {}
        """The recipe that Auto filled in for each channel, until source or settings change."""

        self.sources.changed.connect(self._on_source)
        for name in RECIPE_FIELDS:
            self.settings.events[name].connect(self._on_recipe)
        self.activity.events.is_busy.connect(self._on_busy)
        self.judge.events.worst.connect(self._follow_with_plot)
        self.noise.events.estimates.connect(self._show_noise_in_form)
        self.listen(records.changed, self._refresh_soon)
        self.listen(viewer.layers.events, self._on_layers)
        self.listen(viewer.layers.selection.events.changed, self._on_selection)

    def open(self) -> None:
        super().open()
        self._refresh_soon()

    def close(self) -> None:
        self.previews.is_live = False
        super().close()

    # The recipe

    def _joint_recipe(self) -> Recipe:
        """The settings with the source's axes and spacing, for all the channels together."""
        axes, spacing = self.sources.axes, self.sources.spacing
        return replace(self.settings.recipe(self.sources.has_frames), axes=axes, spacing=spacing)

    def recipe(self, layer: Image | None = None) -> Recipe:
        """The recipe for one layer, by default the chosen one. Where a parameter has a value for
        each channel, the layer gets its own."""
        recipe, layer = self._joint_recipe(), layer or self.sources.layer
        if "C" in self.sources.axes:
            return recipe
        counts = {len(v) for v in recipe.model.values().values() if isinstance(v, tuple)}
        # A parameter with several values has one for each selected channel, or one for each of the
        # image's channels. The number of values tells which.
        channels, all_channels = self.sources.channels, self.sources.all_channels
        if layer not in channels or counts == {len(all_channels)}:
            channels = all_channels
        if len(channels) == 1:
            return recipe
        return recipe.for_channel(channels.index(layer), len(channels))

    def recipe_for_other_files(self) -> Recipe:
        """The recipe for a batch. It leaves the axes and the spacing to each file, unless the user
        had to correct them for this image."""
        if self.sources.chosen is None:
            return self.settings.recipe()
        recipe = self._joint_recipe()
        # The layer's metadata keep what the user corrected: "axes", and the spacing as "steps".
        corrected = self.sources.layer.metadata.get(meaning.CORRECTIONS, {})
        return replace(
            recipe,
            axes=recipe.axes if "axes" in corrected else None,
            spacing=recipe.spacing if "steps" in corrected else None,
        )

    def load(self, recipe: Recipe) -> None:
        """Put a recipe into the settings, which pins its values. Axes and spacing that cannot fit
        the image are left out."""
        self.settings.load(recipe)
        if (image := self.sources.image) is None:
            return
        recipe = image.adapted(recipe)  # This drops the axes and the spacing that cannot fit.
        if recipe.axes and recipe.axes != image.axes:
            self.sources.correct_axes(recipe.axes)
        if recipe.spacing and tuple(recipe.spacing) != meaning.describe(self.sources.layer).spacing:
            self.sources.correct_spacing(recipe.spacing)
            with_recipes_axes = image.relabelled(recipe.axes)
            if remark := with_recipes_axes.spacing_remark(recipe.spacing):
                show_warning(f"{self.sources.layer.name}: {remark}.")

    def resolve(self, then: Callable[[list[Recipe]], None]) -> Task:
        """Fill in the automatic values of each selected channel's recipe in the background, and
        ``then`` call a function with those recipes."""
        channels = self.sources.channels or [self.sources.layer]
        requests = [(self.sources.dataset(layer), self.recipe(layer)) for layer in channels]

        def work(task: Task) -> None:
            resolved = [dataset.resolve(recipe) for dataset, recipe in requests]
            task.post(key="resolved", action=partial(then, resolved))  # The main thread calls it.

        return self.tasks.start(Task(work), self.status.fail)

    # Following changes

    def _on_source(self) -> None:
        """Forget what was estimated for the last image, and suit the output to the new one: lazy if
        that is read on demand, and else in memory. A file on disk suits any, and stays chosen."""
        layer, settings = self.sources.chosen, self.settings
        if layer is not self._chosen:
            self._chosen = layer
            if layer is None:
                self.previews.is_live = False
            elif settings.output != "disk":
                settings.output = "lazy" if meaning.is_on_demand(layer) else "memory"
            if not self.activity.is_busy:
                self.status.say("")
        elif self.status.note.text == _DRAG_A_RECTANGLE:
            self.status.say("")
        settings.estimates = {}
        self._on_recipe()

    def _on_recipe(self) -> None:
        self._automatic = {}
        self.previews.renew()
        self._refresh_soon()

    def _on_busy(self, is_busy: bool) -> None:
        if is_busy:
            self.previews.is_live = False
        self._refresh_soon()

    def _on_layers(self, event: Any) -> None:
        is_image = event.type != "data" or isinstance(event.sources[0], Image)
        if event.type in _CHANGING_THE_SCREEN and is_image:
            self._refresh_soon()

    def _on_selection(self, event: Any) -> None:
        """Show a result that the user selects, and end the preview. That is not done if other
        results of the same source are selected too, or in grid mode, where all are seen."""
        viewer, selection = self.viewer, self.viewer.layers.selection
        self._refresh_soon()
        if layers.is_rearranging(viewer) or viewer.canvas.grid.enabled:
            return
        for layer in [x for x in event.added if layers.role(x) == "result" and x in viewer.layers]:
            source = layers.source_of(layer)
            is_alone = not any(
                x in selection for x in layers.covers(viewer, source) if x is not layer
            )
            # A script's run selects its own new layer, and must not end the user's preview.
            record = records.of(layer)
            is_running = record is not None and record.state is ResultState.RUNNING
            ends_preview = self.previews.is_live and not is_running
            if is_alone and (ends_preview or layers.front(viewer, source) is not layer):
                self.tasks.soon(partial(self._show_selected, layer))

    def _show_selected(self, layer: Image) -> None:
        if layer in self.viewer.layers.selection and layers.role(layer) == "result":
            self.previews.is_live = False
            layers.show_alone(self.viewer, layer)
            self._refresh_soon()

    def _refresh_soon(self) -> None:
        if self.is_open:
            self.tasks.soon(self.refresh)

    def _is_current(self, source: Image, record: Record) -> bool:
        """Whether a Run would now repeat this record, with the same data and the same recipe. It
        would not while the form has a mistake."""
        try:
            return record.follows(self.sources.dataset(source), self.recipe(source))
        except (TypeError, ValueError):
            return False

    def _shown(self, sources: Sequence[Image]) -> list[Shown]:
        return [shown_for(self.viewer, source, self._is_current) for source in sources]

    def refresh(self) -> None:
        """Derive all that the panel says from what is on screen."""
        selected, to_save = self.sources.channels, self._shown(self.sources.all_channels)
        by_source = {channel.source: channel for channel in to_save}
        shown = [by_source[source] for source in selected]
        self.screen.update(shown, to_save)
        self.noise.follow(shown, is_one_of_several=len(to_save) > 1)
        self.judge.follow(shown, is_one_of_several=len(to_save) > 1)
        self.saver.follow(to_save)
        self._follow_with_plot()
        self._show_noise_in_form()
        current = [
            channel.record.resolved
            for channel in shown
            if channel.record
            and channel.record.resolved
            and self._is_current(channel.source, channel.record)
        ]
        if shown and len(current) == len(shown):
            self._show_estimates_in_form(current)

    def _follow_with_plot(self) -> None:
        """The plot shows the channel that is being restored, or else that of the verdict."""
        shown = [channel for channel in self.screen.shown if channel.layer is not None]
        running = [channel for channel in shown if channel.state is ResultState.RUNNING]
        worst = [channel for channel in shown if channel == self.judge.worst]
        first = next(iter(running + worst + shown), None)
        title = first.source.name if first and len(self.screen.to_save) > 1 else ""
        self.plot.follow(first.layer if first else None, title)

    def _show_noise_in_form(self) -> None:
        self.settings.estimates = {**self.settings.estimates, "noise": self.noise.estimates or None}

    def _show_estimates_in_form(self, resolved: Sequence[Recipe]) -> None:
        with suppress(ValueError):  # Channels may differ in more than their automatic values.
            model = Recipe.joined(resolved).model if resolved[1:] else resolved[0].model
            self.settings.estimates = model.values() | {"noise": self.noise.estimates or None}

    # Commands

    def auto(self) -> None:
        """Release the pins, and show what this image's automatic values are."""
        self.settings.reset()
        channels = self.sources.channels
        automatic: dict[Image, Recipe] = {}
        self._automatic = automatic

        def show(resolved: list[Recipe]) -> None:
            if automatic is self._automatic:
                automatic.update(zip(channels, resolved, strict=True))
                self._show_estimates_in_form(resolved)
                self.status.say("The form shows the values estimated for this image.")

        self.resolve(show)

    def recipe_in_form(self, layer: Image | None = None) -> Recipe:
        """The recipe as the form shows it. After Auto, and until anything changes, it has the
        estimated values filled in."""
        return self._automatic.get(layer or self.sources.layer) or self.recipe(layer)

    def mark_empty(self) -> None:
        self.sources.mark_empty()
        self.status.say(_DRAG_A_RECTANGLE)

    def _start(self, restorations: Sequence[Restoration], ended: Callable[[bool], None]) -> None:
        """Run the restorations in turn, and then call ``ended`` with whether all have succeeded."""
        # Each record lists the sources of its Run, which Save then takes for one image's channels.
        for restoration in restorations:
            restoration.record.together.update(each.source for each in restorations)
        self.previews.is_live = False
        self.runner.start(restorations, ended)

    def run(self) -> None:
        """Restore the selected channels, or the part of them in a drawn rectangle."""
        self.activity.check_free()
        channels, restorations = self.sources.channels or [self.sources.layer], []
        for layer, output in zip(channels, self.settings.targets(len(channels)), strict=True):
            limit = self.sources.limit(layer)
            restorations.append(
                Restoration(
                    self.viewer,
                    layer,
                    self.sources.dataset(layer),
                    self.recipe(layer),
                    output,
                    plotted=self.settings.is_plotted,
                    region=limit.region if limit else None,
                )
            )
        self._start(restorations, lambda _: None)

    def _to_save(self) -> list[Shown]:
        """What Save would write for each channel. A preview counts as soon as it is requested, also
        before its first picture."""
        self.previews.follow()
        shown = self._shown(self.sources.all_channels or [self.sources.layer])
        for index, channel in enumerate(shown):
            if channel.source in self.previews.of:
                self.recipe(channel.source)  # It raises if the form has a mistake.
                preview = self.previews.of[channel.source]
                has_picture = preview.writer.present  # Whether its layer is in the viewer.
                if not has_picture or channel.layer is preview.writer.layer:
                    shown[index] = channel._replace(
                        state=ResultState.PREVIEW, record=preview.record
                    )
        saver.check_can_save(shown)
        return shown

    def name_to_save(self) -> tuple[str, tuple[str, ...]]:
        """The path to offer, without a suffix, and the suffixes that suit. Raises a ValueError if
        nothing can be saved."""
        return saver.offered_name(self._to_save())

    def save(self, target: Path) -> None:
        """Write what is on screen, with all its channels. A channel that shows a preview is first
        restored as a whole, with the preview's recipe."""
        self.activity.check_free()
        shown = self._to_save()
        sources = [channel.source for channel in shown]
        saveable.of_layers(sources).check(target)
        restorations = [
            Restoration(
                self.viewer,
                channel.source,
                channel.record.dataset,
                channel.record.asked,
                "lazy" if meaning.is_on_demand(channel.source) else "memory",
                plotted=self.settings.is_plotted,
            )
            for channel in shown
            if channel.record and channel.state is ResultState.PREVIEW
        ]
        if not restorations:
            self.saver.write(shown, target)
            return

        def write(has_succeeded: bool) -> None:
            if not has_succeeded:  # The runner has just put the reason into the status line.
                self.status.say(f"{self.status.note.text}. Nothing was saved.")
                return
            if any(source not in self.viewer.layers for source in sources):
                self.status.say("A channel was deleted. Nothing was saved.")
                return
            try:
                # The user may have looked at other layers during the run. The new results are put
                # back on screen, and all that is then on screen is written.
                for restoration in restorations:
                    restoration.writer.raise_up()
                self.saver.write(self._shown(sources), target)
            except (OSError, ValueError) as error:
                self.status.fail(error)

        self._start(restorations, write)
