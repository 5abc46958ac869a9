"""Learning the hidden layers. Least squares makes the last layer from them afterwards."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from rpf_opt.files.access import PathLike
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.learning.fitting import Recipe, allocation_failure_as_memory_error, descend
from rpf_opt.learning.loss import mean_error
from rpf_opt.learning.model import first_matrices, through
from rpf_opt.surrogate.network import Layer

_RATE = 1e-2  # for layers of up to 64 units
_STAGES = (500, 1000, 2000, 4000)  # steps
_ENOUGH = 0.05  # of the error that a linear fit leaves: below it, a schedule saves no more rounds
_LEAST_GAIN = 0.3  # of the error, for a stage to be followed by another


class _Error:
    """The last matrix is a bypass that learns too, so that no unit is spent on being linear."""

    def __init__(
        self,
        matrices: Sequence[torch.Tensor],
        x: np.ndarray,
        y: np.ndarray,
        recipe: Recipe,
        kinds: Sequence[str],
    ) -> None:
        self.matrices, self.squared = matrices, recipe.squared
        self.kinds = kinds
        self.x, self.y = (torch.tensor(each, dtype=recipe.dtype) for each in (x, y))

    def __call__(self, rows: Any = slice(None)) -> torch.Tensor:
        return mean_error(self._squares(rows), self.squared)

    def size(self) -> float:
        with torch.no_grad():
            return float(self._squares(slice(None)).sqrt().mean())

    def _squares(self, rows: Any) -> torch.Tensor:
        *layers, bypass = self.matrices
        x = self.x[rows]
        error = torch.addmm(through(layers, self.kinds, x), x, bypass) - self.y[rows]
        return torch.linalg.vecdot(error, error) / error.shape[1]


@allocation_failure_as_memory_error()
def learn_features(
    x: np.ndarray,
    y: np.ndarray,
    held: int,
    recipe: Recipe,
    checkpoint: PathLike | None,
    progress: bool,
    begun: Sequence[Layer],
    kinds: Sequence[str],
) -> tuple[list[Layer], int]:
    """The hidden layers of a network from x to y, and the steps taken.

    The last `held` rows choose the weights. If the recipe has 0 steps, they also say when to stop.
    """
    start = first_matrices([x.shape[1], *recipe.hidden, y.shape[1]], recipe.seed, recipe.activation)
    start[: len(begun)] = map(np.vstack, begun)
    start.append(np.zeros((x.shape[1], y.shape[1])))
    matrices = [torch.tensor(each, dtype=recipe.dtype, requires_grad=True) for each in start]
    loss = _Error(matrices, x[:-held], y[:-held], recipe, kinds)
    held_out = _Error(matrices, x[-held:], y[-held:], recipe, kinds)
    rate = _RATE * min(1.0, 64 / max(recipe.hidden)) ** 0.5
    linear = error = float(np.sqrt(np.mean(y[-held:] ** 2, axis=1)).mean())
    taken = 0
    for steps in (recipe.steps,) if recipe.steps else _STAGES:
        stage = replace(recipe, steps=steps)
        store = Checkpoints(checkpoint, [asdict(stage), taken], x, y, *start)
        descend(matrices, loss, held_out, stage, rate, store, progress)
        before, error, taken = error, held_out.size(), taken + steps
        if error < _ENOUGH * linear or error > (1 - _LEAST_GAIN) * before:
            break
    learned = [matrix.detach().double().numpy() for matrix in matrices[:-2]]
    return [(matrix[:-1].copy(), matrix[-1].copy()) for matrix in learned], taken
