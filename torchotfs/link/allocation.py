"""Sharing a block of frames among users, with an MCS for each frame."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.numerics import indices, nonzero
from torchotfs.coding.nr import NRCode
from torchotfs.link.rates import adapted_code
from torchotfs.receiver.calibration import calibrate

UNSERVED = 1e-9
"""What a user without a frame counts as having, over its best rate. It keeps the log finite."""

LEAST_GAIN = 1e-9
"""Nats that a change must gain. Less is rounding, which could make the search go in circles."""

MOST_BITS_PER_SYMBOL = 8
"""Of 256-QAM, the largest constellation of either table."""


def round_robin(users: int, frames: int, device: torch.device) -> Tensor:
    """The owner ``[frames]`` of each frame, when users take turns."""
    return indices(range(frames), device) % users


def jain_index(totals: Tensor) -> Tensor:
    """Fairness ``[...]`` of ``totals`` ``[..., U]``: 1 if equal, 1/U if one has all, 0 if none."""
    return totals.sum(-1).square() / nonzero(totals.shape[-1] * totals.square().sum(-1))


class ProportionalFair(nn.Module):
    """Gives each frame of a block to a user, to raise the sum of the logs of the users' totals.

    It starts from round robin, and makes the best move of one frame or swap of two until none
    gains. The result is a local optimum, never below round robin. It carries no gradient.

    Example:
        >>> ProportionalFair()(torch.tensor([[8.0, 9.0], [2.0, 1.0]]))
        tensor([1, 0])
    """

    @torch.no_grad()
    def forward(self, rates: Tensor, served: float | Tensor = 0.0) -> Tensor:
        """The owner of each frame, int64 ``[..., F]``.

        Args:
            rates: What each user would get from each frame, ``[..., U, F]``, in any one unit.
            served: What each user already has from earlier blocks. Broadcasts to ``[..., U]``.
        """
        rates = checks.as_real("rates", rates).double()
        if rates.ndim < 2 or 0 in rates.shape[-2:]:
            raise ValueError(f"rates must have shape [..., users, frames], got {list(rates.shape)}")
        rates = checks.as_variance("rates", rates, rates)
        served = checks.as_variance("served", served, rates)
        *batch, users = checks.broadcast(rates=rates.shape[:-1], served=served.shape)
        frames = rates.shape[-1]
        base = (served + UNSERVED * nonzero(rates.amax(-1))).reshape(-1, users)
        rates = rates.expand(*batch, users, frames).reshape(-1, users, frames)

        owner = round_robin(users, frames, rates.device).repeat(len(rates), 1)
        while True:
            improved = _improved(owner, rates, base)
            if torch.equal(improved, owner):
                return owner.reshape(*batch, frames)
            owner = improved


def _improved(owner: Tensor, rates: Tensor, base: Tensor) -> Tensor:
    """``owner`` ``[B, F]`` after its best change, if any gains."""
    users, frames = rates.shape[1:]
    # With an empty frame for each user, a move is a swap too.
    rates = nn.functional.pad(rates, (0, users))
    owner = torch.cat([owner, indices(range(users), owner.device).expand(len(owner), -1)], 1)
    offers = rates.gather(1, owner.unsqueeze(-1).expand(-1, -1, frames + users))
    own = offers.diagonal(dim1=1, dim2=2)
    held = torch.zeros_like(base).scatter_add(1, owner, own).gather(1, owner)
    floor = base.gather(1, owner)
    # At [i, j]: what the owner of frame i gains by taking frame j in its place.
    gain = (((held - own + floor).unsqueeze(-1) + offers) / (held + floor).unsqueeze(-1)).log()
    gain = (gain + gain.mT).masked_fill(owner.unsqueeze(-1) == owner.unsqueeze(-2), 0)
    best, place = gain.flatten(1).max(1, keepdim=True)
    pair = torch.cat([place // (frames + users), place % (frames + users)], 1)
    swapped = owner.scatter(1, pair, owner.gather(1, pair.flip(1)))
    return swapped.where(best > LEAST_GAIN, owner)[:, :frames]


class AdaptiveCode(nn.Module):
    """An ``NRCode`` for each frame of a batch. Frames of one MCS are coded together.

    Args:
        mcs: Of each frame, int64 ``[...]``.
        num_symbols: QAM symbols per frame.
        table: 1 or 2, of TS 38.214.

    Attributes:
        info_bits: Payload of each frame, int64 ``[...]``.
        most_bits: The length of the bit tensors. A frame carries their first ``info_bits``.
    """

    def __init__(self, mcs: Tensor, num_symbols: int, table: int = 1) -> None:
        super().__init__()
        mcs = checks.as_tensor("mcs", mcs)
        if not mcs.numel():
            raise ValueError(f"mcs must hold at least one frame, got shape {list(mcs.shape)}")
        used, self._place = mcs.unique(return_inverse=True)
        self._codes = [adapted_code(index, num_symbols, table) for index in used.tolist()]
        sizes = [code.info_bits for code in self._codes]
        self.info_bits, self.most_bits = self._place.new_tensor(sizes)[self._place], max(sizes)
        self.num_symbols = num_symbols

    def random_bits(self, source: draws.Source, batch: Sequence[int]) -> Tensor:
        """Bool ``[*batch, most_bits]``. A frame's bits do not depend on the others' MCS."""
        shape = *batch, self.num_symbols * MOST_BITS_PER_SYMBOL
        return draws.integers(source, shape, 2)[..., : self.most_bits].bool().to(self._place.device)

    def encode(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Symbols ``[..., num_symbols]`` of zeros and ones ``[..., most_bits]``."""
        bits = self._per_frame("bits", bits, self.most_bits)
        symbols = bits.new_zeros(*self._place.shape, self.num_symbols, dtype=dtype)
        for code, frames in self._groups():
            symbols[frames] = code.encode(bits[frames][..., : code.info_bits], dtype)
        return symbols

    def delivered(
        self, bits: Tensor, symbols: Tensor, error_var: Tensor, calibrated: bool = False
    ) -> Tensor:
        """Decode, and count the bits ``[...]`` that each frame delivers: all of them, or none.

        Args:
            bits: As given to ``encode``. The decoder does not see them.
            symbols: Equalised, complex ``[..., num_symbols]``.
            error_var: Of each frame, ``[..., 1]``.
            calibrated: Raise the variance where the symbols are more scattered than it says.
        """
        bits = self._per_frame("bits", bits, self.most_bits)
        symbols = self._per_frame("symbols", symbols, self.num_symbols)
        error_var = self._per_frame("error_var", error_var, 1)
        correct = torch.zeros_like(self._place, dtype=torch.bool)
        for code, frames in self._groups():
            received = symbols[frames], error_var[frames]
            if calibrated:
                received = calibrate(*received, code.qam.levels(error_var.dtype, error_var.device))
            decoded, crc_ok = code.decode(*received)
            correct[frames] = crc_ok & (decoded == bits[frames][..., : code.info_bits]).all(-1)
        return self.info_bits * correct

    def _groups(self) -> Iterator[tuple[NRCode, Tensor]]:
        return ((code, self._place == i) for i, code in enumerate(self._codes))

    def _per_frame(self, name: str, value: Tensor, length: int) -> Tensor:
        value = checks.trailing_shape(name, checks.as_tensor(name, value), [length], "per frame")
        batch = self._place.shape
        if checks.broadcast(**{name: value.shape[:-1], "mcs": batch}) != batch:
            raise ValueError(f"{name} must have mcs's shape {list(batch)}, got {list(value.shape)}")
        return value.expand(*batch, length)
