"""An assignment to a link or a tracker takes effect, or is refused."""

import difflib
from collections.abc import Mapping
from typing import Any

from torch import nn

from torchotfs.channel.noise import noise_var_for_tpnr
from torchotfs.link.antennas import Antennas
from torchotfs.link.zak.receiver import zak_receiver
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.lmmse import LMMSE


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
        came = f" {parts.name_of(value)}" if callable(value) else ""
        raise ValueError(f"{kind.__name__} cannot take the {name}{came}: {fixed[name]}")
    if not ours or name.startswith("_") or name in vars(owner) or name in dir(owner):
        return
    known = [x for x in dir(owner) if not x.startswith("_") and not hasattr(nn.Module, x)]
    close = difflib.get_close_matches(name, known, 1, 0.75)
    if close or name in ("pulse", "pdr_db", "max_delay", "max_doppler"):
        hint = f"; did you mean {close[0]}?" if close else ""
        raise ValueError(f"{kind.__name__} has no {name}, and would ignore it{hint}")


def checked_setting(link: Any, antennas: Antennas, name: str, value: Any) -> Any:
    """``value`` as ``link`` is to hold it, if it works with the link's other settings."""
    if name == "tpnr_db":
        noise_var_for_tpnr(link.grid, value)
    if name == "interference" and isinstance(value, str) and value != "mean":
        raise ValueError(f"interference must be True, False or 'mean', got {value!r:.60}")
    if name == "interference" and value and antennas.shown:
        raise ValueError("MimoLink does not model interference between frames")
    if name == "equaliser" and value is None:
        value = LMMSE(link.grid)
    if name in ("equaliser", "channel", "precoder"):
        parts.check_fit(name, parts.as_part(name, value), link.layout)
    if name == "equaliser":
        zak_receiver(None, value, link.iterations, antennas)
    if name == "iterations":
        value = zak_receiver(None, link.equaliser, value, antennas).iterations
    if name == "estimator" and value is not None:
        parts.as_part(name, value)
        if antennas.shown:
            parts.check_for_streams(name, value, antennas.streams)
    return value
