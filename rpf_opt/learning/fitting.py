"""The training loop."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch

from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.defaults import BATCH_SIZE, LBFGS_HISTORY
from rpf_opt.learning.loss import Loss
from rpf_opt.learning.model import Model, first_matrices
from rpf_opt.learning.scaling import Scaling
from rpf_opt.learning.soap import Soap
from rpf_opt.learning.tuning import unfold, with_idle_weights
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.surrogate.network import Network

_RATE, _FINE_TUNING = 3e-3, 0.3
_ROUND = {"lbfgs": 50, "adam": 250, "soap": 250}  # steps between validations
_SAVE_EVERY = 10.0  # seconds
_FOR_ONE_THREAD = 400_000  # weights: below this, more threads only wait for each other


@dataclass(frozen=True)
class Recipe:
    hidden: tuple[int, ...]
    optimizer: str
    steps: int
    physics: float
    seed: int
    activation: str = "tanh"

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.optimizer == "lbfgs" else torch.float32

    @property
    def squared(self) -> bool:
        return self.optimizer == "lbfgs"


class Objective(Protocol):
    """A loss over some rows of `x`, or over all."""

    x: torch.Tensor

    def __call__(self, rows: Any = ...) -> torch.Tensor: ...


@contextmanager
def allocation_failure_as_memory_error() -> Iterator[None]:
    """torch raises a RuntimeError where Python and numpy raise a MemoryError."""
    try:
        yield
    except RuntimeError as error:
        if "DefaultCPUAllocator" not in str(error) and "bad_alloc" not in str(error):
            raise
        raise MemoryError(
            "training ran out of memory; use fewer samples or narrower layers"
        ) from error


@allocation_failure_as_memory_error()
def fit(
    training: Dataset,
    validation: Dataset,
    scaling: Scaling,
    recipe: Recipe,
    store: Checkpoints,
    progress: bool,
    start: Network | None = None,
) -> Network:
    if start is None:
        sizes = [len(scaling.mean), *recipe.hidden, len(scaling.offset)]
        first = first_matrices(sizes, recipe.seed, recipe.activation)
        model = Model(scaling, first, [recipe.activation] * len(recipe.hidden), recipe.dtype)
    else:
        scaling, first = unfold(start, scaling, training)
        model = Model(scaling, first, start.kinds, recipe.dtype)
    loss, held_out = (
        Loss(model, data, recipe.physics, recipe.squared) for data in (training, validation)
    )
    rate = _RATE * float(np.clip((10_000 / recipe.steps) ** 0.5, 1, 5))  # a short run must hurry
    if start is not None:
        rate *= _FINE_TUNING
    descend(list(model.matrices), loss, held_out, recipe, rate, store, progress)
    network = model.export()
    return network if start is None else with_idle_weights(network, start, scaling)


def descend(
    matrices: Sequence[torch.Tensor],
    loss: Objective,
    held_out: Objective,
    recipe: Recipe,
    rate: float,
    store: Checkpoints,
    progress: bool,
) -> None:
    """Leave the matrices at the weights with the least validation loss. `rate` is the peak."""
    run = _Run(matrices, recipe, rate)
    if (saved := store.load("training")) is not None:
        run.restore(saved)
    else:
        with torch.no_grad():  # fine-tuning must not end worse than it began
            run.keep_if_best(float(held_out()))
    last_saved, size = time.monotonic(), sum(matrix.numel() for matrix in matrices)
    bar = progress_bar(
        progress, total=recipe.steps, initial=run.step, desc="training", mininterval=1
    )
    with bar, _threads(1 if size < _FOR_ONE_THREAD else torch.get_num_threads()):
        state = run.state()
        try:
            while run.step < recipe.steps:
                count = min(_ROUND[recipe.optimizer], recipe.steps - run.step)
                run.advance(loss, count)
                with torch.no_grad():
                    run.keep_if_best(float(held_out()))
                state = run.state()
                bar.set_postfix(validation=f"{run.best_loss:.2e}", refresh=False)
                bar.update(count)
                if time.monotonic() - last_saved > _SAVE_EVERY:
                    store.save("training", state)
                    last_saved = time.monotonic()
        finally:
            store.save("training", state)
    with torch.no_grad():
        for matrix, best in zip(matrices, run.best, strict=True):
            matrix.copy_(best)


class _Run:
    def __init__(self, matrices: Sequence[torch.Tensor], recipe: Recipe, rate: float) -> None:
        self.peak = rate
        self.recipe, self.matrices, self.step = recipe, list(matrices), 0
        self.best, self.best_loss = [matrix.detach().clone() for matrix in self.matrices], np.inf
        self.optimizer: Any
        if recipe.optimizer == "lbfgs":
            self.optimizer = torch.optim.LBFGS(
                self.matrices,
                history_size=LBFGS_HISTORY,
                line_search_fn="strong_wolfe",
                tolerance_grad=0,
                tolerance_change=0,
            )
        else:
            kind = Soap if recipe.optimizer == "soap" else torch.optim.Adam
            self.optimizer = kind(self.matrices, lr=_RATE)

    def advance(self, loss: Objective, count: int) -> None:
        def closure(rows: Any = slice(None)) -> torch.Tensor:
            self.optimizer.zero_grad()
            value = loss(rows)
            value.backward()
            return value

        group, steps = self.optimizer.param_groups[0], self.recipe.steps
        if self.recipe.optimizer == "lbfgs":
            group.update(max_iter=count, max_eval=25 * count)
            self.optimizer.step(closure)
        else:
            rng = np.random.default_rng([self.recipe.seed, self.step])  # the same after a resume
            batches = torch.from_numpy(rng.integers(len(loss.x), size=(count, BATCH_SIZE)))
            for step, rows in enumerate(batches, start=self.step):
                warming = min(1.0, (step + 1) / min(200, steps / 10))
                group["lr"] = self.peak * warming * (1 - step / steps) ** 2
                closure(rows)
                self.optimizer.step()
        self.step += count

    def keep_if_best(self, loss: float) -> None:
        if loss < self.best_loss:
            self.best, self.best_loss = [matrix.detach().clone() for matrix in self.matrices], loss

    def state(self) -> dict[str, np.ndarray]:
        """L-BFGS starts a new history after a resume. The others go on exactly."""
        tensors: dict[str, torch.Tensor] = {}
        for k, matrix in enumerate(self.matrices):
            tensors |= {f"weights.{k}": matrix, f"best.{k}": self.best[k]}
            if self.recipe.optimizer != "lbfgs":
                own = self.optimizer.state[matrix]
                tensors |= {f"optimizer.{k}.{name}": value for name, value in own.items()}
        arrays = {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}
        return arrays | {"step": np.array(self.step), "best_loss": np.array(self.best_loss)}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.step, self.best_loss = int(arrays["step"]), float(arrays["best_loss"])
        for k, matrix in enumerate(self.matrices):
            matrix.data, self.best[k] = (
                torch.tensor(arrays[f"{n}.{k}"]) for n in ("weights", "best")
            )
            for name in (name for name in arrays if name.startswith(f"optimizer.{k}.")):
                self.optimizer.state[matrix][name.split(".")[2]] = torch.tensor(arrays[name])


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
