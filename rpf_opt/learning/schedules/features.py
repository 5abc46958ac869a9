"""Learning the hidden layers. Least squares makes the last layer from them afterwards."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.learning.fitting import Recipe, descend
from rpf_opt.learning.loss import mean_error
from rpf_opt.learning.model import first_matrices, through
from rpf_opt.surrogate.network import Layer

_RATE = 1e-2  # for layers of up to 64 units


class _Error:
    """The last matrix is a bypass that learns too, so that no unit is spent on being linear."""

    def __init__(
        self, matrices: Sequence[torch.Tensor], x: np.ndarray, y: np.ndarray, recipe: Recipe
    ) -> None:
        self.matrices, self.squared = matrices, recipe.squared
        self.kinds = [recipe.activation] * len(recipe.hidden)
        self.x, self.y = (torch.tensor(each, dtype=recipe.dtype) for each in (x, y))

    def __call__(self, rows: Any = slice(None)) -> torch.Tensor:
        *layers, bypass = self.matrices
        x = self.x[rows]
        error = torch.addmm(through(layers, self.kinds, x), x, bypass) - self.y[rows]
        return mean_error(torch.linalg.vecdot(error, error) / error.shape[1], self.squared)


def learn_features(
    x: np.ndarray, y: np.ndarray, held: int, recipe: Recipe, store: Checkpoints, progress: bool
) -> list[Layer]:
    """The hidden layers of a network from x to y. The last `held` rows choose the weights."""
    start = first_matrices([x.shape[1], *recipe.hidden, y.shape[1]], recipe.seed, recipe.activation)
    start.append(np.zeros((x.shape[1], y.shape[1])))
    matrices = [torch.tensor(each, dtype=recipe.dtype, requires_grad=True) for each in start]
    loss = _Error(matrices, x[:-held], y[:-held], recipe)
    held_out = _Error(matrices, x[-held:], y[-held:], recipe)
    rate = _RATE * min(1.0, 64 / max(recipe.hidden)) ** 0.5
    descend(matrices, loss, held_out, recipe, rate, store, progress)
    learned = [matrix.detach().double().numpy() for matrix in matrices[:-2]]
    return [(matrix[:-1].copy(), matrix[-1].copy()) for matrix in learned]
