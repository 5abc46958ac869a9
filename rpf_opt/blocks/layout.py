"""What solving needs to know about a block.

It rides on the block as plain data. Pyomo moves a block that a rule returns into an ordinary
`Block`, which keeps its attributes but not its class.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from rpf_opt.blocks.injections import Injection
from rpf_opt.blocks.task import Task
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import Slack
from rpf_opt.nlp.components import switched
from rpf_opt.nlp.structure import active
from rpf_opt.surrogate.connected import ConnectedSurrogate


@dataclass(eq=False)
class Layout:
    task: Task
    case: Case  # with an injector for each bus that has an injection
    surrogate: ConnectedSurrogate | None
    case_without_injections: Case
    tied: dict[int, Injection]  # the injections that are expressions, by their controls' positions
    voltages: list[Any] = field(default_factory=list)
    states: list[Any] = field(default_factory=list)
    controls: list[Any] = field(default_factory=list)
    residuals: list[Any] = field(default_factory=list)
    slack: Slack | None = None
    on_current: bool = False
    holds_voltage: bool = False
    q_limits: bool = False
    as_built: list[Any] = field(default_factory=list)  # the exact equations, to notice an edit
    residuals_as_built: list[Any] = field(default_factory=list)  # likewise, their expressions
    flows_as_built: list[tuple[Any, Any]] = field(default_factory=list)  # each with its expression

    @property
    def variables(self) -> list[Any]:
        return self.voltages + self.states + self.controls


def layout(block: Any) -> Layout:
    return block._rpf_layout


def grid_blocks(model: Any) -> list[Any]:
    """The active blocks of ours in a model, or in one of its blocks."""
    return [block for block in active(model, pyo.Block) if hasattr(block, "_rpf_layout")]


def is_learned(block: Any) -> bool:
    """For a schedule too."""
    if hasattr(block, "_rpf_periods"):
        return block._rpf_periods.is_learned
    return layout(block).surrogate is not None and block.learned.active


@contextmanager
def on_exact_physics(blocks: Sequence[Any]) -> Iterator[None]:
    """Swap each surrogate for the exact equations, and back again whatever happens."""
    blocks = list(filter(is_learned, blocks))
    with ExitStack() as stack:
        for block in blocks:
            stack.enter_context(switched(block.learned, False))
            stack.enter_context(switched(block.exact, True))
        for block in (each for each in blocks if hasattr(each, "_rpf_layout")):
            stack.callback(block.penalty.set_value, block.penalty.arg(0))
            block.penalty.set_value(0.0)
        yield
