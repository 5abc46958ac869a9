"""The network in torch, and the residual as a differentiable loss."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from rpf_opt.grid.case import Case
from rpf_opt.grid.tensors import tensor_equations
from rpf_opt.grid.terms import wiring
from rpf_opt.learning.scaling import Scaling, times
from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.surrogate.network import Network

# For each activation, about its value at 0, and the factor on the weights on either side of it that
# gives it about the gain of tanh there.
_LIKE_TANH = {"tanh": (0.0, 1.0), "softplus": (0.7, 1.5)}


class Model(torch.nn.Module):
    """Dense layers between scaled inputs and outputs. A matrix's last row is its biases."""

    def __init__(
        self,
        scaling: Scaling,
        first: Sequence[np.ndarray],
        kinds: Sequence[str],
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.scaling = scaling
        self.kinds = tuple(kinds)
        self.matrices = torch.nn.ParameterList(torch.tensor(each, dtype=dtype) for each in first)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        return forward_pass(self.matrices, self.kinds, signal)

    def voltages(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """The voltages in float64, from the network's scaled input `x` and output `y`."""
        scaling = self.scaling
        result = times(y.double(), torch.from_numpy(scaling.unwhiten))
        if scaling.linear is not None:
            result = result + x.double() @ torch.from_numpy(scaling.linear)
        return result + torch.from_numpy(scaling.offset)

    def export(self) -> Network:
        matrices = [matrix.detach().double().numpy().copy() for matrix in self.matrices]
        network = self.scaling.fold([(matrix[:-1], matrix[-1]) for matrix in matrices])
        return replace(network, kinds=self.kinds)


def forward_pass(
    matrices: Iterable[Any], kinds: Sequence[str], signal: torch.Tensor
) -> torch.Tensor:
    """Pass `signal` through the layers, with the activations `kinds` between them."""
    for matrix, kind in zip(matrices, (None, *kinds), strict=True):
        if kind is not None:
            signal = ACTIVATIONS[kind].value(signal)
        signal = torch.addmm(matrix[-1], signal, matrix[:-1])
    return signal


def initial_weights(sizes: Sequence[int], seed: int, activation: str) -> list[np.ndarray]:
    """Random initial weights for layers of these sizes, each with its biases as a last row."""
    rng = np.random.default_rng(seed)
    matrices = []
    for inputs, outputs in pairwise(sizes):
        matrix = rng.standard_normal((inputs + 1, outputs)) * 0.5 / np.sqrt(inputs)
        matrix[-1] = rng.uniform(-0.5, 0.5, outputs)
        matrices.append(matrix)
    matrices[-1] *= 0.01  # so that training starts from the linear fit
    # Near 0, softplus is brought to the slope of tanh and centred like it.
    level, stretch = _LIKE_TANH[activation]
    for before, after in pairwise(matrices):
        before *= stretch
        after[:-1] *= stretch
        after[-1] -= level * after[:-1].sum(axis=0)
    return matrices


def torch_residual(case: Case, values: torch.Tensor) -> torch.Tensor:
    """The residual for rows of (voltages, states, controls)."""
    return tensor_equations(case, values)[:, : wiring(case).residuals]
