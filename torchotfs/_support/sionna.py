"""The late import of Sionna, which takes seconds and reseeds torch's global generators."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from types import ModuleType
from unittest import mock

import torch


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Make objects that can be cached, whatever the first caller's modes and default device."""
    with torch.inference_mode(False), torch.device("cpu"):
        yield


@functools.cache
def phy() -> ModuleType:
    """The module ``sionna.phy``, imported with torch's global random state left as it was."""
    gpus = range(torch.cuda.device_count())
    with contextlib.ExitStack() as stack:
        # Sionna starts every GPU that it sees, and a forked process can start none.
        if torch.cuda._is_in_bad_fork():
            stack.enter_context(mock.patch.object(torch.cuda, "is_available", lambda: False))
            gpus = range(0)
        stack.enter_context(building())
        stack.enter_context(torch.random.fork_rng(devices=gpus))
        return importlib.import_module("sionna.phy")
