"""Train the hidden layers. The output layer is fitted afterwards, by least squares."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from rpf_opt.files.access import PathLike
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.learning.fitting import Recipe, allocation_failure_as_memory_error, optimise
from rpf_opt.learning.loss import mean_error
from rpf_opt.learning.model import forward_pass, initial_weights
from rpf_opt.surrogate.network import Layer

_LEARNING_RATE = 1e-2  # at the schedule's peak
_FULL_RATE_WIDTH = 64  # units. Wider layers get a lower rate.
_STAGES = (500, 1000, 2000, 4000)  # steps in each stage, if the user gives no number
# Training stops at this share of a linear fit's error. More accuracy would not speed up the solve.
_TARGET_ERROR = 0.05
_MIN_IMPROVEMENT = (
    0.3  # It also stops after a stage that removes less than this share of the error.
)


class _Loss:
    """The loss of a network from x to y.

    The last matrix is a linear bypass that is trained too, so that no hidden unit is spent on the
    linear part.
    """

    def __init__(
        self,
        matrices: Sequence[torch.Tensor],
        x: np.ndarray,
        y: np.ndarray,
        recipe: Recipe,
        kinds: Sequence[str],
    ) -> None:
        self.matrices = matrices
        self.squared = recipe.squared
        self.kinds = kinds
        self.x, self.y = (torch.tensor(each, dtype=recipe.dtype) for each in (x, y))

    def __call__(self, rows: Any = slice(None)) -> torch.Tensor:
        return mean_error(self._squares(rows), self.squared)

    def mean_norm(self) -> float:
        with torch.no_grad():
            return float(self._squares(slice(None)).sqrt().mean())

    def _squares(self, rows: Any) -> torch.Tensor:
        *layers, bypass = self.matrices
        x = self.x[rows]
        error = torch.addmm(forward_pass(layers, self.kinds, x), x, bypass) - self.y[rows]
        return torch.linalg.vecdot(error, error) / error.shape[1]


@allocation_failure_as_memory_error()
def learn_features(
    x: np.ndarray,
    y: np.ndarray,
    held: int,
    recipe: Recipe,
    checkpoint: PathLike | None,
    progress: bool,
    initial: Sequence[Layer],
    kinds: Sequence[str],
) -> tuple[list[Layer], int]:
    """Train a network from x to y, and return its hidden layers and the number of steps taken.

    The last `held` rows are the validation set. If the recipe has 0 steps, their error also decides
    when to stop. `initial` holds any layers to start from.
    """
    start = initial_weights(
        [x.shape[1], *recipe.hidden, y.shape[1]], recipe.seed, recipe.activation
    )
    start[: len(initial)] = map(np.vstack, initial)
    start.append(np.zeros((x.shape[1], y.shape[1])))
    matrices = [torch.tensor(each, dtype=recipe.dtype, requires_grad=True) for each in start]
    loss = _Loss(matrices, x[:-held], y[:-held], recipe, kinds)
    held_out = _Loss(matrices, x[-held:], y[-held:], recipe, kinds)
    rate = _LEARNING_RATE * min(1.0, _FULL_RATE_WIDTH / max(recipe.hidden)) ** 0.5
    linear = error = float(np.sqrt(np.mean(y[-held:] ** 2, axis=1)).mean())
    taken = 0
    stages = (recipe.steps,) if recipe.steps else _STAGES
    for steps in stages:
        stage = replace(recipe, steps=steps)
        store = Checkpoints(checkpoint, [asdict(stage), taken], x, y, *start)
        optimise(matrices, loss, held_out, stage, rate, store, progress)
        before = error
        error = held_out.mean_norm()
        taken += steps
        if error < _TARGET_ERROR * linear or error > (1 - _MIN_IMPROVEMENT) * before:
            break
    learned = [matrix.detach().double().numpy() for matrix in matrices[:-2]]
    return [(matrix[:-1].copy(), matrix[-1].copy()) for matrix in learned], taken
