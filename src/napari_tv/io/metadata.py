"""What a file says of its channels and its microscope. None stands for what it does not say."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from napari_tv.core.arrays import Array

Colour = tuple[int, ...]
"""Red, green and blue, from 0 to 255."""

_IMMERSIONS = {"oil": "Oil", "water": "Water", "glyc": "Glycerol", "air": "Air", "dry": "Air"}
_USUAL_INDICES = {"Oil": 1.515, "Water": 1.333, "Glycerol": 1.47, "Air": 1.0}


@dataclass(frozen=True)
class Channel:
    """``limits`` is the display range, and ``lut`` the 256 colours over it, if they are not a ramp
    from black to ``colour``. Wavelengths are in nanometres. The pinhole's diameter is in Airy
    units, or in micrometres where it stands."""

    name: str | None = None
    colour: Colour | None = None
    lut: tuple[Colour, ...] | None = None
    limits: tuple[float, ...] | None = None
    emission: float | None = None
    excitation: float | None = None
    pinhole_airy: float | None = None
    pinhole_micrometres: float | None = None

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
    """``kind`` is "widefield" or "confocal". ``immersion`` has OME's name for the medium."""

    kind: str | None = None
    na: float | None = None
    immersion: str | None = None
    refractive_index: float | None = None
    magnification: float | None = None

    @property
    def likely_index(self) -> float | None:
        """The stated refractive index, or else the usual one of the stated medium."""
        return self.refractive_index or _USUAL_INDICES.get(self.immersion or "")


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
    if "confocal" in words:
        return "confocal"
    return "widefield" if "widefield" in words.replace(" ", "") else None


Record = TypeVar("Record", Channel, Microscope)


def _stated(record: Channel | Microscope) -> dict[str, Any]:
    return {key: value for key, value in asdict(record).items() if value is not None}


def encode(channels: Sequence[Channel], microscope: Microscope) -> dict[str, Any]:
    """For a result file's note, since no format has a field for all of it."""
    return {"channels": list(map(_stated, channels)), "microscope": _stated(microscope)}


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def filled(record: Record, noted: Mapping[str, Any]) -> Record:
    """With the gaps filled from what ``encode`` wrote."""
    gaps = [f.name for f in fields(record) if getattr(record, f.name) is None and f.name in noted]
    return replace(record, **{name: _frozen(noted[name]) for name in gaps})
