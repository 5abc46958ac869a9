"""Calls of message passing that torch's exporters refuse or get wrong, in terms of others."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class Rewriting(TorchFunctionMode):
    """While it is active, a call of one of these names goes to its replacement."""

    def __init__(self, replacements: Mapping[str, Callable[..., Tensor]]) -> None:
        super().__init__()
        self._replacements = replacements

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._replacements.get(getattr(func, "__name__", ""), func)(*args, **(kwargs or {}))


def _index_add(input: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Tensor:
    shape = [1] * source.dim()
    shape[dim] = -1
    return input.scatter_add(dim, index.long().view(shape).expand_as(source), alpha * source)


def _scatter_reduce(
    input: Tensor, dim: int, index: Tensor, src: Tensor, reduce: str, include_self: bool = True
) -> Tensor:
    if reduce not in ("sum", "mean"):
        return input.scatter_reduce(dim, index, src, reduce, include_self=include_self)
    counts = torch.zeros_like(input).scatter_add(dim, index, torch.ones_like(src))
    takes_part = torch.ones_like(input) if include_self else (counts == 0).to(input.dtype)
    total = (takes_part * input).scatter_add(dim, index, src)
    return total if reduce == "sum" else total / (counts + takes_part)


# ONNX has no sparse matrices, so those of the module's copy are dense.
DENSE_PRODUCTS = dict.fromkeys(("_sparse_mm", "spmm", "dsmm"), torch.matmul)

# The older exporter refuses `index_add` with a repeated index, and the newer one loses a mean.
SCATTER_SUMS: dict[str, Callable[..., Tensor]] = {
    "index_add": _index_add,
    "index_add_": lambda input, *args, **kwargs: input.copy_(_index_add(input, *args, **kwargs)),
    "scatter_reduce": _scatter_reduce,
    "scatter_reduce_": lambda input, *args, **kwargs: input.copy_(
        _scatter_reduce(input, *args, **kwargs)
    ),
}
