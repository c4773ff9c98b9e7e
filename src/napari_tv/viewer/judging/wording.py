"""The panel's sentences about the noise and the verdict, in terms of the panel's own controls."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import figure
from napari_tv.models.base import Model
from napari_tv.noise.model import MARKED_REGION, Noise

_ADVICE_FOR_FLAG = {
    "--hot-pixels": "Tick 'Remove hot pixels' under More settings.",
    "--axes": "If that is wrong, open one of the files and correct its axes in the panel.",
    "--overwrite": "Choose another folder, or delete that file.",
}
"""What the panel says where a message of the library names a command-line flag."""


class Note(NamedTuple):
    """A short ``text`` for the panel, and the ``detail`` for its tooltip."""

    text: str = ""
    detail: str = ""
    is_warning: bool = False


NO_NOTE = Note()


class ChannelNoise(NamedTuple):
    """The noise of one channel.

    ``given`` is the noise that the user has set in place of the estimate. ``is_marked`` says that
    the estimate comes from a region that the user marked as empty.
    """

    name: str
    estimated: Noise
    given: Noise | None = None
    is_marked: bool = False

    @property
    def sigma(self) -> float:
        """The level that a run uses."""
        return (self.given or self.estimated).sigma

    @property
    def is_uncertain(self) -> bool:
        return bool(self.estimated.doubt) and self.given is None


def worst_of(name: str, count: int) -> str:
    return f"{name}, the worst of {count}" if count > 1 else name


def _noise_details(channel: ChannelNoise) -> str:
    noise = channel.estimated
    text = f"{channel.name}: {noise.in_words()}."
    if noise.uncertainty:
        text += f" The level is known to about {figure(100 * noise.uncertainty, 2)}%."
    if noise.hot:
        text += f" {figure(100 * noise.hot, 2)}% of its pixels look hot or dead."
    return f"{text} It is uncertain: {noise.doubt}." if noise.doubt else text


def _doubt_and_remedy(noise: Noise, model: type[Model]) -> str:
    if noise.doubt.startswith(MARKED_REGION):
        return "Structure may be removed as noise. Mark a larger region with nothing but noise."
    remedy = "mark an empty region"
    if "noise" in model.parameters():
        remedy += " or set the level"
    if noise.sigma:
        return f"Some noise may be left in. To remove more, {remedy} under More settings."
    return f"No noise was measured: {noise.doubt}. To remove some, {remedy} under More settings."


def noise_readout(
    channels: Sequence[ChannelNoise], model: type[Model], is_named: bool, removes_hot: bool
) -> Note:
    """Describe the worst channel: one whose level is uncertain, or else the noisiest.

    The advice names only controls that the form of this ``model`` has. The channel's name is given
    if ``is_named``, and hot pixels are mentioned unless the model ``removes_hot`` pixels already.
    """
    worst = max(channels, key=lambda channel: (channel.is_uncertain, channel.sigma))
    level = f"Noise level {figure(worst.sigma)}"
    if worst.given:
        level += f" (set by you; estimated {figure(worst.estimated.sigma)})"
    elif worst.is_uncertain:
        level += " (uncertain)"
    lines = [f"{level} in {worst_of(worst.name, len(channels))}" if is_named else level]
    if worst.is_marked:
        lines.append("It was measured in the marked region.")
    if worst.is_uncertain:
        lines.append(_doubt_and_remedy(worst.estimated, model))
    if any(channel.estimated.hot for channel in channels) and not removes_hot:
        advice = "The automatic model can remove them."
        if "hot_pixels" in model.parameters():
            advice = _ADVICE_FOR_FLAG["--hot-pixels"]
        lines.append(f"Some pixels look hot or dead. {advice}")
    heading = "The level is the standard deviation of the noise, in the image's units."
    return Note(
        text="\n".join(lines),
        detail="\n".join([heading, *map(_noise_details, channels)]),
        is_warning=worst.is_uncertain,
    )


def advice_to_keep_structure(model: Model) -> str:
    """What to change in the form if this model has removed structure."""
    values = model.values()
    if (strength := float(np.max(values.get("strength", 0)))) > 1:
        return f"Strength {strength:g} gives up faint detail: set it to 1."
    for name in ("strength", "weight"):
        if values.get(name):
            return f"Lower the {name} to keep it."
    return "Smooth less to keep it."


def for_the_panel(message: str) -> str:
    """Reword a message of the library, which gives its advice for the command line.

    A sentence that recommends a flag is replaced by one that names the panel's control. The
    sentence with ``--axes`` also states a fact, so it only loses the flag.
    """
    sentences = []
    for sentence in re.split(r"(?<=\.) (?=[A-Z])", message):
        flags = [flag for flag in _ADVICE_FOR_FLAG if flag in sentence]
        if not flags:
            sentences.append(sentence)
        elif flags == ["--axes"]:
            sentences.append(sentence.replace(" (--axes)", "").rstrip(".") + ".")
        sentences += [_ADVICE_FOR_FLAG[flag] for flag in flags]
    return " ".join(sentences)
