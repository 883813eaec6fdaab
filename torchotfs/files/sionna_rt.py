"""Paths from the arrays that Sionna RT returns. Sionna RT itself is not imported."""

from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import phasor
from torchotfs.channel.models.paths import Paths


def _tensor(name: str, value: Any, device: torch.device | str = "cpu") -> Tensor:
    """A torch tensor, from one of Dr.Jit, NumPy or torch."""
    if not isinstance(value, Tensor) and hasattr(value, "numpy"):
        value = value.numpy()
    return checks.as_tensor(name, value, device).to(device)


def _coefficients(a: Any) -> Tensor:
    # Paths.a is a tuple, and Paths.cir() gives a list unless another out_type is asked for.
    if isinstance(a, tuple | list) and len(a) == 2 and len(getattr(a[0], "shape", [])) > 0:
        real, imag = (_coefficients(part) for part in a)
        if real.shape != imag.shape:
            shapes = f"{list(real.shape)} and {list(imag.shape)}"
            raise ValueError(f"the two parts of a must have one shape, got {shapes}")
        return real + 1j * imag
    return checks.as_complex("a", a if isinstance(a, Tensor) else _tensor("a", a))


def paths_from_sionna(
    a: Any, tau: Any, doppler: Any, carrier_frequency: float | None = None
) -> Paths:
    """Paths ``[rx, rx antennas, tx, tx antennas, P]`` from a result of Sionna RT's path solver.

    Sionna's ``paths.a`` lacks the carrier phase ``exp(−j2π·f_c·τ)``, which is added here. The
    coefficients of ``paths.cir()`` hold it already. They are known by their last axis, of time
    steps, of which the first is taken.

    Args:
        a: ``paths.a``, or the first result of ``paths.cir()``: complex, or (real, imaginary).
        tau: Seconds: ``paths.tau``, or the second result of ``paths.cir()``. A negative delay
            marks an invalid path, which becomes padding. With synthetic arrays it is
            ``[rx, tx, P]``, and is shared among the antennas.
        doppler: Hz: ``paths.doppler``, in the shape of ``tau``.
        carrier_frequency: Hz, as in ``scene.frequency``. Required with ``paths.a``. Without it
            the paths follow the paper's model.
    """
    gain = _coefficients(a)
    delay = checks.as_real("tau", _tensor("tau", tau, gain.device))
    shift = checks.as_real("doppler", _tensor("doppler", doppler, gain.device))
    given = f"a {list(gain.shape)}, tau {list(delay.shape)} and doppler {list(shift.shape)}"
    if delay.ndim == shift.ndim == 3 and gain.ndim >= 5:
        delay, shift = delay[:, None, :, None], shift[:, None, :, None]
    baseband = gain.ndim == delay.ndim + 1 and gain.shape[-1] > 0
    gain = gain[..., 0] if baseband else gain
    if (
        not 0 < gain.ndim == delay.ndim
        or delay.shape != shift.shape
        or delay.shape[-1] != gain.shape[-1]
        or any(size not in (1, full) for size, full in zip(delay.shape, gain.shape, strict=True))
    ):
        raise ValueError(f"the shapes of {given} are not those of one set of Sionna RT paths")
    if carrier_frequency is not None:
        carrier = _tensor("carrier_frequency", carrier_frequency)
        carrier_frequency = checks.positive("carrier_frequency", carrier)  # type: ignore[arg-type]
    if not baseband:
        if carrier_frequency is None:
            raise ValueError(
                "paths.a lacks the carrier phase: give carrier_frequency, or pass the a and tau "
                "of paths.cir()"
            )
        gain = gain * phasor(-carrier_frequency * delay.double(), gain.dtype)
    invalid = delay < 0
    arrays = [array.masked_fill(invalid, 0) for array in (gain, delay, shift)]
    if not gain.shape[-1]:  # No path was found, which one path of zero gain stands for.
        arrays = [array.new_zeros(*array.shape[:-1], 1) for array in arrays]
    return Paths(arrays[0], arrays[1], arrays[2], carrier_frequency=carrier_frequency)
