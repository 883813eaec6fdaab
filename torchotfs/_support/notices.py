"""What a user is told of a measurement that had to be mended."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # The command uses this before it knows that it needs torch.
    from torch import Tensor

SHOWN = 6
"""Places that a message lists."""

_TOLD: ContextVar[set[str] | None] = ContextVar("told", default=None)


@contextmanager
def each_once(*told: str) -> Iterator[None]:
    """Within, each kind of fault is told of once, and those already ``told`` of not at all."""
    outer = _TOLD.get()
    token = _TOLD.set(set(told) | (outer or set()) if told or outer is None else outer)
    try:
        yield
    finally:
        _TOLD.reset(token)


def tell(kind: str, message: str) -> None:
    """Warn of a ``kind`` of fault."""
    if (told := _TOLD.get()) is None or kind not in told:
        warnings.warn(message, stacklevel=3)
    if told is not None:
        told.add(kind)


def listed(noun: str, places: "Tensor") -> str:
    """Such as ``snapshots 3, 30``, or ``frame (0, 0)`` for ``places`` ``[n, 2]``."""
    names = [str(tuple(x) if places.ndim > 1 else x) for x in places[:SHOWN].tolist()]
    more = f" and {len(places) - SHOWN} more" if len(places) > SHOWN else ""
    return f"{noun}{'s' * (len(places) > 1)} {', '.join(names)}{more}"
