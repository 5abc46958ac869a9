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
        self.scaling, self.kinds = scaling, tuple(kinds)
        self.matrices = torch.nn.ParameterList(torch.tensor(each, dtype=dtype) for each in first)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        return through(self.matrices, self.kinds, signal)

    def voltages(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """From the scaled input and output, in float64."""
        scaling = self.scaling
        result = times(y.double(), torch.from_numpy(scaling.colour))
        if scaling.linear is not None:
            result = result + x.double() @ torch.from_numpy(scaling.linear)
        return result + torch.from_numpy(scaling.offset)

    def export(self) -> Network:
        matrices = [matrix.detach().double().numpy().copy() for matrix in self.matrices]
        network = self.scaling.fold([(matrix[:-1], matrix[-1]) for matrix in matrices])
        return replace(network, kinds=self.kinds)


def through(matrices: Iterable[Any], kinds: Sequence[str], signal: torch.Tensor) -> torch.Tensor:
    for matrix, kind in zip(matrices, (None, *kinds), strict=True):
        signal = signal if kind is None else ACTIVATIONS[kind].value(signal)
        signal = torch.addmm(matrix[-1], signal, matrix[:-1])
    return signal


def first_matrices(sizes: Sequence[int], seed: int, activation: str) -> list[np.ndarray]:
    rng, matrices = np.random.default_rng(seed), []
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
