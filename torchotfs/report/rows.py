"""A measured value with its interval and labels."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from torchotfs._support import checks
from torchotfs._support.text import printable

Label: TypeAlias = str | int | float

NUMBERS = ("value", "low", "high", "trials")

FLOOR_DB = -200.0
"""The lowest level that is reported."""


@dataclass(frozen=True)
class Row:
    """One line of ``results.csv``. ``labels`` holds the swept variables."""

    method: str
    metric: str
    value: float
    low: float
    high: float
    trials: int
    labels: Mapping[str, Label] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Numbers of NumPy and torch become plain ones, which every file can hold."""
        numbers = {name: checks.plain(getattr(self, name)) for name in NUMBERS}
        labels = {name: checks.plain(label) for name, label in self.labels.items()}
        checks.set_fields(self, **numbers, labels=labels)

    @classmethod
    def exact(
        cls, method: str, metric: str, value: float, trials: int, /, **labels: Label
    ) -> "Row":
        """A value without sampling error, such as a choice or a count."""
        return cls(method, metric, value, value, value, trials, labels)

    def variable(self, name: str) -> Label | None:
        """Its ``method``, or one of its labels."""
        return self.method if name == "method" else self.labels.get(name)


def as_label(value: object) -> Label:
    """A setting as the label of a row."""
    return "none" if value is None else value if isinstance(value, Label) else str(value)


def label_names(rows: Iterable[Row]) -> list[str]:
    """The swept variables of ``rows``, in order of appearance."""
    return list(dict.fromkeys(name for row in rows for name in row.labels))


def as_text(value: Label) -> str:
    """A label or a number as it is shown."""
    return f"{value:.7g}" if isinstance(value, float) else printable(str(value))


def scalar_name(row: Row) -> str:
    """The name under which Lightning logs ``row``."""
    labels = ",".join(f"{name}={as_text(value)}" for name, value in row.labels.items())
    return "/".join(filter(None, [as_text(row.method), row.metric, labels]))


def decibels(ratio: float) -> float:
    """A power ratio in dB, no lower than ``FLOOR_DB``."""
    return 10 * math.log10(max(ratio, 10 ** (FLOOR_DB / 10)))
