"""The receiver of Zak-OTFS frames, put together from the parts that a user names."""

from torchotfs._support import checks
from torchotfs.link.antennas import ONE_ANTENNA, Antennas
from torchotfs.link.receiver import Receiver
from torchotfs.link.zak.equalisation import TapEqualiser
from torchotfs.link.zak.estimation import PilotReader
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.waveform.grid import Grid

MAX_ITERATIONS = 1000
"""Far past any gain."""

ZakReceiver = Receiver[PilotReader, TapEqualiser]


def for_rates(equaliser: parts.Equaliser, grid: Grid) -> parts.Equaliser:
    """The equaliser by whose SINR an MCS is chosen: this one, or ``LMMSE`` for a detector.

    At the highest MCS that a frame carries, its symbols are too close for a detector to gain.
    """
    return LMMSE(grid) if parts.detects(equaliser) else equaliser


def zak_receiver(
    estimator: parts.Estimator | None,
    equaliser: parts.Equaliser,
    iterations: int = 1,
    antennas: Antennas = ONE_ANTENNA,
    interfered: bool = False,
) -> ZakReceiver:
    """It refuses an equaliser that cannot serve so many ``iterations`` or ``antennas``."""
    iterations = checks.whole("iterations", iterations, 1, MAX_ITERATIONS)
    parts.check_for_turbo(equaliser, iterations)
    cancel = None
    if antennas.shown:
        parts.check_for_streams("equaliser", equaliser, antennas.streams)
    elif hasattr(estimator, "read_streams"):  # A subclass of ours may cancel in its own way.
        cancel = getattr(estimator, "cancel", None)
    reader = PilotReader(estimator, antennas)
    return Receiver(reader, TapEqualiser(equaliser, antennas, cancel), iterations, interfered)
