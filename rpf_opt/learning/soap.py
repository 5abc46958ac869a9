"""SOAP (Vyas and others, arXiv:2409.11321): Adam in the eigenbasis of each matrix's gradients."""

from collections.abc import Iterable
from typing import Any

import torch

_BETA_1 = 0.95  # Adam's decay per step of the mean gradient
_BETA_2 = 0.99  # that of the mean squared gradient, and of the Gram matrices
_STEPS_PER_BASIS = 40  # A new eigenbasis costs a QR factorisation, so one serves this many steps.
_LARGEST_SIDE = 1200  # A longer side of a matrix is not rotated: its basis would cost too much.


class Soap(torch.optim.Optimizer):
    def __init__(self, matrices: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                self._update(matrix, self.state[matrix], group["lr"])

    def _update(self, matrix: torch.Tensor, state: dict[str, torch.Tensor], rate: float) -> None:
        gradient = matrix.grad
        assert gradient is not None
        sides = [side for side in (0, 1) if matrix.shape[side] <= _LARGEST_SIDE]
        if not state:
            state |= {name: torch.zeros_like(matrix) for name in ("mean", "square")}
            state["step"] = torch.zeros((), dtype=torch.int64)
            for side in sides:
                state[f"basis{side}"] = torch.eye(matrix.shape[side], dtype=matrix.dtype)
                state[f"gram{side}"] = torch.zeros_like(state[f"basis{side}"])
        step = int(state["step"].add_(1))
        for side in sides:
            along = gradient.T if side else gradient
            state[f"gram{side}"].addmm_(along, along.T, beta=_BETA_2, alpha=1 - _BETA_2)
        if step % _STEPS_PER_BASIS == 1:
            _update_bases(state, sides)
        rotated = _rotate(gradient, state, back=False)
        state["mean"].lerp_(rotated, 1 - _BETA_1)
        state["square"].lerp_(rotated.square_(), 1 - _BETA_2)
        bias_correction = (1 - _BETA_2**step) ** 0.5 / (1 - _BETA_1**step)
        direction = state["mean"] / state["square"].sqrt().add_(1e-12)
        matrix.sub_(_rotate(direction, state, back=True), alpha=rate * bias_correction)


def _rotate(matrix: torch.Tensor, state: dict[str, torch.Tensor], back: bool) -> torch.Tensor:
    """Express a matrix in the eigenbases, or with `back` in the original coordinates again."""
    left = state.get("basis0")
    if left is not None:
        matrix = (left if back else left.T) @ matrix
    right = state.get("basis1")
    if right is not None:
        matrix = matrix @ (right.T if back else right)
    return matrix


def _update_bases(state: dict[str, torch.Tensor], sides: list[int]) -> None:
    """Update the eigenbases by one step of subspace iteration.

    This moves each direction only a little, so its running mean of squared gradients stays valid.
    """
    mean = _rotate(state["mean"], state, back=True)
    for side in sides:
        basis, gram = state[f"basis{side}"], state[f"gram{side}"]
        image = gram @ basis + 1e-7 * gram.diagonal().mean() * basis
        order = (basis * image).sum(dim=0).argsort(descending=True, stable=True)
        state[f"basis{side}"] = torch.linalg.qr(image[:, order]).Q.contiguous()
        state["square"] = state["square"].index_select(side, order)
    state["mean"] = _rotate(mean, state, back=False)
