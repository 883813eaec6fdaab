"""What the columns of a table mean, read from their names."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

SECONDS = {unit: Decimal(1000) ** -n for n, unit in enumerate(("s", "ms", "us", "ns", "ps"))}
DEGREE = Decimal(math.pi) / 180

NORMALISED = "normalised_delay"
"""Delays in multiples of a delay spread, as 3GPP lists them."""

UNITS: dict[str, dict[str, Decimal]] = {
    "delay": SECONDS,
    NORMALISED: {"": Decimal(1)},
    "power_db": dict.fromkeys(("db", "dbm", "dbw", "dbc", "dbr"), Decimal(1)),
    "doppler": {"hz": Decimal(1), "khz": Decimal("1e3")},
    "phase": {"deg": DEGREE, "rad": Decimal(1)},
    "doppler_rate": {"hz s": Decimal(1), "khz s": Decimal("1e3")},
    "carrier_frequency": {f"{p}hz": Decimal(1000) ** n for n, p in enumerate(("", "k", "m", "g"))},
}
"""For each quantity its units, with their size in seconds, dB, Hz, radians or Hz/s."""

EXAMPLES = {
    "delay": "delay_us (s, ms, us, ns)",
    NORMALISED: "normalised_delay",
    "power_db": "power_db",
    "doppler": "doppler_hz (Hz, kHz)",
    "phase": "phase_deg (deg, rad)",
    "doppler_rate": "doppler_rate_hz_per_s",
    "carrier_frequency": "carrier_frequency_ghz (Hz, kHz, MHz, GHz)",
}

NAMES = {
    **dict.fromkeys(("delay", "delays", "tau", "τ"), "delay"),
    **dict.fromkeys(("power", "powers", "gain", "gains"), "power_db"),
    **dict.fromkeys(("doppler", "dopplers"), "doppler"),
    **dict.fromkeys(("phase", "phases"), "phase"),
    "carrier": "carrier_frequency",
}
OTHER_MEANINGS = {"spread", "spectrum", "rms", "max", "maximum", "loss", "index", "antenna"}
"""With one of these words a name is not that of a path's own value."""

UNIT_WORDS = {word for units in UNITS.values() for unit in units for word in unit.split()}
SPELLINGS = (
    ("μ|micro-?", "u"),
    ("milli-?", "m"),
    ("nano-?", "n"),
    ("pico-?", "p"),
    ("kilo-?", "k"),
    (r"sec(ond)?s?(?![a-z])", "s"),
    ("hertz", "hz"),
    (r"decibels?|\bd b\b", "db"),
    ("°|degrees?", " deg "),
    ("radians?", "rad"),
    (r"normali[sz]ed|(?<![a-z])norm(?![a-z])", " normalised "),
    # Units written onto a name, as in DelayNs. A lone s there is a plural.
    (r"(delay|power|gain|doppler|phase)(?=([munp]s|dbm?|k?hz|deg|rad|rate)(?![a-z]))", r"\1 "),
)
ALTERED_UNIT = re.compile(r"\d|\b(pi|π|\S s|[kmg] hz)\b")
"""A factor or a stray letter, as in "10 ns", "π rad" or "T_s", makes a unit another one."""

MAX_NAME = 200
"""Characters of a column's name."""


class Column(NamedTuple):
    """A column's position, and the factor that takes its values to the units of ``UNITS``."""

    position: int
    scale: Decimal


def words(name: str) -> list[str]:
    """The words and numbers in a column's name, with units in their short form."""
    text = name[:MAX_NAME].lower()
    for pattern, short in SPELLINGS:
        text = re.sub(pattern, short, text)
    # A letter lost in saving, as in "?s", stays in its word so that the rest is no unit.
    return re.findall(r"(?:[^\W\d_]|[?\x80-\U0010ffff])+|\d+", text)


def quantity(name: str) -> str | None:
    """The key of ``UNITS`` that a column's name stands for, if any."""
    parts = words(name)
    found = {NAMES[word] for word in parts if word in NAMES}
    if found == {"phase", "carrier_frequency"}:
        return "phase"
    if len(found) != 1 or OTHER_MEANINGS.intersection(parts):
        return None
    if found == {"delay"} and "normalised" in parts and not unit_of(name):
        return NORMALISED
    return "doppler_rate" if found == {"doppler"} and "rate" in parts else found.pop()


def unit_of(name: str) -> str:
    """The words of a column's name that are units."""
    return " ".join(word for word in words(name) if word in UNIT_WORDS)


def is_unit(text: str) -> bool:
    """Whether ``text`` is a unit and nothing more."""
    return bool(words(text)) and set(words(text)) <= UNIT_WORDS | {"in", "per"}


def with_unit(name: str, unit: str) -> str:
    """``name`` followed by ``unit``, unless it says so already."""
    return name if is_unit(unit) and unit_of(name) == unit_of(unit) else f"{name} {unit}".strip()


def _scale(name: str, meaning: str) -> Decimal | None:
    altered = ALTERED_UNIT.search(" ".join(words(name)))
    if meaning == NORMALISED and "?" in name:  # A unit that was lost in saving.
        return None
    return None if altered else UNITS[meaning].get(unit_of(name))


def read_header(names: list[str]) -> dict[str, Column]:
    """The columns that ``names`` describe, by quantity. Others, such as an index, are left out."""
    columns: dict[str, Column] = {}
    unitless, found = [], ", ".join(repr(name[:40]) for name in names if name)
    for position, name in enumerate(names):
        meaning = quantity(name)
        if meaning is None:
            if {"hz", "khz"}.intersection(words(name)):
                raise ValueError(
                    f"is {name!r} each path's Doppler? Name it doppler_hz or remove it"
                )
        elif meaning in columns:
            raise ValueError(f"{names[columns[meaning].position]!r} and {name!r} are one quantity")
        elif (scale := _scale(name, meaning)) is None:
            unitless.append((repr(name), EXAMPLES[meaning]))
        else:
            columns[meaning] = Column(position, scale)
    if unitless:
        given, examples = (" and ".join(part) for part in zip(*unitless, strict=True))
        raise ValueError(f"missing or unknown units for {given}; state them as in {examples}")
    needed = [NORMALISED if NORMALISED in columns else "delay", "power_db"]
    if columns.keys() & {"doppler", "phase", "doppler_rate"}:
        needed = ["delay", "power_db", "doppler", "phase"]
    if missing := [EXAMPLES[meaning] for meaning in needed if meaning not in columns]:
        why = "; paths need both Doppler and phase, a profile neither" if len(needed) > 2 else ""
        raise ValueError(f"missing a column {' and '.join(missing)}; found {found}{why}")
    return columns
