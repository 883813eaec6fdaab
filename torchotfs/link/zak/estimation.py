"""Any estimator, a user's own included, put to read the pilots of R × T pairs of antennas."""

from dataclasses import dataclass

from torch import Tensor

from torchotfs.channel.taps import Taps
from torchotfs.link.antennas import Antennas
from torchotfs.link.format import Format
from torchotfs.receiver import parts
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.waveform.layouts.base import Layout


@dataclass(frozen=True)
class PilotReader:
    """Calls ``part`` in the shapes that it takes, and checks what comes back.

    One with a method ``read_streams`` is given only its ``rows`` of the frames, and serves any
    number of streams.
    """

    part: parts.Estimator | None
    antennas: Antennas

    def __call__(self, format: Format[Layout], y: Tensor) -> Knowledge[Taps]:
        seen = self.estimate(format, y)
        return Knowledge(seen.denoised, seen.error, seen.noise_var)

    @property
    def rows(self) -> range | None:
        """The delay bins that suffice for ``estimate``, if it can do without the others."""
        return parts.rows_read(self.part) if parts.shortcut(self.part, "read_streams") else None

    def checked(self, layout: Layout) -> parts.Estimator:
        """``part``, if there is one and it fits ``layout``."""
        if self.part is not None:
            parts.check_fit("estimator", self.part, layout)
            return self.part
        if layout.has_pilot:
            raise ValueError(
                f"{type(layout).__name__} names no estimator for its pilot: pass one to the "
                "link, or pass a belief"
            )
        raise ValueError("these frames carry no pilot: pass a belief, or use a PointPilot")

    def estimate(self, format: Format[Layout], y: Tensor) -> Estimate:
        """Of each pair, ``[..., R, T]``, from frames ``[..., R, M, N]`` or only their ``rows``."""
        part, antennas = self.checked(format.layout), self.antennas
        if (rows := self.rows) and (read := parts.shortcut(part, "read_streams")):
            strip = y if y.shape[-2] == len(rows) else y[..., rows.start : rows.stop, :]
            return read(strip, format.streams)
        y = antennas.outside(y, 1, 2)
        batch = tuple(y.shape[:-2])
        if antennas.shown:
            parts.check_for_streams("estimator", part, format.streams)
            batch = (*batch[:-1], format.streams, batch[-1])
        return antennas.estimate_inside(parts.checked_estimate(part, y, batch))
