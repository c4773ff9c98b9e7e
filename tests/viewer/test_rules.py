"""The session's rules hold after any order of commands. What is on screen is read from the layers
alone, and expected pictures come from `tv.restore`."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from napari.components import ViewerModel
from napari.layers import Image
from numpy.testing import assert_allclose, assert_array_equal
from scenes import blobs, noisy
from sessions import close, opened, settle

import napari_tv as tv
from napari_tv.core.arrays import figure
from napari_tv.io.recipes import recipe_of
from napari_tv.viewer.display import layers
from napari_tv.viewer.runs.records import ResultState

INDEX = st.integers(0, 11)


@seed(22)
@settings(
    max_examples=10,
    stateful_step_count=16,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # Shrinking a failure takes minutes.
    suppress_health_check=list(HealthCheck),
)
class User(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.viewer, self.folder = ViewerModel(), Path(tempfile.mkdtemp())
        self.session = opened(self.viewer)
        self.images, self.count, self.weight = [], 0, None

    def teardown(self):
        close(self.session)
        shutil.rmtree(self.folder)

    def pictures(self, source=None):
        found = [x for x in self.viewer.layers if isinstance(x, Image)]
        return [x for x in found if source is None or layers.source_of(x) is source]

    def on_screen(self, source):
        visible = [x for x in self.pictures(source) if x.visible]
        assert len(visible) <= 1
        return visible[0] if visible else None

    def pick(self, index):
        return self.pictures()[index % len(self.pictures())]

    def expected(self, source):
        return tv.restore(source.data, tv.ROF(self.weight))

    def has_image(self):
        return self.session.sources.chosen is not None

    @initialize(channels=st.integers(1, 2))
    def begin(self, channels):
        self.open(channels)
        self.run()

    @precondition(lambda self: len(self.pictures()) < 5)
    @rule(channels=st.integers(1, 2))
    def open(self, channels):
        """Each channel of each image has a noise level of its own."""
        self.count += 1
        planes = [
            noisy(blobs((25, 31)), 3 * self.count + 20 * k, seed=self.count)
            for k in range(channels)
        ]
        names = [f"image{self.count}-{k}" for k in range(channels)]
        self.images.append(self.viewer.add_image(np.stack(planes), channel_axis=0, name=names))
        self.viewer.layers.selection = set(self.images[-1])
        settle(self.session)

    @precondition(has_image)
    @rule(index=INDEX)
    def select(self, index):
        layer = self.pick(index)
        is_new = layer not in self.viewer.layers.selection
        self.viewer.layers.selection.active = layer
        settle(self.session)
        if is_new and layers.role(layer) == "result":
            assert self.on_screen(layers.source_of(layer)) is layer

    @rule(weight=st.sampled_from([4.0, 90.0]), is_live=st.booleans())
    def tune(self, weight, is_live):
        self.weight = weight
        self.session.settings.tune(weight=weight)
        self.session.previews.is_live = is_live and self.has_image()
        settle(self.session)

    @precondition(has_image)
    @rule()
    def auto(self):
        self.weight = None
        self.session.auto()
        settle(self.session)

    @precondition(has_image)
    @rule()
    def run(self):
        sources = self.session.sources.channels
        self.session.run()
        settle(self.session)
        assert self.session.screen.state is ResultState.FINISHED
        for source in sources:
            assert recipe_of(self.on_screen(source)).model == self.expected(source).model

    @precondition(has_image)
    @rule()
    def cancel(self):
        self.session.previews.is_live = False
        before = {source: self.on_screen(source) for source in self.session.sources.channels}
        self.session.run()
        self.session.activity.cancel()
        settle(self.session)
        assert before == {source: self.on_screen(source) for source in before}

    @precondition(has_image)
    @rule(index=INDEX)
    def rename(self, index):
        self.count += 1
        self.pick(index).name = f"renamed{self.count}"
        settle(self.session)

    @precondition(has_image)
    @rule(index=INDEX, in_mid_run=st.booleans())
    def delete(self, index, in_mid_run):
        if in_mid_run:
            self.session.run()
        self.viewer.layers.remove(self.pick(index))
        settle(self.session)

    @precondition(lambda self: self.session.saver.is_possible and len(self.whole_image()) > 0)
    @rule()
    def save(self):
        sources, expected = self.whole_image(), []
        for source in sources:
            shown = self.on_screen(source) or source
            is_preview = layers.role(shown) == "preview"
            expected.append(self.expected(source).image if is_preview else shown.data)
        self.session.save(target := self.folder / "result.tif")
        settle(self.session)
        saved = tv.read_image(target).data.reshape(-1, 25, 31)
        assert_allclose(saved, expected, rtol=1e-6)
        assert_array_equal(saved, [np.float32((self.on_screen(x) or x).data) for x in sources])
        target.unlink()

    def whole_image(self):
        """The remaining channels of the image that was opened with the selected ones."""
        selected = set(self.session.sources.channels)
        image = next((own for own in self.images if selected <= set(own)), [])
        return [layer for layer in image if layer in self.viewer.layers] if selected else []

    @invariant()
    def the_verdict_and_the_plot_are_those_of_the_screen(self):
        judge, sources = self.session.judge, self.session.sources.channels
        shown = [layer for layer in map(self.on_screen, sources) if layer]
        assert bool(judge.verdict.text) == bool(shown)
        if not shown:
            assert not self.session.plot.curves
            return
        assert judge.worst.layer in shown
        assert_array_equal(judge.worst.outcome.image, judge.worst.source.data)
        assert_array_equal(judge.worst.outcome.result.image, judge.worst.layer.data)
        assert len(shown) == 1 or judge.verdict.text.startswith(judge.worst.source.name)
        if layers.role(judge.worst.layer) == "preview":
            assert not self.session.plot.curves
        else:
            assert self.session.plot.curves["ROF"] is judge.worst.outcome.result.history

    @invariant()
    def the_noise_is_that_of_the_worst_selected_channel(self):
        text = self.session.noise.note.text
        noises = {x.name: tv.estimate_noise(x.data) for x in self.session.sources.channels}
        if not noises:
            assert not text
            return
        name = max(noises, key=lambda name: (bool(noises[name].doubt), noises[name].sigma))
        assert text.startswith(f"Noise level {figure(noises[name].sigma)}")
        assert len(noises) == 1 or name in text

    @invariant()
    def only_what_the_user_set_is_pinned(self):
        assert self.session.settings.pinned == ["weight"] * (self.weight is not None)
        assert self.session.settings.model() == tv.ROF(self.weight)
        assert not self.session.status.note.is_warning


TestUser = User.TestCase
