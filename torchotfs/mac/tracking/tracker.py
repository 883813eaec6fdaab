"""A receiver that follows a moving channel from its own decoded data."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import nonzero, power, uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.link.adaptive.link import AdaptiveLink, Control, Decoded
from torchotfs.link.belief import Belief
from torchotfs.link.settings import refuse_idle
from torchotfs.mac.rate_control import RateControl
from torchotfs.mac.tracking.buffer import FrameBuffer
from torchotfs.mac.tracking.corrections import as_loud_as, joined, realigned
from torchotfs.mac.tracking.history import LATER, NEXT, NOW, PAST, History
from torchotfs.mac.tracking.sounding import Sounder
from torchotfs.mac.tracking.state import Reception, TrackerState
from torchotfs.predict.fits.paths import PathFit
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.parts import Equaliser, Estimator
from torchotfs.waveform.grid import as_frame
from torchotfs.waveform.layouts.point import PointPilot

PILOT_NOISE = 1.2
"""How much the error of a frame's own pilot adds to its noise, roughly."""

MOST_ERROR = 0.3
"""Over the noise, the most that the equaliser is told of. The symbols show it if there is more,
but they cannot take back a variance that was too large."""

STRAY_ENERGY = 0.2
"""Energy, over the noise, that a guard may leave beyond the taps that it reveals."""

WRONG_TAPS = 1.6
"""A lost frame whose symbols scatter this many times more than expected was lost to its taps."""

MAX_PATHS = 12
"""A few frames resolve no more, and the cost of a fit grows with them."""

SETTINGS = "layout", "carrier_frequency", "memory", "table", "estimator", "equaliser", "iterations"
"""What a tracker is built from."""


class Tracker(nn.Module):
    """A causal receiver with bounded memory, which asks for a pilot only when it needs one.

    Call it on each frame in turn. It predicts the frame's taps, or reads them from its pilot,
    and decodes. A frame that passes its CRC is encoded again and serves as a pilot, for sharp
    paths or for the spectrum of fading taps, whichever has lately predicted better. It asks for
    a pilot when its expected error would cost more than a pilot does, or when a failed CRC points
    to wrong taps. The guard that it asks for fits the delays that it has seen, and is the widest
    when it has lost the channel. A lost frame is tried again, for up to six
    frames, as later ones show what its taps were.
    The first frame must carry a pilot. Nothing here carries gradients.

    Args:
        layout: Of the frames with the widest guard. Its window bounds the Dopplers that are
            followed, but decoded frames show later echoes too. A PDR near −8 dB makes pilots cheap.
        carrier_frequency: In Hz, if known.
        feedback_delay: Frames until a request takes effect: frame n decides frame n + delay.
        memory: Frames that are kept.
        table: Of the MCS.
        estimator: Reads the pilots, as in ``Link``. With one, or with a subclass of
            ``PointPilot`` that changes its frames, every pilot gets the widest guard.
        equaliser: As in ``Link``.
        iterations: As in ``Link``.

    Each of these may be assigned later. All but ``feedback_delay`` then ``reset`` the tracker.
    """

    layout: PointPilot
    feedback_delay: int
    memory: int
    table: int
    _link: AdaptiveLink
    _fit: PathFit
    _sounder: Sounder

    def __init__(
        self,
        layout: PointPilot,
        carrier_frequency: float | None = None,
        feedback_delay: int = 4,
        memory: int = 10,
        table: int = 1,
        estimator: Estimator | None = None,
        equaliser: Equaliser | None = None,
        iterations: int = 1,
    ) -> None:
        super().__init__()
        self._build(layout, carrier_frequency, memory, table, estimator, equaliser, iterations)
        vars(self)["feedback_delay"] = checks.whole("feedback_delay", feedback_delay)

    def _build(
        self,
        layout: PointPilot,
        carrier_frequency: float | None,
        memory: int,
        table: int,
        estimator: Estimator | None,
        equaliser: Equaliser | None,
        iterations: int,
    ) -> None:
        link = AdaptiveLink.on_demand(
            layout, table, estimator=estimator, equaliser=equaliser, iterations=iterations
        )
        values = layout, carrier_frequency, checks.whole("memory", memory, 2), table
        built: dict[str, Any] = dict(
            zip(SETTINGS, (*values, estimator, equaliser, iterations), strict=True)
        ) | {
            "_link": link,
            "_fit": PathFit(layout.grid, carrier_frequency, max_paths=MAX_PATHS),
            "_sounder": Sounder(layout),
        }
        for name, value in built.items():
            self._modules.pop(name, None)
            super().__setattr__(name, value)
        self.reset()

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_idle(self, name, value, {"grid": "assign a layout"})
        if name in SETTINGS:
            self._build(**{key: getattr(self, key) for key in SETTINGS} | {name: value})
        else:
            value = checks.whole(name, value) if name == "feedback_delay" else value
            super().__setattr__(name, value)

    def reset(self) -> None:
        """Forget the channel, before another drive."""
        self._state: TrackerState | None = None

    @uncompiled
    @torch.no_grad()
    def forward(self, y: Tensor, guard_bins: int | Tensor, mcs: int | Tensor) -> Reception:
        """Receive the next frame.

        Args:
            y: ``[..., M, N]``.
            guard_bins: Around its pilot, or 0 if it has none. Broadcasts to ``[...]``.
            mcs: Of its data. Broadcasts to ``[...]``.
        """
        y = as_frame("y", y, self.layout.grid)
        shape, y = y.shape[:-2], y.reshape(-1, *y.shape[-2:])
        sent = Control(
            _per_item("guard_bins", guard_bins, shape, y), _per_item("mcs", mcs, shape, y)
        )
        state = self._state or self._start(y, sent)
        if len(state.noise_var) != len(y):
            raise ValueError(
                f"y holds {len(y)} frames, but {len(state.noise_var)} are tracked; call reset()"
            )

        if y.real.dtype != state.noise_var.dtype:
            raise ValueError(f"y is {y.dtype}, unlike the frames that are tracked; call reset()")
        expected = state.expected()
        pilot = self._link.read_pilots(y, sent.guard_bins, expected.taps.on(*state.history.window))
        belief = _hopeful(joined(expected, pilot, sent.has_pilot))
        decoded = realigned(self._link, y, sent, belief, self._link.decode(y, sent, belief))
        self._learn(state, y, sent, decoded, pilot, expected)

        forecast, blind = state.history.forecast, ~(decoded.crc_ok | sent.has_pilot)
        late = self._retry(state, ~blind)
        state.buffer.add(y, sent, belief.taps, ~decoded.crc_ok)
        latest, off = as_loud_as(y, forecast.mean[:, NOW], state.noise_var, blind)
        misled = blind & (off | (decoded.scatter > WRONG_TAPS) | (state.failures > 1))
        guard = self._wanted_guard(state, decoded.crc_ok, blind, misled, latest)
        sinr, boost = self._sinr(state, latest, guard)
        state.rate.forgive(late[1].sum(-1))
        wanted = state.rate.choose(sinr, sent, decoded.crc_ok, boost)
        self._state = state

        def shaped(x: Tensor) -> Tensor:
            return x.reshape((*shape, *x.shape[1:]))

        used = belief.taps.with_values(shaped(belief.taps.values))
        results = state.history.count, guard, wanted, *late
        return Reception(shaped(decoded.bits), shaped(decoded.crc_ok), used, *map(shaped, results))

    def _start(self, y: Tensor, sent: Control) -> TrackerState:
        if not sent.has_pilot.all():
            raise ValueError("the first frame must carry a pilot")
        window = self._sounder.delay, self.layout.doppler
        blank = Taps(y.new_zeros(len(y), *map(len, window)), *window)
        history = History(self._fit, self.memory, blank, self._sounder.usual)
        zeros = torch.zeros_like(sent.mcs)
        buffer = FrameBuffer(history.past, y, history.forecast.mean[:, NOW])
        rate = RateControl(self.table, self._link.iterations > 1)
        return TrackerState(history, buffer, rate, zeros.to(y.real.dtype), zeros, zeros.bool())

    def _learn(
        self,
        state: TrackerState,
        y: Tensor,
        sent: Control,
        decoded: Decoded,
        pilot: Estimate,
        expected: Belief,
    ) -> None:
        """Add the best estimate of this frame: from its data, else from its pilot, else none."""
        ok = decoded.crc_ok
        taps, tap_var, noise_var, far = self._from_data(y, sent, decoded.bits)
        estimate = taps.with_values(torch.where(ok[:, None, None], taps.values, pilot.taps.values))
        tap_var = torch.where(ok, tap_var, pilot.tap_var.where(sent.has_pilot, torch.inf))
        state.history.add(estimate, tap_var, expected, self.feedback_delay, far & ok)
        state.noise_var = torch.where(
            ok, noise_var, pilot.noise_var.where(sent.has_pilot, state.noise_var)
        )
        state.failures = (state.failures + 1) * ~ok

    def _from_data(
        self, y: Tensor, sent: Control, bits: Tensor
    ) -> tuple[Taps, Tensor, Tensor, Tensor]:
        return self._sounder(y, self._link.modulate(bits, sent, y.dtype)[0])

    def _retry(self, state: TrackerState, informed: Tensor) -> tuple[Tensor, Tensor]:
        forecast, buffer = state.history.forecast, state.buffer
        belief = Belief(
            forecast.mean[:, PAST], forecast.variance[:, PAST], state.noise_var[:, None]
        )
        bits, ok = buffer.retry(self._link, _hopeful(belief), informed)
        if ok.any():
            taps, tap_var, *_ = self._from_data(buffer.y[ok], buffer.sent[ok], bits[ok])
            state.history.amend(ok, taps, tap_var)
        return bits, ok

    def _sinr(self, state: TrackerState, latest: Taps, guard: Tensor) -> tuple[Tensor, Tensor]:
        """Of a frame without a pilot, and the factor on it for one with ``guard``."""
        noise, of_pilot = state.noise_var, (PILOT_NOISE - 1) * state.noise_var
        # Taps that are further off than a pilot's bring a pilot, and the frame another try.
        error = state.history.innovation.minimum(of_pilot)
        sinr = with_pilot = self._link.expected_sinr(Belief(latest, error, noise), 0 * guard)
        if guard.any():
            # Echoes past the widest guard carry data into it.
            far = (latest - latest.on(self._sounder.usual, latest.doppler)).energy()
            with_pilot = self._link.expected_sinr(Belief(latest, of_pilot + far, noise), guard)
        return sinr, ((with_pilot + 1) / (sinr + 1)).where(guard > 0, 1)

    def _wanted_guard(
        self, state: TrackerState, ok: Tensor, blind: Tensor, misled: Tensor, latest: Taps
    ) -> Tensor:
        forecast, noise = state.history.forecast, nonzero(state.noise_var)
        by_delay = power(latest.on(self.layout.delay, latest.doppler).values).sum(-1)
        beyond = by_delay.flip(-1).cumsum(-1)
        widths = state.failures.new_tensor(list(self._link.layouts)[1:])
        spare = (beyond <= STRAY_ENERGY * noise[:, None]).sum(-1).clamp_max(len(widths) - 1)
        lost = (state.history.count == 0) | (state.failures > 2 * self.feedback_delay)
        guard = widths.flip(0)[spare * ~lost]

        # While frames decode, the model only ever has to reach one frame ahead.
        ahead = torch.where(ok, 1, self.feedback_delay)
        error = torch.where(ok, forecast.variance[:, NEXT], forecast.variance[:, LATER])
        error = error.maximum(state.history.innovation * ahead**2)
        signal, share = latest.energy(), 1 - guard / self.layout.grid.delay_bins
        boost = (1 - self.layout.pilot_energy / self.layout.grid.size) / share
        rate_with_pilot = share * (signal * boost / (PILOT_NOISE * noise)).log1p()
        pays = rate_with_pilot > (signal / (noise + error)).log1p()
        # While frames are lost, a pilot in every other one serves those between as well.
        state.asked = lost | ((pays | misled) & ~(blind & state.asked))
        return guard * state.asked


def _hopeful(belief: Belief) -> Belief:
    assert isinstance(belief.error, Tensor)
    return replace(belief, error=belief.error.clamp_max(MOST_ERROR * belief.noise_var))


def _per_item(name: str, value: int | Tensor, shape: torch.Size, like: Tensor) -> Tensor:
    tensor = checks.as_tensor(name, value).to(like.device)
    if tensor.is_floating_point() or checks.broadcast(**{name: tensor.shape}, y=shape) != shape:
        raise ValueError(f"{name} must be whole, and broadcast to {list(shape)}, got {value!r:.60}")
    return tensor.long().expand(shape).flatten()
