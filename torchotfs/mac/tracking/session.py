"""A transmitter and a receiver along a drive, joined by delayed feedback."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchotfs._support import draws
from torchotfs.channel.effective import Channel
from torchotfs.channel.models.responses import Response
from torchotfs.link.adaptive.code import delivered_bits
from torchotfs.link.adaptive.link import AdaptiveLink, Control
from torchotfs.link.belief import Belief
from torchotfs.link.single import Link
from torchotfs.mac.rate_control import RateControl
from torchotfs.mac.tracking.history import MOST_PAST
from torchotfs.mac.tracking.sounding import solvable
from torchotfs.mac.tracking.state import Reception
from torchotfs.mac.tracking.tracker import Tracker
from torchotfs.receiver.estimation.data_aided import DataAidedEstimator
from torchotfs.waveform.grid import ORIGIN


@dataclass(frozen=True)
class Method:
    """A receiver, and how frames are sent to it until its first feedback arrives.

    Attributes:
        first_guard: Of those first frames, in bins.
        receive: Takes a frame and its format.
        perfect: Whether it also takes the true taps.
    """

    link: AdaptiveLink
    first_guard: int
    receive: Callable[..., Reception]
    perfect: bool = False


@dataclass(frozen=True)
class Record:
    """What became of one frame of each drive ``[B]``.

    Attributes:
        bits: Delivered without error.
        error: Of the taps that first equalised it.
        energy: Of the true taps.
        true_paths: Zero in a response, whose paths nobody knows.
        late: Whether its bits came only on another try, some frames later.
    """

    sent: Control
    bits: Tensor
    error: Tensor
    energy: Tensor
    true_paths: Tensor
    found_paths: Tensor
    late: Tensor


def tracked(tracker: Tracker) -> Method:
    """Pilots on demand."""
    tracker.reset()
    link, widest = tracker._link, len(tracker.layout.guard)
    return Method(link, widest, lambda y, sent: tracker(y, sent.guard_bins, sent.mcs))


def memoryless(link: AdaptiveLink, perfect: bool = False, interfered: bool = False) -> Method:
    """A pilot in every frame, or if ``perfect``, the true taps and no pilot."""
    rate, guard = RateControl(link.table, link.iterations > 1), 0 if perfect else link.widest

    def receive(y: Tensor, sent: Control, truth: Belief | None = None) -> Reception:
        belief = truth or _own_pilot(link, y)
        decoded = link.decode(y, sent, belief, interfered)
        sinr = link.expected_sinr(belief, sent.guard_bins)
        if link.iterations > 1 and not perfect:
            # They renew the taps, so the data say better than the pilot what a frame can carry.
            shown = _from_data(link, y, sent, decoded.bits)
            sinr = link.expected_sinr(shown, sent.guard_bins).where(decoded.crc_ok, sinr)
        mcs = rate.choose(sinr, sent, decoded.crc_ok)
        return Reception(decoded.bits, decoded.crc_ok, belief.taps, 0 * mcs, sent.guard_bins, mcs)

    return Method(link, guard, receive, perfect)


def _own_pilot(link: AdaptiveLink, y: Tensor) -> Belief:
    seen = link.estimate(y, link.widest)
    return Belief(seen.denoised, seen.error, seen.noise_var)


def _from_data(link: AdaptiveLink, y: Tensor, sent: Control, bits: Tensor) -> Belief:
    layout = link.layouts[link.widest]
    estimator = DataAidedEstimator(link.grid, layout.delay, solvable(layout))  # type: ignore[arg-type]
    taps, _, noise_var = estimator(y, link.modulate(bits, sent, y.dtype)[0])
    return Belief(taps, 0.0, noise_var)


@torch.no_grad()
def run_session(
    air: Link,
    channel: Channel,
    method: Method,
    frames: int,
    feedback_delay: int,
    source: draws.Source,
) -> Iterator[Record]:
    """Send frames (0, 0), (1, 0), … over a batch ``[B]`` of channels.

    Args:
        air: A link without a pilot. It carries whole frames, and gives every method the same noise.
        channel: Drives, responses, or paths that go on as they are.
        method: The receiver.
        frames: How many.
        feedback_delay: Frame n decides the format of frame n + delay. Those before have MCS 0.
        source: Of bits and noise.
    """
    (count,), device = channel.batch_shape, channel.gain.device
    lowest = torch.zeros(count, dtype=torch.int64, device=device)
    pending = deque([Control(lowest + method.first_guard, lowest)] * min(feedback_delay, frames))
    shape = count, method.link.most_bits
    recent: deque[tuple[Record, Tensor, Tensor]] = deque()
    for n in range(frames):
        sent, paths = pending.popleft(), channel.at([(n, 0)], air.grid)[:, 0]
        bits = draws.integers(draws.fork(source, f"bits {n}"), shape, 2).to(device)
        x, size = method.link.modulate(bits, sent, paths.gain.dtype)
        noise = draws.fork(source, f"frame {n}")
        y = air.send(paths, ORIGIN, x.flatten(1).unsqueeze(1), generator=noise)[:, 0]
        truth = air.perfect(paths, ORIGIN)[:, 0]
        got = method.receive(y, sent, truth) if method.perfect else method.receive(y, sent)
        pending.append(Control(got.wanted_guard, got.wanted_mcs))

        delivered = delivered_bits(bits, size, got.bits, got.crc_ok)
        error, present = (got.taps - truth.taps).energy(), (paths.gain != 0).sum(-1)
        present = present * (not isinstance(channel, Response))
        if got.late_bits is not None and got.late_ok is not None:
            for back in got.late_ok.any(0).nonzero().flatten().tolist():
                record, its_bits, its_size = recent[back]
                late = delivered_bits(
                    its_bits, its_size, got.late_bits[:, back], got.late_ok[:, back]
                )
                record = replace(record, bits=record.bits + late, late=record.late | (late > 0))
                recent[back] = record, its_bits, its_size
        energy, on_time = truth.taps.energy(), torch.zeros_like(got.crc_ok)
        record = Record(sent, delivered, error, energy, present, got.num_paths, on_time)
        recent.appendleft((record, bits, size))
        if len(recent) > MOST_PAST:
            yield recent.pop()[0]
    yield from (record for record, *_ in reversed(recent))
