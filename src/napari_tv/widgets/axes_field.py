"""Each axis with its length and a choice of its meaning."""

from collections.abc import Callable, Sequence
from functools import partial

from qtpy.QtWidgets import QComboBox, QGridLayout, QLabel, QWidget

from napari_tv.widgets import wheel
from napari_tv.widgets.fields import WARNING_STYLE

_MEANINGS = {
    "T": "time", "C": "channel", "Z": "Z", "Y": "Y", "X": "X", "S": "colour", "Q": "other",
}  # fmt: skip
_TOOLTIP = (
    "Z, Y and X are smoothed together. Colour shares its edges. Time, channels and others, such as "
    "stage positions, hold separate images."
)
_IN_A_ROW = 3
_ARROW_LETTERS = 5
"""A list's frame and arrow are about as wide as this many letters."""


class AxesField:
    """A drop-down list for each axis. ``value`` has a letter for each, and ``chosen`` is called
    when the user sets or confirms one."""

    def __init__(self, chosen: Callable[[], None]) -> None:
        self._chosen, self._value = chosen, ""
        self.boxes: list[QComboBox] = []
        self._lengths: list[QLabel] = []
        self.native = QWidget()
        self._grid = QGridLayout(self.native)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(3)
        self.guess = QLabel(wordWrap=True, styleSheet=WARNING_STYLE, visible=False)

    @property
    def value(self) -> str:
        return self._value

    @value.setter
    def value(self, axes: str) -> None:
        self._value = axes.strip().upper()
        self._chosen()

    def _add_axis(self) -> None:
        axis, box, length = len(self.boxes), QComboBox(toolTip=_TOOLTIP), QLabel()
        box.setMinimumWidth(50)
        box.activated.connect(partial(self._pick, axis))
        line, place = divmod(axis, _IN_A_ROW)
        self._grid.addWidget(length, line, 2 * place)
        self._grid.addWidget(box, line, 2 * place + 1)
        wheel.guard(self.native)
        self.boxes.append(box)
        self._lengths.append(length)

    def put(self, axes: str, shape: Sequence[int], guessed: str) -> None:
        """Show these axes without calling ``chosen``. The ``guessed`` letters are marked."""
        self._value = axes
        while len(self.boxes) < len(axes):
            self._add_axis()
        for axis, (box, length) in enumerate(zip(self.boxes, self._lengths, strict=True)):
            box.setVisible(axis < len(axes))
            length.setVisible(axis < len(axes))
        guesses = []
        for letter, count, box, length in zip(axes, shape, self.boxes, self._lengths, strict=False):
            box.clear()
            for each, word in (_MEANINGS | {letter: _MEANINGS.get(letter, letter)}).items():
                box.addItem(word, each)
            box.setCurrentIndex(box.findData(letter))
            is_guess = letter in guessed and letter not in "YX" and count > 1
            length.setText(f"{count}?" if is_guess else str(count))
            length.setStyleSheet(WARNING_STYLE if is_guess else "")
            if is_guess:
                guesses.append(f"{count} is {box.currentText()}")
        for place in range(_IN_A_ROW):
            words = [box.currentText() for box in self.boxes[place : len(axes) : _IN_A_ROW]]
            self._grid.setColumnStretch(
                2 * place + 1, _ARROW_LETTERS + max(map(len, words or [""]))
            )
        self.guess.setText(f"It is a guess that the axis of {', and of '.join(guesses)}.")
        self.guess.setVisible(bool(guesses))

    def _pick(self, axis: int, _: int = 0) -> None:
        """Give an axis the meaning that the user picked. An axis that had it gets the old one."""
        letters, letter = list(self._value), self.boxes[axis].currentData()
        if letter in letters and letter != "Q":
            letters[letters.index(letter)] = letters[axis]
        letters[axis] = letter
        self.value = "".join(letters)
