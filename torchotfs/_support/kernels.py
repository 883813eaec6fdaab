"""Compiled CPU kernels: how one is declared, chosen, cached and run.

A kernel is a plain function of NumPy arrays that Numba compiles at its first call. It works on the
items ``start`` to ``stop`` of a batch and writes into arrays that it is given. Every kernel has a
twin in torch, which serves gradients and GPUs and is its reference.

A module declares and calls one like this::

    @kernel
    def double(start, stop, values, out):
        for item in range(start, stop):
            out[item] = 2 * values[item]


    if usable(values):
        double(len(values), values.contiguous(), out := values.new_empty(values.shape))
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])

SWITCH = "TORCHOTFS_KERNELS"
"""The environment variable that, set to 0, leaves all work to torch."""

# Items differ in cost, so a thread that is done early takes another slice.
_SLICES_PER_THREAD = 4
# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}

_enabled = ContextVar("kernels", default=True)
_unregistered: list[tuple[Callable[..., Any], bool]] = []
_declaring = threading.Lock()


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Within it, this thread takes the torch path everywhere."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)


def usable(*tensors: Tensor) -> bool:
    """Whether a kernel may stand in for torch: on plain CPU tensors that need no gradient."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not _enabled.get():
        return False
    if (setting := os.environ.get(SWITCH) or "1") not in ("0", "1"):
        raise ValueError(f"{SWITCH} must be 0 or 1, got {setting!r}")
    return setting == "1" and all(map(_is_plain, tensors))


def _is_plain(tensor: Tensor) -> bool:
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.device.type == "cpu"
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and not torch._C._are_functorch_transforms_active()
        and forward_ad.unpack_dual(tensor).tangent is None
    )


def _options(reorder: bool) -> dict[str, Any]:
    # Python's model tests every divisor for zero, which keeps a loop from vectorising.
    return {"error_model": "numpy", "fastmath": _REORDER if reorder else False}


class Kernel:
    """``function(start, stop, *arguments)``, compiled for each set of argument types it meets."""

    def __init__(self, function: Callable[..., None], reorder: bool = False) -> None:
        self.function, self._reorder = function, reorder
        self._compiled: Any = None

    def __call__(self, count: int, *arguments: Any, grain: int = 1) -> None:
        """Run items 0 to ``count`` on torch's number of threads.

        Args:
            count: Items in the batch.
            arguments: Numbers, arrays and tensors. A tensor arrives as an array on the same memory.
                Only contiguous ones vectorise, and each other layout is compiled anew.
            grain: The fewest items that are worth a thread, which takes about 0.1 ms to start.
        """
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        run(count, arguments, max(grain, 1))

    def _run(self, count: int, arguments: tuple[Any, ...], grain: int) -> None:
        if not count:
            return
        compiled = self._compiled or self._declare()
        arrays = [x.numpy(force=True) if isinstance(x, Tensor) else x for x in arguments]
        threads = min(torch.get_num_threads(), count // grain)
        if threads <= 1:
            compiled(0, count, *arrays)
            return
        slices = min(threads * _SLICES_PER_THREAD, count // grain)
        edges = [count * i // slices for i in range(slices + 1)]
        # No thread outlives the call, so a forked process misses none.
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda start, stop: compiled(start, stop, *arrays), edges, edges[1:]))

    def _declare(self) -> Any:
        import numba
        from numba.extending import register_jitable

        from torchotfs._support.kernel_cache import cache_on_disk

        with _declaring:
            while _unregistered:
                function, reorder = _unregistered.pop()
                register_jitable(forceinline=True, **_options(reorder))(function)
            if self._compiled is None:
                compiled = numba.njit(self.function, nogil=True, **_options(self._reorder))
                self._compiled = cache_on_disk(compiled)
        return self._compiled


def kernel(function: Callable[..., None]) -> Kernel:
    """Declare a kernel whose arithmetic is done as written."""
    return Kernel(function)


def reordering_kernel(function: Callable[..., None]) -> Kernel:
    """Declare a kernel whose float sums may be reordered and fused, as dot products need."""
    return Kernel(function, reorder=True)


def step(function: F, reorder: bool = False) -> F:
    """Declare a function that kernels call.

    Steps and constants belong in the file of their kernel: only a change there renews its cache.
    """
    _unregistered.append((function, reorder))
    return function


reordering_step = functools.partial(step, reorder=True)
