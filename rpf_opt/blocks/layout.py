"""What solving needs to know about a block.

It rides on the block as plain data. Pyomo moves a block that a rule returns into an ordinary
`Block`, which keeps its attributes but not its class.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from operator import is_
from typing import Any

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import Slack
from rpf_opt.surrogate.surrogate import Surrogate


@dataclass(eq=False)
class Layout:
    task: str  # "rpf", "pf", "qss", "opf" or "estimation"
    case: Case
    surrogate: Surrogate | None
    voltages: list[Any] = field(default_factory=list)
    states: list[Any] = field(default_factory=list)
    controls: list[Any] = field(default_factory=list)
    residuals: list[Any] = field(default_factory=list)
    slack: Slack | None = None
    on_current: bool = False
    components: frozenset[str] = frozenset()  # the block's own, as against a user's additions

    @property
    def variables(self) -> list[Any]:
        return self.voltages + self.states + self.controls


def layout(block: Any) -> Layout:
    return block._rpf_layout


def grid_blocks(model: Any) -> list[Any]:
    """The active blocks of ours in a model, or in one of its blocks."""
    return [block for block in model.block_data_objects(True) if hasattr(block, "_rpf_layout")]


def is_learned(block: Any) -> bool:
    return layout(block).surrogate is not None and block.learned.active


def read(variables: Sequence[Any]) -> np.ndarray:
    return np.array([variable.value for variable in variables], dtype=float)


def read_bounds(variables: Iterable[Any]) -> np.ndarray:
    """The lower bounds, then the upper ones, infinite where there is none."""
    bounds = np.array([variable.bounds for variable in variables], dtype=float).reshape(-1, 2)
    return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T


def same_objects(a: list[Any], b: list[Any]) -> bool:
    return len(a) == len(b) and all(map(is_, a, b))


def write(variables: Sequence[Any], values: Any) -> None:
    numbers = values.tolist() if isinstance(values, np.ndarray) else values
    for variable, number in zip(variables, numbers, strict=True):
        variable.set_value(number, True)  # IPOPT may end a rounding error outside a bound


@contextmanager
def switched(component: Any, active: bool) -> Iterator[None]:
    before = component.active
    component.activate() if active else component.deactivate()
    try:
        yield
    finally:
        component.activate() if before else component.deactivate()


@contextmanager
def on_exact_physics(blocks: Sequence[Any]) -> Iterator[None]:
    """Swap each surrogate for the exact equations, and back again whatever happens."""
    with ExitStack() as stack:
        for block in filter(is_learned, blocks):
            stack.enter_context(switched(block.learned, False))
            stack.enter_context(switched(block.exact, True))
            stack.callback(block.penalty.set_value, block.penalty.arg(0))
            block.penalty.set_value(0.0)
        yield
