"""Paths between two antenna arrays."""

from dataclasses import replace

from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices, phasor
from torchotfs.channel.models.paths import Paths


def between_arrays(
    paths: Paths,
    arrival: Tensor,
    departure: Tensor,
    receivers: int,
    transmitters: int,
    spacing: float = 0.5,
) -> Paths:
    """The paths ``[..., R, T, P]`` of every antenna pair of two uniform linear arrays.

    All pairs share the delays and Dopplers of ``paths`` ``[..., P]``, and differ in their gains.

    Args:
        paths: Between the first antennas.
        arrival: Each path's angle from the receiving array's broadside, radians ``[..., P]``.
        departure: The same at the transmitter.
        receivers: R.
        transmitters: T.
        spacing: Of the antennas, in wavelengths.
    """
    checks.instance("paths", paths, Paths, "Paths")
    device, dtype = paths.gain.device, paths.gain.dtype
    spacing = checks.positive("spacing", spacing)

    def steering(name: str, angle: Tensor, count: int) -> Tensor:
        angle = checks.as_real(name, angle, device).to(device)
        checks.trailing_shape(name, angle, paths.gain.shape[-1:], "one per path")
        place = indices(range(count), device).unsqueeze(-1)
        return phasor(spacing * place * angle.sin().unsqueeze(-2), dtype)

    arriving = steering("arrival", arrival, checks.whole("receivers", receivers))
    leaving = steering("departure", departure, checks.whole("transmitters", transmitters))
    response = arriving.unsqueeze(-2) * leaving.unsqueeze(-3)
    pairs = paths[..., None, None]
    return replace(pairs, gain=pairs.gain * response)
