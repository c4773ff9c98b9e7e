"""How quickly a real viewer responds. It needs a display: use xvfb-run where there is none."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import machine
import napari
import peers
from common import noisy, race, scene, table
from qtpy.QtCore import QEventLoop, QTimer

from napari_tv.models import MODELS
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.runs.task import Task

VIEW = 1024
SLIDERS = {"Adaptive": ("strength", 1.0, 35), "ROF": ("weight", 0.1, 15)}
"""What is moved, from where, and the Chambolle iterations that the last picture may take."""


def wait(until: Callable[[], object] = bool, most: float = 120) -> None:
    """Run the event loop, as an idle application does."""
    loop, check, limit = QEventLoop(), QTimer(interval=5), QTimer(interval=int(1000 * most))
    check.timeout.connect(lambda: until() and loop.quit())
    limit.timeout.connect(loop.quit)
    check.start()
    limit.start()
    loop.exec()


def watch(kind: type, name: str) -> list[tuple[float, float]]:
    """When each later call of a method began and ended."""
    calls, method = [], getattr(kind, name)

    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        try:
            return method(*arguments, **options)
        finally:
            calls.append((start, time.perf_counter()))

    setattr(kind, name, timed)
    return calls


def settle(widget: Any) -> None:
    for _ in range(2):
        wait(most=0.15)
        wait(lambda: not widget.worker.tasks)


def slider(name: str, viewer: napari.Viewer, widget: Any) -> Iterator[tuple[str, ...]]:
    image = noisy(scene((4096, 4096)), 0.1)
    viewer.layers.clear()
    viewer.add_image(image)
    widget.model.value = MODELS[name]
    parameter, value, most_in_all = SLIDERS[name]
    field = widget.form.fields[parameter]
    field.put(value)
    settle(widget)
    height, width = viewer.canvas.size
    viewer.scene.camera.center = 2048, 2048
    viewer.scene.camera.zoom = (height * width) ** 0.5 / VIEW
    widget.live.value = True
    settle(widget)
    shown, first, last, theirs = watch(Writer, "show"), [], [], []
    shape = widget.preview.writer.layer.data.shape
    view = image[: shape[0], : shape[1]].copy()
    for step in (4, -4, -4, 4) * 4:
        shown.clear()
        start = time.perf_counter()
        field.slider.value += step
        settle(widget)
        first.append(shown[0][0] - start)
        last.append(shown[-1][0] - start)
        theirs.append(race(partial(peers.chambolle, view, 0.1, 15), rounds=1)[0] / 15)
    for case, times, most in (("first", first, 5), ("last", last, most_in_all)):
        seconds = statistics.median(times)
        count = seconds / statistics.median(theirs)
        case = f"{name}: slider to the {case} picture, {shape[0]}×{shape[1]} of 4096²"
        yield case, f"{seconds * 1e3:.0f} ms: {count:.1f} Chambolle iterations", f"at most {most}"
    widget.live.value = False


def runs(viewer: napari.Viewer, widget: Any) -> Iterator[tuple[str, ...]]:
    viewer.layers.clear()
    viewer.add_image(noisy(scene((2048, 2048)), 0.1))
    polls, held, stops = watch(Task, "poll"), {}, {}
    additions, removals = (watch(type(viewer.layers), name) for name in ("insert", "remove"))
    for name, kind in MODELS.items():
        widget.model.value = kind
        settle(widget)
        polls.clear()
        start = time.perf_counter()
        widget.run.native.click()
        polls.append((start, time.perf_counter()))
        wait(lambda: widget.restoration.task.done, 8)
        widget.cancel.native.click()
        widget.restoration.task.join()
        held[name] = max(
            end - start - sum(b - a for a, b in additions + removals if start < a < end)
            for start, end in polls
        )
        settle(widget)
        widget.run.native.click()
        wait(lambda: widget.restoration.snapshot, 20)
        start = time.perf_counter()
        widget.cancel.native.click()
        widget.restoration.task.join()
        stops[name] = time.perf_counter() - start
    for case, times, most in (
        ("Longest hold of the GUI thread in a run, 2048²", held, 50),
        ("Cancel to an idle processor, 2048²", stops, 300),
    ):
        worst = max(times, key=times.__getitem__)
        middle = statistics.median(times.values())
        verdict = (
            f"{middle * 1e3:.0f} ms for the median model, {times[worst] * 1e3:.0f} for {worst}"
        )
        yield case, verdict, f"at most {most} ms"
    for verb, calls in (("add", additions), ("remove", removals)):
        seconds = statistics.median(end - start for start, end in calls)
        yield f"Besides, for napari to {verb} a layer", f"{seconds * 1e3:.0f} ms", ""


def main() -> None:
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    widget = viewer.window.add_plugin_dock_widget("napari-tv", MODELS["ROF"].title)[1]
    print(machine.name())
    rows = (
        row
        for part in (*(partial(slider, name) for name in SLIDERS), runs)
        for row in part(viewer, widget)
    )
    table(("Case", "Measured", "Target"), rows)
    viewer.close()


if __name__ == "__main__":
    main()
