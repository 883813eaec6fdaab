"""Files of estimated or predicted taps."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.files.arrays import FORMAT, Arrays, is_vector
from torchotfs.files.atomic import replacing
from torchotfs.files.kinds import TAPS, read_kind
from torchotfs.files.limits import FileName, reading

REQUIRED = ("taps", "frames", "delay_taps", "doppler_taps")
AXES = "frames, delay_taps, doppler_taps"

MAX_INDEX = 2**31
"""Of a tap: far outside any grid, and well inside what integers and doubles hold exactly."""


class TapsFile(NamedTuple):
    """The content of a taps file.

    Attributes:
        taps: ``[..., F, K, L]``.
        frames: Rows ``(n, m)``, int64 ``[F, 2]``.
        noise_var: Variance of the error on each tap, which broadcasts to ``[..., F]``.
        carrier_frequency: Hz.
    """

    taps: Taps
    frames: Tensor
    noise_var: Tensor | None
    carrier_frequency: float | None


def _window(arrays: Arrays, name: str) -> range:
    bins = checks.as_real(name, arrays.vector(name)).double()
    first = float(bins[0])
    if not first.is_integer() or abs(first) > MAX_INDEX or (bins.diff() != 1).any():
        raise ValueError(
            f"{name} must be bin indices that rise in steps of 1, got {bins[:8].tolist()}"
        )
    return range(int(first), int(first) + len(bins))


def _with_dropped_ones(values: np.ndarray, trailing: tuple[int, ...]) -> np.ndarray:
    """``values`` with the last dimensions of size 1 that MATLAB leaves out."""
    for count in range(len(trailing) + 1):
        shape = values.shape + (1,) * count
        if shape[-len(trailing) :] == trailing:
            return values.reshape(shape)
    return values


def _noise_var(arrays: Arrays, taps: Taps) -> Tensor:
    array, shape = arrays.values["noise_var"], tuple(taps.batch_shape)
    if array.size == 1:
        array = array.reshape(())
    elif arrays.matlab and is_vector(array) and array.size == shape[-1]:
        if len(shape) > 1 and array.shape[0] == shape[0]:
            raise ValueError(
                f"noise_var of shape {list(array.shape)} may be per frame or per batch item; "
                f"save it with shape {list(shape)}"
            )
        array = array.reshape(-1)
    elif arrays.matlab:
        array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
    if checks.broadcast(noise_var=array.shape, frames=shape) != shape:
        raise ValueError(f"noise_var must broadcast to {list(shape)}, got {list(array.shape)}")
    return checks.as_variance("noise_var", torch.from_numpy(array), taps.values)


def load_taps(path: FileName) -> TapsFile:
    """Taps from an ``.npz`` or ``.mat`` file.

    Args:
        path: Holds ``taps`` ``[..., F, K, L]``, ``frames`` ``[F, 2]``, ``delay_taps`` ``[K]``
            and ``doppler_taps`` ``[L]``, and perhaps ``noise_var`` and ``carrier_frequency``.
    """
    with reading(path) as file:
        _, arrays = read_kind(file, TAPS)
        arrays.expect(TAPS, REQUIRED, ("noise_var", "carrier_frequency"))
        rows, values = torch.from_numpy(arrays.values["frames"]), arrays.values["taps"]
        frames = checks.as_frames("frames", rows.reshape(1, 2) if rows.numel() == 2 else rows)
        delay, doppler = _window(arrays, "delay_taps"), _window(arrays, "doppler_taps")
        trailing = len(frames), len(delay), len(doppler)
        if arrays.matlab:
            values = _with_dropped_ones(values, trailing)
        tensor = checks.trailing_shape("taps", torch.from_numpy(values), trailing, AXES)
        # A frame with a NaN was missed, which predictors tell by its zeros.
        missed = tensor.isnan().any(-1, keepdim=True).any(-2, keepdim=True)
        taps = Taps(
            tensor if missed.all(-3).any() else tensor.masked_fill(missed, 0), delay, doppler
        )
        noise_var = _noise_var(arrays, taps) if "noise_var" in arrays.values else None
        carrier = None
        if "carrier_frequency" in arrays.values:
            carrier = checks.positive("carrier_frequency", arrays.scalar("carrier_frequency"))
        return TapsFile(taps, frames, noise_var, carrier)


def save_taps(path: FileName, taps: Taps, frames: checks.Frames, **extra_arrays: Any) -> None:
    """Write an ``.npz`` file that ``load_taps`` reads, whole or not at all.

    Args:
        path: Used as it is; no suffix is added.
        taps: ``[..., F, K, L]``.
        frames: Integer ``[F, 2]``.
        extra_arrays: Tensors, arrays, numbers or strings, such as ``noise_var``. ``None`` is
            left out.
    """
    if Path(path).suffix.lower() == ".mat":
        raise ValueError(f"path: save_taps writes .npz files, not MATLAB's, got {path}")
    taps, frames = as_taps("taps", taps), checks.as_frames("frames", frames)
    trailing = len(frames), len(taps.delay), len(taps.doppler)
    checks.trailing_shape("taps", taps.values, trailing, AXES)
    content = dict(zip(REQUIRED, (taps.values, frames, taps.delay, taps.doppler), strict=True))
    arrays: dict[str, Any] = {"format": FORMAT, **content}
    if taken := [name for name in extra_arrays if name in (*arrays, "file", "allow_pickle")]:
        raise ValueError(f"an extra array cannot be named {taken[0]}")
    arrays |= {name: value for name, value in extra_arrays.items() if value is not None}
    for name, value in arrays.items():
        arrays[name] = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        if arrays[name].dtype.hasobject:
            raise ValueError(f"{name} must be numbers or text, got {type(value).__name__}")
    with replacing(Path(path)) as stream:
        np.savez(stream, **arrays)
