"""The parts of a link, and what assigning to one of its attributes does."""

import difflib
from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.noise import noise_var_for_tpnr
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.waveform.layouts.base import Layout

MAX_ITERATIONS = 1000
"""Far past any gain."""


def refuse_misspelt(owner: nn.Module, name: str, value: Any) -> None:
    """Refuse a new attribute of one of our classes that looks meant to take effect."""
    kind = type(owner)
    if name.startswith("_") or name in dir(owner) or not kind.__module__.startswith("torchotfs."):
        return
    known = [x for x in dir(owner) if not x.startswith("_") and not hasattr(nn.Module, x)]
    close = difflib.get_close_matches(name, known, 1, 0.75)
    if close or name in ("pulse", "pdr_db", "max_delay", "max_doppler"):
        hint = f"; did you mean {close[0]}?" if close else ""
        raise ValueError(f"{kind.__name__} has no {name}, and would ignore it{hint}")


class Assembly(nn.Module):
    """Holds a link's parts. An assignment takes effect or is refused. ``None`` restores ours."""

    _FIXED: ClassVar[dict[str, str]] = {
        "grid": "build a new link on that grid",
        "num_symbols": "assign a layout",
        "noise_var": "assign tpnr_db",
    }
    """What cannot be assigned, and what to do instead."""

    layout: Layout
    equaliser: parts.Equaliser
    num_symbols: int
    _own: parts.Estimator | None
    _named: bool
    _sealed = False
    iterations = 1

    def __init__(
        self, layout: Layout, tpnr_db: float | Tensor, interference: bool | Literal["mean"]
    ) -> None:
        super().__init__()
        self.grid = checks.instance("layout", layout, Layout, "a Layout or PointPilot").grid
        self._given: parts.Estimator | None = None
        self.layout, self.tpnr_db, self.interference = layout, tpnr_db, interference
        self.channel, self.equaliser = EffectiveChannel(self.grid), LMMSE(self.grid)
        self._sealed = True

    @property
    def estimator(self) -> parts.Estimator:
        """The one that was given, or else the one that the layout names."""
        if (estimator := self._reader) is not None:
            parts.check_fit("estimator", estimator, self.layout)
            return estimator
        if self.layout.has_pilot:
            raise ValueError(
                f"{type(self.layout).__name__} names no estimator for its pilot: pass one to the "
                "link, or pass a belief"
            )
        raise ValueError("these frames carry no pilot: pass a belief, or use a PointPilot")

    @estimator.setter
    def estimator(self, estimator: parts.Estimator | None) -> None:
        given = None if estimator is None else parts.as_part("estimator", estimator)
        vars(self)["_given"] = given
        self._modules.pop("estimator", None)
        # A module's weights train with the link. Ours have none but the layout's.
        if isinstance(self._reader, nn.Module) and (given is not None or not self._named):
            self._modules["estimator"] = self._reader

    @property
    def _reader(self) -> parts.Estimator | None:
        return self._own if self._given is None else self._given

    def __setattr__(self, name: str, value: Any) -> None:
        if self._sealed:
            self._check_assignment(name, value)
        if name == "estimator":
            return object.__setattr__(self, name, value)
        if name == "layout":
            return self._take_layout(value)
        if name == "tpnr_db":
            noise_var_for_tpnr(self.grid, value)
        if name == "interference" and isinstance(value, str) and value != "mean":
            raise ValueError(f"interference must be True, False or 'mean', got {value!r:.60}")
        if name == "iterations":
            value = checks.whole(name, value, 1, MAX_ITERATIONS)
            parts.check_for_rounds(self.equaliser, value)
        if name == "equaliser":
            parts.check_for_rounds(value, self.iterations)
        if name == "equaliser" and value is None:
            value = LMMSE(self.grid)
        if name in ("equaliser", "channel", "precoder"):
            parts.check_fit(name, parts.as_part(name, value), self.layout)
            self._modules.pop(name, None)
        return super().__setattr__(name, value)

    def _check_assignment(self, name: str, value: Any) -> None:
        refuse_misspelt(self, name, value)
        if name == "iterations" and "equaliser" in self._FIXED:
            raise ValueError(f"{type(self).__name__} has no equaliser, and so takes no iterations")
        # A user's subclass may count its symbols in its own way.
        counts = name == "num_symbols" and not type(self).__module__.startswith("torchotfs.")
        if name in self._FIXED and not counts:
            came = f" {parts.name_of(value)}" if callable(value) else ""
            raise ValueError(
                f"{type(self).__name__} cannot take the {name}{came}: {self._FIXED[name]}"
            )

    def _take_layout(self, layout: Layout) -> None:
        if checks.instance("layout", layout, Layout, "a Layout or PointPilot").grid != self.grid:
            raise ValueError("layout must lie on the link's grid: build a new link for another")
        own, name = layout.estimator(), f"what {type(layout).__name__}.estimator returns"
        if named := isinstance(own, str):
            if own not in parts.ESTIMATORS:
                raise ValueError(f"{name} must be one of {list(parts.ESTIMATORS)}, got {own!r}")
            own = parts.ESTIMATORS[own](layout)
        own = None if own is None else parts.as_part(name, own)
        vars(self).update(num_symbols=self._symbols_of(layout), _own=own, _named=named)
        self._modules["layout"] = layout
        Assembly.estimator.fset(self, self._given)  # type: ignore[attr-defined]

    def _symbols_of(self, layout: Layout) -> int:
        """Data symbols per frame, if ``layout`` can serve."""
        return layout.num_symbols
