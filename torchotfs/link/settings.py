"""An assignment to a link or a tracker takes effect, or is refused."""

import difflib
from collections.abc import Mapping
from typing import Any

from torch import nn

from torchotfs.receiver.parts import name_of


def refuse_idle(owner: nn.Module, name: str, value: Any, fixed: Mapping[str, str]) -> None:
    """Refuse an attribute that looks meant to take effect, and would not.

    Args:
        owner: A user's subclass may have attributes of its own, and count its symbols in its way.
        name: Of the attribute.
        value: That it would get.
        fixed: What cannot be assigned, and what to do instead.
    """
    kind = type(owner)
    ours = kind.__module__.startswith("torchotfs.")
    if name in fixed and (ours or name != "num_symbols"):
        came = f" {name_of(value)}" if callable(value) else ""
        raise ValueError(f"{kind.__name__} cannot take the {name}{came}: {fixed[name]}")
    if not ours or name.startswith("_") or name in vars(owner) or name in dir(owner):
        return
    known = [x for x in dir(owner) if not x.startswith("_") and not hasattr(nn.Module, x)]
    close = difflib.get_close_matches(name, known, 1, 0.75)
    if close or name in ("pulse", "pdr_db", "max_delay", "max_doppler"):
        hint = f"; did you mean {close[0]}?" if close else ""
        raise ValueError(f"{kind.__name__} has no {name}, and would ignore it{hint}")
