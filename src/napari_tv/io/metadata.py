"""What a file says of its channels and its microscope. None stands for what it does not say."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from napari_tv.core.arrays import Array

Colour = tuple[int, ...]
"""Red, green and blue, from 0 to 255."""

_IMMERSIONS = {"oil": "Oil", "water": "Water", "glyc": "Glycerol", "air": "Air", "dry": "Air"}
_USUAL_INDICES = {"Oil": 1.515, "Water": 1.333, "Glycerol": 1.47, "Air": 1.0}
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Channel:
    """``limits`` is the display range, and ``lut`` the 256 colours over it, if they are not a ramp
    from black to ``colour``. Wavelengths are in nanometres. The pinhole's diameter is in Airy
    units, or in micrometres where it stands. ``kind`` is "widefield" or "confocal"."""

    name: str | None = None
    colour: Colour | None = None
    lut: tuple[Colour, ...] | None = None
    limits: tuple[float, ...] | None = None
    emission: float | None = None
    excitation: float | None = None
    pinhole_airy: float | None = None
    pinhole_micrometres: float | None = None
    kind: str | None = None

    @property
    def label(self) -> str | None:
        """The name as one line that XML and ImageJ can hold. A result's note has the exact one."""
        return self.name and _UNPRINTABLE.sub(" ", self.name)

    def with_lut(self, table: Array) -> "Channel":
        """``table`` is ``(3, 256)``."""
        colour = tuple(int(value) for value in table[:, -1])
        is_ramp = np.abs(table - replace(self, colour=colour, lut=None).table()).max() <= 1
        lut = None if is_ramp else tuple(map(tuple, table.T.tolist()))
        return replace(self, colour=colour, lut=lut)

    def table(self) -> Array:
        """``(3, 256)``; grey if nothing is known."""
        if self.lut:
            return np.array(self.lut, np.int16).T
        return np.outer(self.colour or (255,) * 3, np.linspace(0, 1, 256)).round().astype(np.int16)


@dataclass(frozen=True)
class Microscope:
    """``kind`` is the one that all channels have. ``immersion`` has OME's name for the medium."""

    kind: str | None = None
    na: float | None = None
    immersion: str | None = None
    refractive_index: float | None = None
    magnification: float | None = None

    @property
    def likely_index(self) -> float | None:
        """The stated refractive index, or else the usual one of the stated medium."""
        return self.refractive_index or _USUAL_INDICES.get(self.immersion or "")


def common(values: Iterable[Any]) -> Any:
    """The value that all have, or None."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def agreed(
    channels: Sequence[Channel], microscope: Microscope
) -> tuple[tuple[Channel, ...], Microscope]:
    """The channels' own kinds decide the microscope's. If none has one, its kind holds for all."""
    if any(channel.kind for channel in channels):
        return tuple(channels), replace(microscope, kind=common(c.kind for c in channels))
    return tuple(replace(channel, kind=microscope.kind) for channel in channels), microscope


def detecting(band: tuple[float, float] | None, lasers: Iterable[float]) -> Channel:
    """A point scanner's channel, from its detector's band and the laser lines that were on.

    The emission is the band's middle, and the excitation the nearest line below that. A lone line
    above the band excites with several photons, for which there is no model of the PSF.
    """
    lines = set(lasers)
    if band is None:
        return Channel(excitation=common(lines), kind="confocal")
    emission = round(sum(band) / 2, 1)
    shorter = [line for line in lines if line < emission]
    return Channel(
        emission=emission,
        excitation=max(shorter) if shorter else common(lines),
        kind="confocal" if shorter or not lines else None,
    )


def positive(value: Any) -> float | None:
    """The number in a field, which writers leave absent, empty or 0 when they do not know it."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def limits(low: Any, high: Any) -> tuple[float, ...] | None:
    try:
        ends = float(low), float(high)
    except (TypeError, ValueError):
        return None
    return ends if -math.inf < ends[0] < ends[1] < math.inf else None


def hex_colour(text: Any) -> Colour | None:
    """From RRGGBB, with anything before it."""
    found = re.search("[0-9a-fA-F]{6}$", str(text or ""))
    return tuple(bytes.fromhex(found[0])) if found else None


def immersion_in(text: Any) -> str | None:
    return next((name for word, name in _IMMERSIONS.items() if word in str(text).lower()), None)


def kind_in(text: Any) -> str | None:
    words = str(text).lower()
    if "multiphoton" in words:
        return None
    if "confocal" in words:
        return "confocal"
    return "widefield" if "widefield" in words.replace(" ", "") else None


Record = TypeVar("Record", Channel, Microscope)


def _stated(record: Channel | Microscope) -> dict[str, Any]:
    return {key: value for key, value in asdict(record).items() if value is not None}


def encode(channels: Sequence[Channel], microscope: Microscope) -> dict[str, Any]:
    """As plain data."""
    return {"channels": list(map(_stated, channels)), "microscope": _stated(microscope)}


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def filled(record: Record, noted: Mapping[str, Any]) -> Record:
    """With the gaps filled from what ``encode`` wrote."""
    gaps = [f.name for f in fields(record) if getattr(record, f.name) is None and f.name in noted]
    if isinstance(record, Channel) and record.name and "name" in noted:
        is_label = record.name.strip() == (Channel(name=noted["name"]).label or "").strip()
        gaps += ["name"] * is_label
    return replace(record, **{name: _frozen(noted[name]) for name in gaps})
