"""A Markdown page with tables and figures."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from common import markdown
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from napari_tv.core.arrays import Array


class Page:
    """Figures go into the folder ``figures`` beside the page, which is written by ``save``."""

    def __init__(self, path: Path) -> None:
        self.path, self._blocks = path, list[str]()
        (path.parent / "figures").mkdir(parents=True, exist_ok=True)

    def text(self, block: str) -> None:
        print(block, end="\n\n", flush=True)
        self._blocks.append(block)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.text("\n".join(markdown(header, rows)))

    def axes(self, rows: int, columns: int, height: float = 2.8) -> Sequence[Axes]:
        self._figure = Figure((3.0 * columns, height * rows), layout="constrained")
        return self._figure.subplots(rows, columns, squeeze=False).ravel()

    def figure(self, name: str, caption: str, palette: bool = True) -> None:
        """Add what was drawn on the last ``axes``."""
        path = self.path.parent / "figures" / f"{name}.png"
        self._figure.savefig(path, dpi=90)
        if palette:
            Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)
        self.text(f"![{caption}](figures/{path.name})")

    def gallery(self, name: str, caption: str, images: Mapping[str, Array], columns: int) -> None:
        cells = self.axes(-(-len(images) // columns), columns, 3.2)
        for cell in cells:
            cell.set_axis_off()
        for cell, (title, image) in zip(cells, images.items(), strict=False):
            pixels = image.round().clip(0, 255).astype(np.uint8)
            cell.imshow(pixels, "gray", vmin=0, vmax=255, interpolation="nearest")
            cell.set_title(title, fontsize=10)
        self.figure(name, caption, palette=pixels.ndim == 2)

    def save(self) -> None:
        self.path.write_text("\n\n".join(self._blocks) + "\n", encoding="utf-8")
