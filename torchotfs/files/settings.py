"""The base of everything that a recipe sets, and its one-line errors."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from torchotfs._support.text import refuse_unknown_keys
from torchotfs.waveform.grid import MAX_FRAME

Frame = tuple[
    Annotated[int, Field(ge=-MAX_FRAME, le=MAX_FRAME)],
    Annotated[int, Field(ge=-MAX_FRAME, le=MAX_FRAME)],
]
Decibels = Annotated[float, Field(ge=-100, le=200)]
OneOrMore = BeforeValidator(
    lambda value: [value] if isinstance(value, str | int | float) else value
)

LEVELS = ("tpnr_db", "snr_db", "ebno_db")
RIVALS = (LEVELS, ("bits_per_symbol", "mcs"))
"""Keys that say the same thing in other ways."""


def displaced(changes: Mapping[str, Any]) -> list[str]:
    """The keys of a recipe that give way to those of a case or of the command line."""
    groups = [rivals for rivals in RIVALS if any(changes.get(key) is not None for key in rivals)]
    return [key for rivals in groups for key in rivals if key not in changes]


class Settings(BaseModel):
    """Checked, immutable settings. An unknown key is an error that names the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            refuse_unknown_keys([key], cls.model_fields)
            kind = cls.model_fields[key].annotation
            if isinstance(values[key], bool) and bool not in (kind, *get_args(kind)):
                raise ValueError(f"{key} is not a switch, got {values[key]}")
        return values

    @classmethod
    def parse(cls, values: Any, section: str = "") -> Self:
        """Settings from plain data, or a ``ValueError`` of one line that names ``section``."""
        try:
            return cls.model_validate(values)
        except ValidationError as errors:
            error = errors.errors()[0]
            where = ".".join(map(str, [section, *error["loc"]] if section else error["loc"]))
            cause = error.get("ctx", {}).get("error")
            cause = cause if isinstance(cause, Exception) else None
            if error["type"] == "value_error":
                problem = str(cause)
            elif error["type"] == "missing":
                problem = "a value is required"
            else:
                problem = f"{error['msg'][0].lower()}{error['msg'][1:]}, got {error['input']!r:.60}"
            raise ValueError(f"{where}: {problem}" if where else problem) from cause

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The keys that have a default, each with it as plain data."""
        return cls.model_construct().model_dump(mode="json")

    def sets(self, key: str) -> bool:
        """Whether ``key`` differs from its default."""
        return bool(getattr(self, key) != type(self).model_fields[key].default)

    def changed(self, **changes: Any) -> Self:
        """A checked copy with other values."""
        return self.parse(self.model_dump() | changes)


def refuse_unknown_arguments(where: str, arguments: Any, function: Callable[..., Any]) -> None:
    """Raise if a recipe's section ``where`` has a key that ``function`` does not take."""
    if not isinstance(arguments, dict):
        raise ValueError(f"{where} must hold lines of `key: value`, got {arguments!r:.60}")
    known = inspect.signature(function).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        refuse_unknown_keys(arguments, known, where)
