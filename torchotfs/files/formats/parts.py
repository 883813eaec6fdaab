"""What real arrays stand for: real and imaginary parts, or magnitudes and phases."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from torchotfs.files.formats.variables import joined

FLAG = "array= or --array"

UNITS = ("real", "imag", "abs", "db", "rad", "deg")
"""What may follow an array's name and a colon, to say what it holds."""

SIZES, PHASES = ("abs", "db"), ("rad", "deg", "phase")
"""A ``phase`` is one whose unit is not stated."""

WORDS = {
    "real": "real|re|in phase|inphase",
    "imag": "imag|imaginary|im|quadrature",
    "deg": "deg|degrees?",
    "rad": "rad|radians?",
    "phase": "phases?|pha|phs|phi|theta|angles?|ang|arg",
    "db": "dbm?",
    "abs": "mags?|magn|magnitudes?|amps?|ampl|amplitudes?|abs|modulus",
}
"""By which a name says so. The first that fits counts."""

TURN = {"rad": 2 * math.pi, "deg": 360.0}


def split_unit(text: str) -> tuple[str, str]:
    """The name and any unit in ``phase:deg``."""
    name, colon, unit = text.strip().rpartition(":")
    return (name, unit.lower()) if colon and unit.lower() in UNITS else (text.strip(), "")


def unit_in(name: str) -> str:
    """The key of ``WORDS`` that an array's name states, if any."""
    leaf = re.sub(r"dB", " db ", name.rpartition("/")[2])
    text = " ".join(re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", leaf)).lower()
    fits = (unit for unit, words in WORDS.items() if re.search(rf"\bh?({words})\b", text))
    return next(fits, "")


def _finite(values: np.ndarray) -> np.ndarray:
    kept = values[np.isfinite(values) & (values != 0)]
    return kept if kept.size else np.zeros(1)


def _wraps(values: np.ndarray, turn: float) -> bool:
    """Whether ``values`` fill one turn, as wrapped phases do."""
    low, high = values.min(), values.max()
    start = -turn / 2 if low < 0 else 0
    inside = start - 1e-3 <= low and high <= start + turn + 1e-3
    return bool(inside and high - low > 0.95 * turn and values.std() > 0.2 * turn)


def warn_if_not_cartesian(name: str, first: np.ndarray, second: np.ndarray, advice: str) -> None:
    """Warn where two parts that nothing names look unlike a real and an imaginary one."""
    parts = _finite(first), _finite(second)
    if all((x > 0).all() for x in parts) or all((x < 0).all() for x in parts):
        doubt = "they never change sign, so they may be magnitudes"
    elif sum(any(_wraps(x, turn) for turn in TURN.values()) for x in parts) == 1:
        doubt = "one of them fills a turn, so they may be magnitude and phase"
    else:
        return
    message = f"{name} is read as real and imaginary parts, but {doubt}; {advice}"
    warnings.warn(message, stacklevel=2)


def _settled(name: str, unit: str, values: np.ndarray) -> str:
    if unit == "abs" and (values < 0).any():
        raise ValueError(f"the magnitude {name} is negative; if in dB, give {FLAG} as {name}:db")
    if unit != "phase":
        return unit
    if np.abs(values := _finite(values)).max() <= TURN["rad"] + 1e-3:
        return "rad"
    if _wraps(values, TURN["deg"]):
        return "deg"
    raise ValueError(
        f"{name} may be degrees or unwrapped radians; in {FLAG} write {name}:deg or {name}:rad"
    )


def settled_units(
    names: Sequence[str], units: Sequence[str], arrays: Sequence[np.ndarray]
) -> tuple[str, ...]:
    """One of ``UNITS`` for each of two arrays, from the ``units`` stated and from their values."""
    (first, second), both = arrays, ",".join(names)
    if first.shape != second.shape or "c" in (first.dtype.kind, second.dtype.kind):
        raise ValueError(
            f"the parts {' and '.join(names)} must be real and of one shape, got "
            f"{first.dtype} {[*first.shape]} and {second.dtype} {[*second.shape]}"
        )
    advice = (
        f"say what each holds in {FLAG}, as {names[0]}:real,{names[1]}:imag or "
        f"{names[0]}:abs,{names[1]}:rad (or db, deg)"
    )
    if not any(units):
        warn_if_not_cartesian(both, first, second, advice)
    if {*units} <= {"", "real", "imag"}:
        return ("imag", "real") if tuple(units) == ("imag", "real") else ("real", "imag")
    if not ({*units} & {*SIZES} and {*units} & {*PHASES}):
        raise ValueError(f"{both} is no plain pair of a magnitude and a phase; {advice}")
    return tuple(map(_settled, names, units, arrays))


def decoded(units: Sequence[str], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The numbers that one array, or two with ``settled_units``, stand for."""
    by_unit = dict(zip(units, arrays, strict=True))
    if "db" in by_unit:
        with np.errstate(over="ignore"):  # What is infinite is refused later, with its place.
            by_unit["abs"] = 10 ** (by_unit.pop("db") / 20)
    if len(arrays) == 1:
        return by_unit.popitem()[1]
    if "real" in by_unit:
        return joined(by_unit["real"], by_unit["imag"])
    phase = by_unit["rad"] if "rad" in by_unit else np.deg2rad(by_unit["deg"])
    return joined(by_unit["abs"] * np.cos(phase), by_unit["abs"] * np.sin(phase))
