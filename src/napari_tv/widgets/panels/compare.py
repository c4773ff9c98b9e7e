"""The settings and the export of the convergence plot."""

from magicgui import widgets as mw

from napari_tv.io.atomic import write_whole
from napari_tv.viewer.display import chart
from napari_tv.viewer.state.session import Session
from napari_tv.widgets.dialogs import ask_path
from napari_tv.widgets.fields import button, choice, column, row, tie
from napari_tv.widgets.status import on_click


class ComparePanel:
    def __init__(self, session: Session) -> None:
        self.plot, status = session.plot, session.status
        self.shown = mw.CheckBox(
            text="Show the plot",
            value=True,
            tooltip="Beside the image. Runs of other models and solvers on it are added.",
        )
        self.up = choice(
            chart.UP, label="show", tooltip="'error' is the gap that the tolerance bounds."
        )
        self.across = choice(chart.ACROSS, label="against", tooltip="The horizontal axis.")
        self.clear = button("Clear", "Forget the runs in the plot.")
        self.csv = button("CSV…", "Save the histories of the runs in the plot.")
        self.png = button("Image…", "Save the plot as a PNG file.")
        self.widget, self.buttons = (
            column(self.shown, self.up, self.across),
            row(self.clear, self.csv, self.png),
        )
        for widget in (self.up, self.across):
            widget.changed.connect(self._redraw)
        tie(self.shown, session.settings, "is_plotted")
        self.shown.changed.connect(self._switch)
        on_click(status, self.clear, self.plot.clear)
        on_click(status, self.csv, lambda: self._export(".csv"))
        on_click(status, self.png, lambda: self._export(".png"))

    def _redraw(self) -> None:
        self.plot.up, self.plot.across = self.up.value, self.across.value
        self.plot.redraw()

    def _switch(self) -> None:
        if not self.shown.value:
            self.plot.remove()
        elif self.plot.curves:
            self.plot.draw_lines(create=True)
            self.plot.draw_labels(create=True)

    def _export(self, suffix: str) -> None:
        if not self.plot.curves:
            raise ValueError("There is nothing to save yet: press Run first.")
        if path := ask_path(self.widget.native, suffix):
            content = chart.as_csv(self.plot.curves) if suffix == ".csv" else self.plot.picture()
            write_whole(path, content)
