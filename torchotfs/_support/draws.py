"""Random draws from a generator, a seed, or one independent stream per trial."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import checks


@dataclass(frozen=True)
class TrialSeeds:
    """One random stream per item of a batch, so that no draw depends on the batching.

    A stream is named by ``(seed, *key, trial)`` and hashed to 128 bits. Torch's CPU generator
    keeps 32 bits of a seed, too few to hold training and test trials apart.

    Args:
        seed: Of the whole run.
        trials: The number of each trial in the batch.
        key: Further names of the stream, such as the split and the epoch.
    """

    seed: int
    trials: tuple[int, ...]
    key: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.trials)


Source: TypeAlias = torch.Generator | TrialSeeds | int
"""Where randomness comes from: a generator, per-trial streams, or a seed."""


def fork(source: Source, label: str) -> Source:
    """A source for one purpose: the same label repeats it, and other labels are independent.

    A generator has a state of its own, and is returned as it is.
    """
    if isinstance(source, torch.Generator):
        return source
    if isinstance(source, TrialSeeds):
        return TrialSeeds(source.seed, source.trials, (*source.key, zlib.crc32(label.encode())))
    return fork_seed(source, label)


def fork_seed(seed: int, label: str) -> int:
    """``fork`` of a plain seed."""
    key = (zlib.crc32(label.encode()),)
    sequence = np.random.SeedSequence(checks.whole("seed", seed, 0), spawn_key=key)
    return int(sequence.generate_state(1, np.uint64)[0])


def choose(generator: Source | None, seed: int | None) -> Source:
    """Whichever of a public call's two arguments was given."""
    if generator is not None and seed is None:
        return generator
    if seed is not None and generator is None:
        return checks.whole("seed", seed, 0)
    raise ValueError("pass either a generator or a seed: nothing reads global random state")


def uniform(source: Source, shape: Sequence[int]) -> Tensor:
    """Uniform on [0, 1), float64, on the CPU or the generator's device."""
    if isinstance(source, torch.Generator):
        return torch.rand(tuple(shape), generator=source, device=source.device, dtype=torch.float64)
    return _from_streams(source, shape, lambda rng, size: rng.random(size))


def integers(source: Source, shape: Sequence[int], stop: int) -> Tensor:
    """Uniform on ``range(stop)``, int64, on the CPU or the generator's device."""
    if isinstance(source, torch.Generator):
        return torch.randint(stop, tuple(shape), generator=source, device=source.device)
    return _from_streams(source, shape, lambda rng, size: rng.integers(stop, size=size))


def normal(source: Source, shape: Sequence[int]) -> Tensor:
    """Circular Gaussian of unit variance, complex64, on the CPU or the generator's device."""
    pairs = (*shape, 2)
    if isinstance(source, torch.Generator):
        parts = torch.randn(pairs, generator=source, device=source.device, dtype=torch.float32)
    else:
        parts = _from_streams(source, pairs, lambda rng, size: rng.standard_normal(size, "float32"))
    return torch.view_as_complex(parts * math.sqrt(0.5))


def _from_streams(
    source: TrialSeeds | int,
    shape: Sequence[int],
    draw: Callable[[np.random.Generator, tuple[int, ...]], np.ndarray],
) -> Tensor:
    if not isinstance(source, TrialSeeds):
        return torch.from_numpy(np.asarray(draw(np.random.default_rng(source), tuple(shape))))
    if not shape or shape[0] != len(source):
        raise ValueError(f"{len(source)} trial seeds cannot fill the shape {list(shape)}")
    sequences = (
        np.random.SeedSequence(source.seed, spawn_key=(*source.key, trial))
        for trial in source.trials
    )
    items = [draw(np.random.default_rng(sequence), tuple(shape[1:])) for sequence in sequences]
    return torch.from_numpy(np.stack(items))
