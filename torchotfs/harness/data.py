"""The one DataModule. Every trial is drawn on the fly from its own seed."""

import math
from collections.abc import Iterable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import EarlyStopping, Timer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, get_worker_info

from torchotfs._support import checks
from torchotfs._support.blame import kept_whole
from torchotfs._support.draws import TrialSeeds
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.harness.training.batches import Batch
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.mixture import Mixture

SPLITS = ("train", "validation", "tuning", "test")
"""Each has its own random streams. Choices such as the MCS are made on ``tuning``."""

MAX_BATCH, MAX_WORKERS = 4096, 256

MAX_COUNT = 10**9
"""Of trials, steps or epochs that are all run. More would take months."""


class TrialData(L.LightningDataModule):
    """Random channels for training and validation, and a scenario's full chain for testing.

    A trial depends only on ``seed``, its split, the epoch and its number, so results do not
    depend on the batch size, the workers or the processes. With ``channels`` each training step
    takes one entry, so there they depend on the trials of a step, over all processes.

    Args:
        scenario: What is tested: a ``Scenario``, or its keys. Training shares its grid and frames.
        curriculum: What is trained on: a ``Curriculum``, or its keys.
        trials: Test trials.
        training_trials: Per epoch, over all processes. Every epoch draws new ones.
        validation_trials: The same in every epoch.
        batch_size: Trials per batch and process.
        workers: DataLoader workers per process.
        seed: Of all draws.
        split: Which trials ``Trainer.test`` runs: ``test`` or ``tuning``.
        channels: If given, a weighted mix of names and files is trained on: see ``Mixture``.
            Each entry has its own ``validation_trials``.
    """

    def __init__(
        self,
        scenario: Any = None,
        curriculum: Any = None,
        trials: int = 100,
        training_trials: int = 16384,
        validation_trials: int = 512,
        batch_size: int = 16,
        workers: int = 0,
        seed: int = 0,
        split: str = "test",
        channels: Any = None,
    ) -> None:
        super().__init__()
        self.scenario = Scenario.parse(scenario or {}, "scenario")
        self.curriculum = Curriculum.parse(curriculum or {}, "curriculum")
        self.mixture: Mixture | None = None
        if channels is not None:
            self.mixture = Mixture(channels, self.scenario, self.curriculum)
        self.trials = checks.whole("trials", trials)
        self.training_trials = checks.whole("training_trials", training_trials)
        self.validation_trials = checks.whole("validation_trials", validation_trials, 1, MAX_COUNT)
        self.batch_size = checks.whole("batch_size", batch_size, most=MAX_BATCH)
        self.workers = checks.whole("workers", workers, 0, MAX_WORKERS)
        self.seed = checks.whole("seed", seed, 0)
        if split not in SPLITS[2:]:
            raise ValueError(f"split must be test or tuning, got {split!r}")
        self.split, self._first_epoch = split, 0

    def state_dict(self) -> dict[str, Any]:
        return {"next_epoch": self.trainer.current_epoch + 1 if self.trainer else 0}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # On resuming, workers start to draw before Lightning tells the sampler the epoch.
        self._first_epoch = state_dict["next_epoch"]

    def train_dataloader(self) -> DataLoader:
        if (trainer := self.trainer) and not _stops_early(trainer):
            key = "max_epochs" if (trainer.max_epochs or 0) > 0 else "max_steps"
            checks.whole(f"trainer.{key}", getattr(trainer, key), -1, MAX_COUNT)
            if isinstance(trainer.limit_train_batches, float):
                checks.whole("training_trials", self.training_trials, most=MAX_COUNT)
        return self._loader("train", self.training_trials)

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation", self.validation_trials)

    def test_dataloader(self) -> DataLoader:
        return self._loader(self.split, self.trials)

    def _loader(self, split: str, trials: int) -> DataLoader:
        rank, world = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        batches = _Batches(self, split, trials, rank, world)
        precision = self.trainer.precision if self.trainer else "32-true"
        seal = {"64-true": _SealedDouble, "16-true": _Sealed, "bf16-true": _Sealed}
        return DataLoader(
            batches,
            batch_size=None,
            sampler=_Share(batches, self._first_epoch),
            num_workers=self.workers,
            collate_fn=seal.get(precision, _unchanged),
            generator=torch.Generator(),  # Or the loader would draw from the global one.
        )


def _stops_early(trainer: L.Trainer) -> bool:
    """Whether something other than its trials and epochs ends a training."""
    callbacks = getattr(trainer, "callbacks", ())
    stopped = any(isinstance(x, Timer | EarlyStopping) for x in callbacks)
    return stopped or 0 <= trainer.max_steps <= MAX_COUNT


class _Batches(Dataset):
    """This process's batches. The trials are dealt out in turn, and none is repeated.

    In the validation of a mix the entries take turns, and whole batches are dealt out.
    """

    def __init__(self, data: TrialData, split: str, trials: int, rank: int, world: int) -> None:
        self.scenario, self.curriculum, self.seed = data.scenario, data.curriculum, data.seed
        self.mixture = data.mixture
        self.split, self.size, self.ahead = split, data.batch_size, data.workers > 0
        if self.mixture and split == "validation":
            self.entries, self.trials = len(self.mixture), range(trials)
            count = math.ceil(math.ceil(trials / self.size) * self.entries / world)
            self.numbers = range(rank, count * world, world)
        else:
            # Training takes equal shares, since its processes meet after every step.
            stop = max(trials - trials % world, world) if split == "train" else trials
            self.entries, self.trials = 1, range(rank, stop, world)
            self.numbers = range(math.ceil(math.ceil(stop / world) / self.size))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, key: tuple[int, int]) -> Trials | Batch | tuple[()]:
        epoch, training = key[0], self.split == "train"
        step, entry = divmod(self.numbers[key[1]], self.entries)
        if not (trials := self.trials[step * self.size : (step + 1) * self.size]):
            return ()
        seeds = seeds_of(self.split, self.seed, trials, epoch if training else 0)
        with kept_whole(in_worker=get_worker_info() is not None):
            if self.split in SPLITS[2:]:
                batch = self.scenario.draw(seeds)
                if self.ahead:
                    _ = batch.estimate
                return batch
            if not self.mixture:
                return self.curriculum.draw(self.scenario, seeds)
            entry = self.mixture.turn(seeds, step) if training else entry
            return self.mixture.draw(entry, seeds, step)


class _Share(torch.utils.data.DistributedSampler):
    """Names the batches of an epoch. Being a ``DistributedSampler`` keeps Lightning from adding
    its own, which would pad uneven shares with repeats."""

    def __init__(self, batches: _Batches, epoch: int) -> None:
        super().__init__(batches, num_replicas=1, rank=0, shuffle=False)
        self.set_epoch(epoch)

    def __iter__(self) -> Any:
        return ((self.epoch, index) for index in range(len(self)))


def _unchanged(batch: Any) -> Any:
    return batch


class _Sealed:
    """Hides a batch until it moves to its device. Lightning's own cast to a precision fails on
    frozen dataclasses and ranges, and passes complex numbers by."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch

    def to(self, device: torch.device, **_: Any) -> Any:
        return self.batch.to(device) if len(self.batch) else self.batch


class _SealedDouble(_Sealed):
    def __init__(self, batch: Any) -> None:
        super().__init__(_doubled(batch))


def _doubled(value: Any) -> Any:
    """``value`` with every tensor inside it in double precision."""
    if isinstance(value, Tensor):
        inexact = value.is_floating_point() or value.is_complex()
        return value.to(torch.promote_types(value.dtype, torch.float64)) if inexact else value
    if not is_dataclass(value) or isinstance(value, type):
        return value
    parts = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    changes = {name: new for name, x in parts.items() if (new := _doubled(x)) is not x}
    return replace(value, **changes) if changes else value


def seeds_of(split: str, seed: int, trials: Iterable[int], epoch: int = 0) -> TrialSeeds:
    """The random streams of some trials of a split."""
    return TrialSeeds(seed, tuple(trials), (SPLITS.index(split), epoch))


def first_trials(scenario: Scenario, seed: int, count: int, split: str = "test") -> Trials:
    """The first trials of a split as one batch, for a picture, a design or a benchmark."""
    return scenario.draw(seeds_of(split, seed, range(count)))
