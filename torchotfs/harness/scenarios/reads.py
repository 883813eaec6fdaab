"""Which keys a measurement reads. One that it never reads has no effect on it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

from torchotfs.files.settings import Settings

_READ: set[str] = set()
"""The watched keys that this process has read since ``watching`` began."""


class _Keys(frozenset[str]):
    """Watched keys. Sent from a DataLoader's worker, they bring along what was read there."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (tuple(self), tuple(_READ))


def _arrived(keys: Iterable[str], read: Iterable[str]) -> _Keys:
    _READ.update(read)
    return _Keys(keys)


class Watched(Settings):
    """Settings that note which of their keys are read. A copy notes those that it leaves alone."""

    if not TYPE_CHECKING:  # Or any misspelt attribute would pass.

        def __getattribute__(self, name: str) -> Any:
            if name in object.__getattribute__(self, "__dict__").get("_watched", ()):
                _READ.add(name)
            return object.__getattribute__(self, name)

    def aside(self, *keys: str) -> Self:
        """The same settings, for a use on which ``keys`` have no effect. By default, all."""
        return self._pass_on(super().model_copy(), keys or type(self).model_fields)

    def changed(self, **changes: Any) -> Self:
        return self._pass_on(self.parse(super().model_dump() | changes), changes)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return self._pass_on(super().model_copy(update=update, deep=deep), update or ())

    def model_dump(self, **options: Any) -> dict[str, Any]:
        values = super().model_dump(**options)
        _READ.update(values.keys() & vars(self).get("_watched", ()))
        return values

    def _pass_on(self, copy: Self, but: Iterable[str]) -> Self:
        if watched := vars(self).get("_watched"):
            vars(copy)["_watched"] = _Keys(watched.difference(but))
        return copy


@contextmanager
def watching(*watched: tuple[Watched, Iterable[str]]) -> Iterator[set[str]]:
    """Watch some keys of each of the settings. Gives the set of those that are read."""
    read: set[str] = set()
    _READ.clear()
    for settings, keys in watched:
        vars(settings)["_watched"] = _Keys(keys)
    try:
        yield read
    finally:
        read.update(_READ)
        for settings, _ in watched:
            del vars(settings)["_watched"]
