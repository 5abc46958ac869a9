"""The network in torch, and the residual as a differentiable loss."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from rpf_opt.grid.case import Case
from rpf_opt.grid.terms import wiring
from rpf_opt.learning.scaling import Scaling, times
from rpf_opt.surrogate.network import Network


class Model(torch.nn.Module):
    """Dense tanh layers between scaled inputs and outputs. A matrix's last row is its biases."""

    def __init__(
        self, scaling: Scaling, hidden: Sequence[int], seed: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.scaling = scaling
        matrices = first_matrices([len(scaling.mean), *hidden, len(scaling.offset)], seed)
        self.matrices = torch.nn.ParameterList(torch.tensor(each, dtype=dtype) for each in matrices)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        for k, matrix in enumerate(self.matrices):
            signal = torch.addmm(matrix[-1], torch.tanh(signal) if k else signal, matrix[:-1])
        return signal

    def voltages(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """From the scaled input and output, in float64."""
        scaling = self.scaling
        result = times(y.double(), torch.from_numpy(scaling.colour))
        if scaling.linear is not None:
            result = result + x.double() @ torch.from_numpy(scaling.linear)
        return result + torch.from_numpy(scaling.offset)

    def export(self) -> Network:
        matrices = [matrix.detach().double().numpy().copy() for matrix in self.matrices]
        return self.scaling.fold([(matrix[:-1], matrix[-1]) for matrix in matrices])


def first_matrices(sizes: Sequence[int], seed: int) -> list[np.ndarray]:
    rng, matrices = np.random.default_rng(seed), []
    for inputs, outputs in pairwise(sizes):
        matrix = rng.standard_normal((inputs + 1, outputs)) * 0.5 / np.sqrt(inputs)
        matrix[-1] = rng.uniform(-0.5, 0.5, outputs)
        matrices.append(matrix)
    matrices[-1] *= 0.01  # so that training starts from the linear fit
    return matrices


def torch_residual(case: Case, values: torch.Tensor) -> torch.Tensor:
    """The residual for rows of (voltages, states, controls)."""
    wires = wiring(case)
    sums = values.new_zeros(len(values), wires.residuals + wires.states)
    for term in wires.terms:
        inputs = [values[:, torch.tensor(column)] for column in term.inputs.T]
        outputs = term.law(*inputs, *torch.tensor(term.parameters.T))
        for rows, output in zip(term.rows.T, outputs, strict=True):
            sums = sums.index_add(1, torch.tensor(rows), output + torch.zeros_like(inputs[0]))
    return sums[:, : wires.residuals]
