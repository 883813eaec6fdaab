"""Channel state: the gain at each snapshot and subcarrier, as a sounder or a receiver gives it."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.following import FollowsReal
from torchotfs._support.numerics import nonzero, phasor, power
from torchotfs.channel.measured.faults import told_faults, without_nan
from torchotfs.channel.measured.resampling import ON_TIME, as_timestamps, on_even_steps, usual_step
from torchotfs.channel.models.continuation import with_common_nulls
from torchotfs.channel.models.drive import as_start
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.replay import Replay
from torchotfs.waveform.grid import Grid, refuse_learning

UNITS = ("step", "subcarrier_spacing", "carrier_frequency")


@dataclass(frozen=True, eq=False)
class Response(FollowsReal):
    """A channel sampled in time and frequency. Indexing picks from the dimensions before those.

    A path is ``exp(j2π(ν·s·step − τ·(c − C//2)·subcarrier_spacing))`` at snapshot s and
    subcarrier c. A subcarrier that is zero throughout is null, as guards and DC are. An antenna's
    snapshot that is zero, or holds a NaN, was missed, and is kept as zeros. Prediction needs no
    units. With them a response can be replayed wherever a ``Drive`` can: each antenna is
    then a link of its own, and frame (0, 0) is centred on subcarrier C//2 and snapshot ``start``.

    Args:
        values: Complex ``[..., A, S, C]``: antennas, snapshots, and subcarriers in rising
            frequency. Two dimensions mean one antenna.
        step: Seconds between snapshots.
        subcarrier_spacing: Hz.
        carrier_frequency: Hz.
        start: The snapshot at which frame 0 sits: an integer, or int64 for each link.
        timestamps: Of the snapshots, in seconds, ``[S]``, if they are not ``step`` apart. Without
            a ``step`` they give it.

    Example:
        >>> Response(torch.ones(2, 16, 48), step=5e-4, subcarrier_spacing=180e3).batch_shape
        torch.Size([2])
    """

    values: Tensor
    step: float | None = None
    subcarrier_spacing: float | None = None
    carrier_frequency: float | None = None
    start: int | Tensor = 0
    timestamps: Tensor | None = None
    _replays: dict[Grid, Replay] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        values = checks.not_empty("values", checks.as_complex("values", without_nan(self.values)))
        if values.ndim < 2:
            raise ValueError(
                "values must have shape [..., A, S, C] (antennas, snapshots, subcarriers), "
                f"got {list(values.shape)}"
            )
        start, batch = as_start(self.start, values.shape[-2], values.shape[:-2], values.device)
        values = values if batch == values.shape[:-2] else values.expand(*batch, -1, -1)
        if self.timestamps is not None:
            times = as_timestamps(self.timestamps, values)
            step = usual_step(times) if self.step is None and len(times) > 1 else self.step
            checks.set_fields(self, timestamps=times, step=step)
        units = {name: checks.positive(name, x) for name, x in self.units().items()}
        given = self.values
        checks.set_fields(self, values=values, start=start, **units)
        self._follow("values", given)

    @property
    def gain(self) -> Tensor:
        """``values``, under the name by which every channel shows its precision and device."""
        return self.values

    @property
    def num_steps(self) -> int:
        """S, the number of snapshots."""
        return self.values.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        """The dimensions before the snapshots, antennas included."""
        return self.values.shape[:-2]

    @property
    def moving(self) -> bool:
        """Always false: the paths that ``at`` gives differ between frames in their gains alone."""
        return False

    def units(self) -> dict[str, float]:
        """Those of ``step``, ``subcarrier_spacing`` and ``carrier_frequency`` that are known."""
        return {name: getattr(self, name) for name in UNITS if getattr(self, name) is not None}

    def normalized(self) -> "Response":
        """Each antenna scaled to unit mean power, not counting what is null or missed."""
        strength = power(self.values.to(torch.complex128))
        rows, columns = ((strength > 0).any(axis).sum(-1) for axis in (-1, -2))
        mean = (strength.sum((-2, -1)) / nonzero(rows * columns))[..., None, None]
        return replace(self, values=(self.values / nonzero(mean).sqrt()).to(self.values.dtype))

    def to(self, target: torch.device | torch.dtype | str) -> "Response":
        """On another device, or with values of another complex dtype."""
        kind = target.to_complex() if isinstance(target, torch.dtype) else target
        return replace(self, values=self.values.to(kind))

    def starting_at(self, start: int | Tensor) -> "Response":
        """The same response with frame 0 centred on snapshot ``start``."""
        moved = replace(self, start=start)
        if moved.batch_shape == self.batch_shape:
            checks.set_fields(moved, _replays=self._replays)
        return moved

    def __getitem__(self, index: Any) -> "Response":
        leading = index if isinstance(index, tuple) else (index,)
        # Indexing the batch alone first keeps an index too many from reaching the snapshots.
        start = self._starts()[leading]
        values = self.values[(*leading, slice(None), slice(None))]
        start = start if isinstance(self.start, Tensor) else self.start  # type: ignore[assignment]
        some, batch = replace(self, values=values, start=start), self.batch_shape
        links = torch.arange(batch.numel(), device=values.device).view(batch)[leading].flatten()
        some._replays.update({grid: replay[links] for grid, replay in self._replays.items()})
        return some

    def at(self, frames: checks.Frames, grid: Grid) -> Paths:
        """Still paths ``[..., F, P]`` that give the recorded channel within each of ``frames``.

        They lie on a lattice that covers the recording's delays and Dopplers. They are not its
        physical paths, and hold in their own frame only.
        """
        if places_of(self) is not None:
            return mended(self).at(frames, grid)
        frames = checks.as_frames("frames", frames, self.values.device)
        paths = replay_of(self, grid).paths(frames, self._starts().flatten())
        return paths.map(lambda x: x.reshape(*self.batch_shape, *x.shape[1:]))

    def _starts(self) -> Tensor:
        return torch.as_tensor(self.start, device=self.values.device).expand(self.batch_shape)


def replay_of(response: Response, grid: Grid) -> Replay:
    """The links of ``response`` in one batch dimension, made ready for frames of ``grid``."""
    if response.step is None or response.subcarrier_spacing is None:
        missing = " and ".join(name for name in UNITS[:2] if name not in response.units())
        raise ValueError(f"frames can be sent over a response only with its {missing}")
    refuse_learning(grid, "the replay of a Response")
    if grid in response._replays:
        return response._replays[grid]
    values = mended(response).values
    links = with_common_nulls(values.reshape(-1, *values.shape[-2:]))
    replay = Replay(links, response.step, response.subcarrier_spacing, grid)
    # A graph serves one backward pass, and an optimiser changes the values between passes.
    if not response.values.requires_grad and not torch.is_inference_mode_enabled():
        response._replays[grid] = replay
    return replay


def as_items(response: Response) -> Tensor:
    """Its values as ``[B, A, S, C]``."""
    return response.values.reshape(-1, *response.values[None].shape[-3:])


def places_of(response: Response) -> Tensor | None:
    """The snapshots' times in steps from the last, float64 ``[S]``, unless they are even."""
    if response.timestamps is None or response.step is None:
        return None
    places = (response.timestamps - response.timestamps[-1]) / response.step
    even = torch.arange(1 - len(places), 1).to(places)
    return None if (places - even).abs().max() <= ON_TIME else places


def mended(response: Response, fill: bool = True) -> Response:
    """The same on even steps, without its faults. Each antenna is mended on its own.

    Args:
        response: As recorded.
        fill: Draw what is lost from the snapshots around it. Otherwise it is zero.
    """
    items, places = as_items(response).flatten(0, 1).unsqueeze(1), places_of(response)
    faults = told_faults(items, places)
    if places is None and not (faults.constant | faults.lost).any():
        return response
    each = zip(items * ~faults.constant, faults.lost, strict=True)
    items = torch.stack([on_even_steps(*item, places, fill) for item in each])
    start = response.start
    if places is not None:
        late = places[start].round().long()
        start = (late + items.shape[-2] - 1).clamp_min(0)
    values = items.reshape(*response.batch_shape, *items.shape[-2:])
    return replace(response, values=values, start=start, timestamps=None)


def sampled(
    paths: Paths, snapshots: int, subcarriers: int, step: float, spacing: float
) -> Response:
    """The response ``[..., S, C]`` of ``paths`` ``[..., P]``, from the time of frame 0 on."""
    time = torch.arange(snapshots, dtype=torch.float64, device=paths.gain.device) * step
    frequency = (torch.arange(subcarriers).to(time) - subcarriers // 2) * spacing
    local = paths[..., None].advance(time.unsqueeze(-1), time.new_zeros(()))
    delay = local.delay if paths.carrier_frequency else local.delay[..., :1, :]
    waves = phasor(-delay.unsqueeze(-1) * frequency, paths.gain.dtype)
    values = (local.gain.unsqueeze(-2) @ waves).squeeze(-2)
    return Response(values, step, spacing, paths.carrier_frequency)
