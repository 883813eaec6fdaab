"""The one rule by which every receiver along a drive chooses its MCS."""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices
from torchotfs.coding import rates
from torchotfs.coding.mcs import mcs_indices
from torchotfs.link.adaptive.link import Control

REMEMBERED, FORGETTING = 12, 0.8
"""How many SINRs are kept, and by what factor each frame of age lowers their weight."""

FIRST_MARGIN_DB, LEAST_MARGIN_DB, MOST_MARGIN_DB = 0.3, 0.0, 3.0
"""The SINR that is held back from an MCS's threshold: at the start, and its limits."""

TURBO_LEAST_DB = -2.0
"""The least margin where turbo iterations decode below the first pass's threshold."""

MARGIN_STEP_DB, TARGET_BLER = 0.2, 0.05
"""A lost frame raises the margin by this step, and good ones lower it so as to meet this BLER."""


class RateControl:
    """Picks the MCS that would have carried most at the recent SINRs, less a margin.

    On a steady channel that is the highest MCS that fits. On one that fades faster than the
    feedback, it stays below the fades. No receiver looks ahead, so that only the knowledge of
    the taps tells them apart.
    """

    def __init__(self, table: int = 1, turbo: bool = False) -> None:
        self.table, self.least_db = table, TURBO_LEAST_DB if turbo else LEAST_MARGIN_DB
        self.margin_db: Tensor | float = FIRST_MARGIN_DB
        self.recent: list[Tensor] = []

    def forgive(self, count: Tensor) -> None:
        """Take back what ``count`` ``[B]`` lost frames added: they have decoded with other taps."""
        refund = count * MARGIN_STEP_DB / (1 - TARGET_BLER)
        self.margin_db = (self.margin_db - refund).clamp_min(self.least_db)

    def choose(
        self, sinr: Tensor, sent: Control, crc_ok: Tensor, boost: Tensor | float = 1.0
    ) -> Tensor:
        """The MCS ``[B]`` to ask for, after a frame that was ``sent`` and a linear ``sinr``.

        The frame that is asked for will have ``boost`` times the SINR, by its format.
        """
        step = torch.where(crc_ok, -TARGET_BLER / (1 - TARGET_BLER), 1.0) * MARGIN_STEP_DB
        # At either end of the table, as in an outage, a changed margin could not have helped.
        stuck = torch.where(crc_ok, sent.mcs == mcs_indices(self.table)[-1], sent.mcs == 0)
        self.margin_db = (self.margin_db + step * ~stuck).clamp(self.least_db, MOST_MARGIN_DB)

        self.recent = [sinr, *self.recent[: REMEMBERED - 1]]
        held_back = torch.stack(self.recent, -1) * (boost / 10 ** (self.margin_db / 10))[:, None]
        weight = FORGETTING ** indices(range(len(self.recent)), sinr.device, sinr.dtype)
        success = (weight / weight.sum()) @ (1 - rates.block_error(held_back, self.table))
        # A lost frame must be sent again, so it counts twice.
        return (success.square() * sinr.new_tensor(rates.bits_per_symbol(self.table))).argmax(-1)
