"""The keys of a recipe that choose a link's layout and receiver."""

from typing import Annotated, Any

from pydantic import PositiveInt
from torch import Tensor

from torchotfs.files.settings import Decibels
from torchotfs.harness.scenarios.parts import arguments_of, build_part, class_of, part_type
from torchotfs.harness.scenarios.reads import Watched
from torchotfs.receiver.equalisation.ep import EP
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.receiver.equalisation.message_passing import MessagePassing
from torchotfs.receiver.estimation.pilot import PilotEstimator
from torchotfs.waveform.layouts.base import Layout
from torchotfs.waveform.layouts.box import BoxPilot
from torchotfs.waveform.layouts.point import PointPilot
from torchotfs.waveform.layouts.spread import SpreadPilot

LAYOUTS = {"point": PointPilot, "box": BoxPilot, "spread": SpreadPilot}
ESTIMATORS = {"auto": None, "pilot": PilotEstimator}
EQUALISERS = {"lmmse": LMMSE, "ep": EP, "message_passing": MessagePassing}
"""The built-in parts by name. ``auto`` is the estimator that the layout itself names."""

PAPER_PDR_DB = 0.0
"""Of the method ``pilot`` in every scenario, so that gains over it can be compared."""


class LinkKeys(Watched):
    """The parts of a link. Each is a name, or a ``class_path`` with its ``init_args``.

    Attributes:
        layout: Of frames with a pilot. Its class is offered ``grid``, ``max_delay``,
            ``max_doppler``, ``pdr_db`` and ``streams``.
        estimator: Reads those frames. It is offered ``layout`` and ``grid``.
        equaliser: Of all frames. It is offered the same.
        iterations: The most turbo iterations of estimator, equaliser and decoder for a coded frame.
    """

    layout: Annotated[str, *part_type(LAYOUTS)] = "point"
    estimator: Annotated[str, *part_type(ESTIMATORS)] = "auto"
    equaliser: Annotated[str, *part_type(EQUALISERS)] = "lmmse"
    iterations: PositiveInt = 1

    def build_layout(self, **offered: Any) -> Any:
        """The layout, from what the scenario offers it."""
        pdr_db = offered["pdr_db"]
        if isinstance(pdr_db, Tensor) or pdr_db != PAPER_PDR_DB:
            self.need_free("pdr_db")
        return build_part(self.layout, LAYOUTS, Layout, **offered)

    def need_free(self, *names: str) -> None:
        """Refuse a layout whose arguments ``names`` the run cannot set."""
        cls, fixed = class_of(self.layout, LAYOUTS, Layout)
        for name in names:
            if name in fixed or name not in arguments_of(cls):
                raise ValueError(
                    f"this run sets the {name} of its layout, so {self.layout} must take that "
                    "argument, and not from init_args"
                )

    def receiver(self, layout: Layout) -> dict[str, Any]:
        """The arguments of a ``Link`` of ``layout`` that differ from its own choice."""
        parts = {"equaliser": EQUALISERS} | ({"estimator": ESTIMATORS} if layout.has_pilot else {})
        offered = {"layout": layout, "grid": layout.grid, "assume_qpsk": False}
        return {
            key: build_part(getattr(self, key), names, object, **offered)
            for key, names in parts.items()
            if self.sets(key)
        } | ({"iterations": self.iterations} if self.iterations > 1 else {})


class LinkSettings(LinkKeys):
    """One more method: a link with other parts. Those that it leaves out are the scenario's.

    Attributes:
        belief: Where its taps come from: its own ``pilot``, ``perfect``, or a predictor of the
            run. With the last two its frames carry no pilot, unless it names a layout.
        pdr_db: Of its pilot.
    """

    layout: Annotated[str, *part_type(LAYOUTS)] | None = None  # type: ignore[assignment]
    estimator: Annotated[str, *part_type(ESTIMATORS)] | None = None  # type: ignore[assignment]
    equaliser: Annotated[str, *part_type(EQUALISERS)] | None = None  # type: ignore[assignment]
    iterations: PositiveInt | None = None  # type: ignore[assignment]
    belief: str = "pilot"
    pdr_db: Decibels = PAPER_PDR_DB

    @property
    def parts(self) -> dict[str, Any]:
        """The keys of the scenario that it changes."""
        return {key: getattr(self, key) for key in LinkKeys.model_fields if self.sets(key)}


RECEIVER_KEYS = tuple(LinkKeys.model_fields)
