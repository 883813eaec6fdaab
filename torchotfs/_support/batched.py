"""Records whose fields share their leading dimensions."""

from dataclasses import fields, replace
from typing import Any, Self


class Batched:
    """A dataclass that is indexed as its tensors are. Settings among its fields stay whole."""

    def __getitem__(self, index: Any) -> Self:
        """Some of the items, picked from the leading dimensions."""
        record: Any = self
        parts = {part.name: _picked(getattr(self, part.name), index) for part in fields(record)}
        return replace(record, **parts)


def _picked(value: Any, index: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_picked(each, index) for each in value)
    return value[index] if hasattr(value, "__getitem__") else value
