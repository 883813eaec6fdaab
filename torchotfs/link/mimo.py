"""The link with several antennas at both ends: one stream per transmit antenna."""

from typing import ClassVar

from torch import Tensor

from torchotfs._support import checks
from torchotfs.link.antennas import Antennas
from torchotfs.link.single import Link
from torchotfs.receiver import parts
from torchotfs.waveform.layouts.base import Layout

MAX_ANTENNAS = 4


class MimoLink(Link):
    """A ``Link`` whose paths are ``[..., R, T, P]``, as from ``between_arrays``.

    The T streams share the frame's energy and one transport block. The layout keeps their
    pilots apart. Received frames are ``[..., R, F, M, N]``, and estimates
    and beliefs ``[..., R, T, F, K, L]``. Equalised streams follow each other, each symbol with its
    variance.

    Args:
        layout: Of each stream.
        tpnr_db: Over all streams, at one receive antenna. A tensor broadcasts to ``[..., F]``.
        streams: T, up to 4.
        estimator: One for several streams says so by an attribute ``streams`` of T. It takes
            received frames, and returns each pair of antennas' taps.
        equaliser: The same. It takes ``y`` ``[..., R, M, N]``, taps ``[..., R, T, K, L]`` and
            ``noise_var`` ``[..., 1, 1, 1]``, and returns symbols ``[..., T, M, N]``.
        iterations: As for ``Link``. Each stream has its own variance in an iteration.
    """

    _FIXED: ClassVar[dict[str, str]] = Link._FIXED | {"streams": "build a new link"}

    def __init__(
        self,
        layout: Layout,
        tpnr_db: float | Tensor,
        streams: int,
        estimator: parts.Estimator | None = None,
        equaliser: parts.Equaliser | None = None,
        iterations: int = 1,
    ) -> None:
        self.streams = checks.whole("streams", streams, 1, MAX_ANTENNAS)
        self._antennas = Antennas(self.streams, shown=True)
        super().__init__(layout, tpnr_db, False, estimator, equaliser, iterations)
