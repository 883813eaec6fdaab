"""A memory layout under which Sionna's decoder moves its messages by whole rows.

The decoder spends four fifths of its time in ``messages[:, edges]``, which torch does element by
element. With the batch as the fastest dimension the same operation is a few block copies.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_EVERYTHING = slice(None)


class BatchLast(TorchFunctionMode):
    """Within it, new matrices are column-major and ``matrix[:, index]`` copies whole columns.

    Only strides change, never values. Indices must not be negative.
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
        if name == "__getitem__" and _picks_columns(args[0], args[1]):
            matrix, (_, index) = args
            columns = matrix.T.index_select(0, index.flatten())
            return columns.T.unflatten(1, index.shape)
        if name == "__setitem__" and _picks_columns(args[0], args[1]):
            matrix, (_, index), values = args
            if isinstance(values, Tensor) and values.shape == (len(matrix), *index.shape):
                matrix.T.index_copy_(0, index.flatten().long(), values.flatten(1).T)
                return None
        if func is torch.zeros and len(args) == 2:
            return torch.zeros(args[1], args[0], **kwargs).T
        return func(*args, **kwargs)


def _picks_columns(matrix: Tensor, key: Any) -> bool:
    return (
        isinstance(key, tuple)
        and len(key) == matrix.ndim == 2
        and isinstance(key[0], slice)
        and key[0] == _EVERYTHING
        and isinstance(key[1], Tensor)
        and key[1].ndim > 0
        and key[1].dtype in (torch.int32, torch.int64)
    )
