import pytest
from qtpy.QtWidgets import QFileDialog
from scenes import noisy, photo

from napari_tv.models import MODELS


@pytest.fixture
def layer(viewer):
    return viewer.add_image(noisy(photo(150, 181)), name="cells")


@pytest.fixture
def dock(viewer):
    """Opens a widget as the Plugins menu does. Its plot is switched off unless a test asks for it,
    since napari is slow to add and remove the plot's layers."""

    def dock(name="ROF", plot=False):
        title = MODELS[name].title if name in MODELS else name
        widget = viewer.window.add_plugin_dock_widget("napari-tv", title)[1]
        if name in MODELS and not plot:
            widget.compare.shown.value = False
        return widget

    return dock


@pytest.fixture
def settle(qtbot):
    """Clicks buttons, then waits until the widget has nothing left to do."""

    def settle(widget, *buttons):
        for button in buttons:
            button.native.click()
        for _ in range(2):
            qtbot.wait(20)
            qtbot.waitUntil(lambda: not widget.worker.tasks, timeout=120_000)

    return settle


@pytest.fixture
def answer(monkeypatch):
    """Sets what the file dialogs return. Those for folders give the paths in turn."""

    def answer(*paths):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(paths[0]), ""))
        folders = map(str, paths)
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: next(folders))

    return answer
