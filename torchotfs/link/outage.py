"""The SINR on which a transmitter can count, from what it knows of a frame's channel.

Without a pilot, the receiver has only those same taps, and their error is noise. With a pilot it
reads the taps anew. Of the channel ``h = mean + e``, ``e`` is then signal too, but of a power
that nobody knows yet, so the SINR is one that holds in all but a share ``OUTAGE`` of the frames.
"""

from statistics import NormalDist

from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.link.format import Format
from torchotfs.receiver.estimation.pilot import KEEP_ABOVE
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.waveform.layouts.base import Layout, sent_pilot

OUTAGE = 0.1
"""The share of lost blocks for which NR's terminals report their channel's quality."""


def dependable(format: Format[Layout], known: Knowledge[Taps]) -> Knowledge[Taps]:
    """What the receiver will at least know, once it has read the frame's pilot."""
    if known.error is None:
        return known
    strength, energy = power(known.mean.values), known.mean.energy()
    shares = strength / nonzero(energy)[..., None, None]
    left = known.error.minimum(_pilot_error(format, shares, energy + known.error, known.noise_var))
    unknown = known.error - left
    # ‖h‖² is near log-normal, with e spread over as many fading delays as the mean is.
    concentration = shares.sum(-1).square().sum(-1)
    mean = (energy + unknown).sum((-2, -1))
    variance = (unknown * (2 * energy + unknown) * concentration).sum((-2, -1))
    spread = (variance / nonzero(mean).square()).log1p()
    deviation = nonzero(spread).sqrt() * (spread > 0)
    low = mean * (NormalDist().inv_cdf(OUTAGE) * deviation - spread / 2).exp()
    gain = (low / nonzero(energy.sum((-2, -1)))).sqrt()[..., None, None, None, None]
    return Knowledge(known.mean.with_values(known.mean.values * gain), left, known.noise_var)


def _pilot_error(format: Format[Layout], shares: Tensor, energy: Tensor, noise: Tensor) -> Tensor:
    """About the most that a pilot leaves of taps with such ``shares`` of the ``energy``."""
    layout = format.layout
    pilot = sent_pilot(layout, shares + 0j)
    spent, under_data = power(pilot).sum(), power(layout.extract(pilot)).sum()
    data = layout.symbol_energy * under_data / spent * energy.mean(-1, keepdim=True)
    # A tap is either read, with the pilot's noise, or dropped for lying below this.
    threshold = KEEP_ABOVE * (noise + data) * format.streams / spent
    return (shares * energy[..., None, None]).minimum(threshold[..., None, None]).sum((-2, -1))
