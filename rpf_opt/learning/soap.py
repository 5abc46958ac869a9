"""SOAP (Vyas and others, arXiv:2409.11321): Adam in the eigenbasis of each matrix's gradients."""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM, _AVERAGING = 0.95, 0.99
_REFRESH = 40  # steps between new bases
_LARGEST_SIDE = 1200  # a longer side stays unrotated, since its basis would cost too much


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
            state[f"gram{side}"].addmm_(along, along.T, beta=_AVERAGING, alpha=1 - _AVERAGING)
        if step % _REFRESH == 1:
            _refresh(state, sides)
        rotated = _rotate(gradient, state, back=False)
        state["mean"].lerp_(rotated, 1 - _MOMENTUM)
        state["square"].lerp_(rotated.square_(), 1 - _AVERAGING)
        unbiased = (1 - _AVERAGING**step) ** 0.5 / (1 - _MOMENTUM**step)
        direction = state["mean"] / state["square"].sqrt().add_(1e-12)
        matrix.sub_(_rotate(direction, state, back=True), alpha=rate * unbiased)


def _rotate(matrix: torch.Tensor, state: dict[str, torch.Tensor], back: bool) -> torch.Tensor:
    if (left := state.get("basis0")) is not None:
        matrix = (left if back else left.T) @ matrix
    if (right := state.get("basis1")) is not None:
        matrix = matrix @ (right.T if back else right)
    return matrix


def _refresh(state: dict[str, torch.Tensor], sides: list[int]) -> None:
    """One step of subspace iteration, which keeps each direction near its running square."""
    mean = _rotate(state["mean"], state, back=True)
    for side in sides:
        basis, gram = state[f"basis{side}"], state[f"gram{side}"]
        image = gram @ basis + 1e-7 * gram.diagonal().mean() * basis
        order = (basis * image).sum(dim=0).argsort(descending=True, stable=True)
        state[f"basis{side}"] = torch.linalg.qr(image[:, order]).Q.contiguous()
        state["square"] = state["square"].index_select(side, order)
    state["mean"] = _rotate(mean, state, back=False)
