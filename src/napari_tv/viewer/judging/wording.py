"""The panel's sentences about noise, and the library's messages in terms of its controls."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from napari_tv.core.arrays import figure
from napari_tv.noise.model import Noise

_CONTROLS = {
    "--hot-pixels": "Tick 'Remove hot pixels' under More settings.",
    "--axes": "If that is wrong, open one of the files and correct its axes in the panel.",
    "--overwrite": "Choose another folder, or delete that file.",
}


class Note(NamedTuple):
    """A few words for the panel, and the ``detail`` for their tooltip."""

    text: str = ""
    detail: str = ""
    is_warning: bool = False


NO_NOTE = Note()


class ChannelNoise(NamedTuple):
    """``given`` is the noise that the user has set in place of the estimate."""

    name: str
    estimated: Noise
    given: Noise | None = None
    is_marked: bool = False

    @property
    def is_uncertain(self) -> bool:
        return bool(self.estimated.doubt) and self.given is None


def worst_of(name: str, count: int) -> str:
    return f"{name}, the worst of {count}" if count > 1 else name


def _in_full(channel: ChannelNoise) -> str:
    noise = channel.estimated
    text = f"{channel.name}: {noise.in_words()}."
    if noise.uncertainty:
        text += f" The level is known to about {figure(100 * noise.uncertainty, 2)}%."
    if noise.hot:
        text += f" {figure(100 * noise.hot, 2)}% of its pixels look hot or dead."
    return f"{text} It is uncertain: {noise.doubt}." if noise.doubt else text


def noise_readout(
    channels: Sequence[ChannelNoise], is_named: bool, removes_hot: bool, can_remove_hot: bool
) -> Note:
    """Of the worst channel: one whose level is uncertain, or else the one with the most noise."""
    worst = max(channels, key=lambda own: (own.is_uncertain, (own.given or own.estimated).sigma))
    text = f"Noise level {figure((worst.given or worst.estimated).sigma)}"
    if worst.given:
        text += f" (set by you; estimated {figure(worst.estimated.sigma)})"
    elif worst.is_uncertain:
        text += " (uncertain)"
    lines = [f"{text} in {worst_of(worst.name, len(channels))}" if is_named else text]
    if worst.is_marked:
        lines.append("It was measured in the marked region.")
    if worst.is_uncertain:
        lines.append("Under More settings, mark an empty region or set the level.")
    if any(own.estimated.hot for own in channels) and not removes_hot:
        advice = (
            _CONTROLS["--hot-pixels"] if can_remove_hot else "The automatic model can remove them."
        )
        lines.append(f"Some pixels look hot or dead. {advice}")
    heading = "The level is the standard deviation of the noise, in the image's units."
    return Note(
        text="\n".join(lines),
        detail="\n".join([heading, *map(_in_full, channels)]),
        is_warning=worst.is_uncertain,
    )


def for_the_panel(message: str) -> str:
    """The library words its advice for the command line. A sentence that names a flag gives way to
    one that names our control, and a flag in brackets after a statement is dropped."""
    kept = []
    for sentence in re.split(r"(?<=\.) (?=[A-Z])", message):
        flags = [flag for flag in _CONTROLS if flag in sentence]
        if not flags:
            kept.append(sentence)
        elif flags == ["--axes"]:
            kept += [sentence.replace(" (--axes)", "").rstrip(".") + ".", _CONTROLS["--axes"]]
        else:
            kept += [_CONTROLS[flag] for flag in flags]
    return " ".join(kept)
