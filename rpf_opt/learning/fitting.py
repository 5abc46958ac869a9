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
from rpf_opt.learning.model import Model, initial_weights
from rpf_opt.learning.scaling import Scaling
from rpf_opt.learning.soap import Soap
from rpf_opt.learning.tuning import restore_constant_inputs, unfold
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.surrogate.network import Network

_LEARNING_RATE = 3e-3  # at the schedule's peak, for a run of `_LONG_RUN` steps or more
_LONG_RUN = 10_000  # steps. A shorter run has a higher rate, to get far enough,
_MAX_RATE_FACTOR = 5  # but by no more than this factor.
_FINE_TUNING_FACTOR = 0.3  # on the rate, so that fine-tuning keeps what the network has learned
_WARM_UP_STEPS = 200  # over which the rate rises to its peak, or a tenth of a shorter run
_STEPS_PER_VALIDATION = {"lbfgs": 50, "adam": 250, "soap": 250}
_CHECKPOINT_SECONDS = 10.0  # trades the work that an interruption loses against writing files
_MIN_WEIGHTS_FOR_THREADS = 400_000  # With fewer weights, more threads only wait for each other.


@dataclass(frozen=True)
class Recipe:
    """The settings of a training run. Its fields are saved, by name, in a surrogate's file."""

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
    """Train a network from random weights, or fine-tune `start`."""
    if start is None:
        sizes = [len(scaling.mean), *recipe.hidden, len(scaling.offset)]
        initial = initial_weights(sizes, recipe.seed, recipe.activation)
        model = Model(scaling, initial, [recipe.activation] * len(recipe.hidden), recipe.dtype)
    else:
        scaling, initial = unfold(start, scaling, training)
        model = Model(scaling, initial, start.kinds, recipe.dtype)
    loss = Loss(model, training, recipe.physics, recipe.squared)
    held_out = Loss(model, validation, recipe.physics, recipe.squared)
    rate = _LEARNING_RATE * float(np.clip((_LONG_RUN / recipe.steps) ** 0.5, 1, _MAX_RATE_FACTOR))
    if start is not None:
        rate *= _FINE_TUNING_FACTOR
    optimise(list(model.matrices), loss, held_out, recipe, rate, store, progress)
    network = model.export()
    return network if start is None else restore_constant_inputs(network, start, scaling)


def optimise(
    matrices: Sequence[torch.Tensor],
    loss: Objective,
    held_out: Objective,
    recipe: Recipe,
    rate: float,
    store: Checkpoints,
    progress: bool,
) -> None:
    """Optimise the matrices in place, and leave them at the least validation loss.

    `rate` is the peak of the learning rate. `store` keeps checkpoints, from which a run resumes.
    """
    run = _Run(matrices, recipe, rate)
    saved = store.load("training")
    if saved is not None:
        run.restore(saved)
    else:
        with torch.no_grad():  # fine-tuning must not end worse than it began
            run.keep_if_best(float(held_out()))
    last_saved = time.monotonic()
    size = sum(matrix.numel() for matrix in matrices)
    bar = progress_bar(
        progress, total=recipe.steps, initial=run.step, desc="training", mininterval=1
    )
    with bar, _threads(1 if size < _MIN_WEIGHTS_FOR_THREADS else torch.get_num_threads()):
        state = run.state()
        try:
            while run.step < recipe.steps:
                count = min(_STEPS_PER_VALIDATION[recipe.optimizer], recipe.steps - run.step)
                run.advance(loss, count)
                with torch.no_grad():
                    run.keep_if_best(float(held_out()))
                state = run.state()
                bar.set_postfix(validation=f"{run.best_loss:.2e}", refresh=False)
                bar.update(count)
                if time.monotonic() - last_saved > _CHECKPOINT_SECONDS:
                    store.save("training", state)
                    last_saved = time.monotonic()
        finally:
            store.save("training", state)
    with torch.no_grad():
        for matrix, best in zip(matrices, run.best, strict=True):
            matrix.copy_(best)


class _Run:
    """The weights and their optimiser during training, with the best weights so far."""

    def __init__(self, matrices: Sequence[torch.Tensor], recipe: Recipe, rate: float) -> None:
        self.peak_rate = rate
        self.recipe = recipe
        self.matrices = list(matrices)
        self.step = 0
        self.best = [matrix.detach().clone() for matrix in self.matrices]
        self.best_loss = np.inf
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
            self.optimizer = kind(self.matrices, lr=_LEARNING_RATE)

    def advance(self, loss: Objective, count: int) -> None:
        def closure(rows: Any = slice(None)) -> torch.Tensor:
            self.optimizer.zero_grad()
            value = loss(rows)
            value.backward()
            return value

        group = self.optimizer.param_groups[0]
        steps = self.recipe.steps
        if self.recipe.optimizer == "lbfgs":
            group.update(max_iter=count, max_eval=25 * count)
            self.optimizer.step(closure)
        else:
            # Seeding by the step gives a resumed run the same batches.
            rng = np.random.default_rng([self.recipe.seed, self.step])
            batches = torch.from_numpy(rng.integers(len(loss.x), size=(count, BATCH_SIZE)))
            for step, rows in enumerate(batches, start=self.step):
                warm_up = min(1.0, (step + 1) / min(_WARM_UP_STEPS, steps / 10))
                group["lr"] = self.peak_rate * warm_up * (1 - step / steps) ** 2
                closure(rows)
                self.optimizer.step()
        self.step += count

    def keep_if_best(self, loss: float) -> None:
        if loss < self.best_loss:
            self.best = [matrix.detach().clone() for matrix in self.matrices]
            self.best_loss = loss

    def state(self) -> dict[str, np.ndarray]:
        """A snapshot for a checkpoint.

        Adam and SOAP resume from it exactly. L-BFGS starts a new history.
        """
        tensors: dict[str, torch.Tensor] = {}
        for k, matrix in enumerate(self.matrices):
            tensors |= {f"weights.{k}": matrix, f"best.{k}": self.best[k]}
            if self.recipe.optimizer != "lbfgs":
                own = self.optimizer.state[matrix]
                tensors |= {f"optimizer.{k}.{name}": value for name, value in own.items()}
        arrays = {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}
        return arrays | {"step": np.array(self.step), "best_loss": np.array(self.best_loss)}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.step = int(arrays["step"])
        self.best_loss = float(arrays["best_loss"])
        for k, matrix in enumerate(self.matrices):
            matrix.data = torch.tensor(arrays[f"weights.{k}"])
            self.best[k] = torch.tensor(arrays[f"best.{k}"])
            for name, array in arrays.items():
                if name.startswith(f"optimizer.{k}."):
                    self.optimizer.state[matrix][name.split(".")[2]] = torch.tensor(array)


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
