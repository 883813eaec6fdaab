"""Lightning's ``Trainer``, set up alike for evaluation and for training."""

import atexit
import gc
import logging
import os
import signal
import tempfile
import threading
import uuid
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchotfs._support import checks
from torchotfs.files.settings import refuse_unknown_arguments

DEFAULTS = {
    "accelerator": "cpu",  # Lightning would take a GPU unasked, even Apple's, which lacks float64.
    "logger": False,
    "inference_mode": False,  # A predictor may use autograd inside.
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}

POSITIVE = (
    "accumulate_grad_batches", "check_val_every_n_epoch", "limit_train_batches",
    "limit_val_batches", "log_every_n_steps", "val_check_interval",
)  # fmt: skip
"""Settings that Lightning divides by, or at zero takes for a wish to skip the work."""


def trainer_options(given: Mapping[str, Any], refused: Collection[str]) -> dict[str, Any]:
    """A recipe's ``trainer``, checked, with the defaults and the processes of ``torchrun``."""
    refuse_unknown_arguments("trainer", given, L.Trainer)
    for key, value in given.items():
        if key in refused and str(value) not in ("False", "None"):
            raise ValueError(
                f"trainer.{key} would change the results or what is written; leave it out"
            )
        if isinstance(value, int | float):
            check = checks.positive if key in POSITIVE else checks.number
            check(f"trainer.{key}", value)
    return {
        **DEFAULTS,
        "devices": int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        "num_nodes": int(os.environ.get("GROUP_WORLD_SIZE", 1)),
        # Under SLURM, Lightning would resume from any hpc_ckpt file in the working folder.
        "default_root_dir": str(Path(tempfile.gettempdir(), f"torchotfs-{uuid.uuid4().hex}")),
        **given,
    }


def refuse_half_precision(precision: object) -> None:
    """Raise for a precision that would hold weights and signals in 16 bits."""
    if precision in ("16-true", "bf16-true"):
        raise ValueError(
            f"trainer.precision: {precision} cannot work, since taps are complex and torch has no "
            "complex solvers in 16 bits; use bf16-mixed, 32-true or 64-true"
        )


def make_trainer(**options: Any) -> L.Trainer:
    """A trainer whose processes can hand back their results, or a ``ValueError``."""
    if (options["devices"], options["num_nodes"]) == (1, 1) and not options.get("plugins"):
        options["plugins"] = [LightningEnvironment()]  # It is no part of a cluster's job.
    options["callbacks"] = [_Interruptible(), *_listed(options.get("callbacks"))]
    try:
        trainer = L.Trainer(**options)
    except Exception as error:  # Lightning refuses settings with many kinds of error.
        raise ValueError(f"trainer: {error}") from error
    if trainer.strategy.root_device.type == "mps":
        raise ValueError("trainer.accelerator: Apple's MPS has no double precision; use cpu")
    if hasattr(trainer.strategy.launcher, "get_extra_results"):
        raise ValueError("trainer.strategy: forked or spawned processes do not work; use ddp")
    if trainer.world_size > 1:
        atexit.unregister(_leave_group)
        atexit.register(_leave_group)
    return trainer


def _leave_group() -> None:
    """End gloo's threads. One that frees a tensor while Python shuts down aborts the process."""
    if torch.distributed.is_initialized():
        gc.collect()  # What is left of DDP holds on to the group.
        torch.distributed.destroy_process_group()


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


class _Interruptible(L.Callback):
    """Takes SIGTERM for Ctrl-C. Lightning's own handler can deadlock several processes."""

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # Lightning puts it back.

    on_validation_start = on_test_start = on_train_start


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and advice, which repeat at every pass of a sweep."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        except MisconfigurationException as error:
            raise ValueError(f"trainer: {error}") from error
        except RuntimeError as error:
            if not str(error).startswith("Early stopping conditioned on"):
                raise
            raise ValueError(f"trainer: {error}") from error
        except SystemExit as stop:
            # Lightning answers Ctrl-C and SIGTERM by exiting, the latter as if all were well.
            interrupted = isinstance(stop.__context__, KeyboardInterrupt)
            if interrupted or isinstance(stop, SIGTERMException):
                raise KeyboardInterrupt from None
            raise
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
