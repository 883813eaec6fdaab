"""A way to run Sionna's decoder of a single parity check without its copies.

The decoder spends most of its time in ``messages[:, edges]``, which torch does element by
element. For a single check the edges are already in order, so nothing needs to move.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class BatchLast(TorchFunctionMode):
    """Within it, new matrices are column-major and ``matrix[:, index]`` is a view where it can be.

    Only strides change, never values, provided that nothing writes to the result of indexing.
    """

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        name = func.__name__
        if name == "__getitem__" and _takes_every_column(args[0], args[1]):
            matrix, (_, index) = args
            return matrix.unflatten(1, index.shape)
        if name == "__setitem__" and _takes_every_column(args[0], args[1]):
            matrix, (_, index), values = args
            return func(matrix.unflatten(1, index.shape), ..., values)
        if func is torch.zeros and len(args) == 2:
            return torch.zeros(args[1], args[0], **kwargs).T
        return func(*args, **kwargs)


def _takes_every_column(matrix: Tensor, key: Any) -> bool:
    """Whether ``key`` is ``[:, index]`` and names each column once, from first to last."""
    match key:
        case tuple((slice(start=None, stop=None, step=None), Tensor() as index)):
            return (
                matrix.ndim == 2
                and index.ndim > 0
                and index.dtype in (torch.int32, torch.int64)
                and index.flatten().tolist() == list(range(matrix.shape[1]))
            )
    return False
