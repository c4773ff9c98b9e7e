"""Units of length and time, by the names that OME-Zarr uses. pint reads and converts them."""

import math
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_PREFIXES = ("femto", "pico", "nano", "micro", "milli", "centi", "deci", "", "kilo")
LENGTHS = (*(f"{prefix}meter" for prefix in _PREFIXES), "angstrom", "inch", "foot")
TIMES = (*(f"{prefix}second" for prefix in _PREFIXES), "minute", "hour", "day")
MICROMETRE, METRE, SECOND = "micrometer", "meter", "second"

# Chosen: the resolutions that cameras, screens, scanners and drawing programs write.
_PLACEHOLDER_DPI = (72, 96, 150, 300, 600)
_PRINT_DPI = (
    *_PLACEHOLDER_DPI, 75, 100, 120, 144, 180, 192, 200, 220, 240, 350, 360, 400, 720, 1200, 2400,
    4800,
)  # fmt: skip
_FINEST_PRINT_DPI = 1200
_DPI_ROUNDING = 5e-4
"""Derived: PNG counts whole pixels a metre, which moves 72 dpi by up to 2 parts in 10,000."""
_JITTER = 0.2
"""Chosen: frames are evenly spaced if no interval is further than this share from their mean."""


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


def dots_per_inch(size: Size) -> float:
    return 1 / convert(size, "inch")


def _is_among(size: Size, resolutions: tuple[int, ...]) -> bool:
    own = dots_per_inch(size)
    return any(math.isclose(own, dpi, rel_tol=_DPI_ROUNDING) for dpi in resolutions)


def is_placeholder(size: Size) -> bool:
    """Whether a pixel size is a usual print resolution, which converters pass on in any format."""
    usual = _PRINT_DPI if size.unit == "inch" else _PLACEHOLDER_DPI
    return size.unit is not None and _is_among(size, usual)


def is_for_printing(size: Size) -> bool:
    """Whether the resolution field of a TIFF or a PNG is meant for paper. Some microscopes put the
    pixel size there, but not as a usual resolution, nor as a coarse one in inches."""
    if size.unit is None:
        return False
    is_coarse = size.unit == "inch" and dots_per_inch(size) <= _FINEST_PRINT_DPI
    return is_coarse or _is_among(size, _PRINT_DPI)


def time_step(stamps: ArrayLike, planned: float | None = None) -> float:
    """The interval between frames, or 0 if they are not evenly spaced.

    An instrument may fall behind the ``planned`` interval, so that holds only where the stamps
    agree with it to 1%, or where there are none.
    """
    intervals = np.diff(np.asarray(stamps, float))
    if not intervals.any() or not np.isfinite(intervals).all():
        return planned or 0.0
    mean = float(intervals.mean())
    if planned and math.isclose(mean, planned, rel_tol=0.01):
        return planned
    return float(f"{mean:.7g}") if np.abs(intervals - mean).max() <= _JITTER * mean else 0.0
