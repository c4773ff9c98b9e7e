"""Naming a widget's result layers, and removing those that add nothing."""

import numpy as np

from napari_tv.viewer.runs.restoration import Restoration


def _is_same_result(a: Restoration, b: Restoration) -> bool:
    first, second = a.writer.layer, b.writer.layer
    if first is None or second is None or (a.resolved, a.region) != (b.resolved, b.region):
        return False
    in_memory = isinstance(first.data, np.ndarray) and isinstance(second.data, np.ndarray)
    return in_memory and np.array_equal(first.data, second.data, equal_nan=True)


class Results:
    """The latest result of a model has the plain name, and earlier ones end in "(earlier)".

    An earlier result is removed if it was cancelled, or if the latest repeats it exactly. A layer
    that the user has renamed is left alone.
    """

    def __init__(self) -> None:
        self._earlier: list[Restoration] = []

    def add(self, latest: Restoration) -> None:
        """Take note of a run that has ended."""
        self._earlier = [r for r in self._earlier if r.writer.present and not r.writer.is_renamed]
        if latest.succeeded:
            name = f"{latest.source.name} {latest.title}"
            for other in self._earlier:
                if other.source is not latest.source:
                    continue
                if not other.succeeded or _is_same_result(other, latest):
                    other.writer.remove()
                elif other.writer.layer is not None and other.writer.layer.name == name:
                    other.writer.rename(f"{name} (earlier)")
            latest.writer.rename(name)
        self._earlier.append(latest)
