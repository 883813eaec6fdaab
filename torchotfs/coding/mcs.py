"""Modulation and coding schemes: tables 5.1.3.1-1, -2 and -4 of TS 38.214."""

import functools

from torchotfs._support import checks, sionna

# The indices above these are reserved for retransmissions.
_SCHEMES_IN_TABLE = {1: 29, 2: 28, 4: 27}


def mcs_indices(table: int = 1) -> range:
    """The schemes of table 1 (up to 64-QAM), 2 (up to 256-QAM) or 4 (up to 1024-QAM)."""
    if checks.whole("table", table) not in _SCHEMES_IN_TABLE:
        raise ValueError(f"table must be 1, 2 or 4, got {table}")
    return range(_SCHEMES_IN_TABLE[int(table)])


def order_and_rate(mcs: int, table: int = 1) -> tuple[int, float]:
    """Bits per symbol and target code rate of a scheme."""
    highest = mcs_indices(table)[-1]
    return _look_up(checks.whole(f"mcs of table {table}", mcs, 0, highest), int(table))


@functools.cache
def _look_up(mcs: int, table: int) -> tuple[int, float]:
    with sionna.building():
        order, rate = sionna.phy().nr.utils.decode_mcs_index(
            mcs, table, is_pusch=False, device="cpu"
        )
    return int(order), float(rate)
