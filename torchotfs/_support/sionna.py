"""The late import of Sionna, which takes seconds and reseeds torch's global generators."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from types import ModuleType

import torch


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Make objects that can be cached, whatever the first caller's modes and default device."""
    with torch.inference_mode(False), torch.device("cpu"):
        yield


@functools.cache
def phy() -> ModuleType:
    """The module ``sionna.phy``, imported with torch's global random state left as it was."""
    with building(), torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        return importlib.import_module("sionna.phy")
