"""Units of length and time, by the names that OME-Zarr uses. pint reads and converts them."""

import math
import re
from functools import cache
from typing import Any, NamedTuple

_PREFIXES = ("femto", "pico", "nano", "micro", "milli", "centi", "deci", "", "kilo")
LENGTHS = (*(f"{prefix}meter" for prefix in _PREFIXES), "angstrom", "inch", "foot")
TIMES = (*(f"{prefix}second" for prefix in _PREFIXES), "minute", "hour", "day")
MICROMETRE, METRE, SECOND = "micrometer", "meter", "second"
_PLACEHOLDER_DPI = (72, 96)


class Size(NamedTuple):
    """The step along an axis, and its unit if it has one."""

    step: float
    unit: str | None


@cache
def _registry() -> Any:
    import pint  # It is slow to import, and many files have no units.

    return pint.get_application_registry()


@cache
def _ratio(unit: str, other: str) -> float:
    """NaN if either is no unit, or if they measure different things."""
    try:
        return float(_registry().Quantity(1.0, unit).to(other).magnitude)
    except Exception:  # pint's parser fails on odd text in many ways.
        return math.nan


@cache
def _named(text: str) -> str | None:
    text = re.sub(
        r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), text.strip()
    )  # ImageJ
    if text in LENGTHS + TIMES:
        return text
    if not text.isalpha() or text.lower() in ("none", "pixel", "pixels"):
        return None
    for spelling in (text, text.lower()):
        for name in LENGTHS + TIMES:
            if math.isclose(_ratio(spelling, name), 1):
                return name
    return None


def unit_named(text: Any) -> str | None:
    """None for anything that is not a known length or time."""
    return _named(str(text))


def symbol(unit: str) -> str:
    """As OME-XML spells it."""
    text = str(_registry().get_symbol(unit))
    return text.replace("\u03bc", "\u00b5").replace("\u212b", "\u00c5")


def convert(size: Size, unit: str | None) -> float:
    if size.unit is None or unit is None or size.unit == unit:
        return size.step
    return float(f"{size.step * _ratio(size.unit, unit):.14g}")


def micrometres(metres: float) -> Size:
    return Size(float(f"{metres * 1e6:.14g}"), MICROMETRE)


def is_placeholder(size: Size) -> bool:
    """Whether this is the 72 or 96 dots per inch that programs write when they know no better."""
    return size.unit is not None and round(1 / convert(size, "inch"), 1) in _PLACEHOLDER_DPI
