"""A schedule's numbers, a row to a period, and the Pyomo entries that are made from them.

Once a variable is made, it holds its own value and bounds, and the arrays no longer count.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from rpf_opt.blocks.grid import bound
from rpf_opt.blocks.template import CONTROLS, VARIABLES, Template, split
from rpf_opt.grid.periods import Periods
from rpf_opt.grid.residual import generator_q
from rpf_opt.nlp.components import indexed, switched
from rpf_opt.nlp.structure import active
from rpf_opt.surrogate.folding import Folded, fold, live_inputs
from rpf_opt.surrogate.omlt_block import embed
from rpf_opt.surrogate.surrogate import Surrogate


class Horizon:
    def __init__(
        self, periods: Periods, hours: np.ndarray, template: Template, surrogate: Surrogate | None
    ) -> None:
        self.periods, self.hours = periods, hours
        self.template, self.surrogate = template, surrogate
        self.components: dict[str, Any] = {}  # the lazy ones, by the template's names
        self.made: list[Any] = []  # the variables made so far, with their periods and columns
        self.made_at: tuple[list[int], list[int]] = ([], [])
        self.suffixes: dict[str, tuple[Any, np.ndarray]] = {}  # with each row's or column's value
        self._power_limits = periods.power_limits()
        self.values = np.tile(template.start, (len(periods), 1))
        self.values[:, template.controls] = periods.controls
        free = np.flatnonzero(~template.fixed)
        free = free[free >= template.controls.start]
        self.values[:, free] = np.clip(self.values[:, free], *self.bounds(free))
        if surrogate is not None:
            self.values[:, template.voltages] = surrogate.network(self.values[:, template.controls])
        self.values[:, template.columns["gen_q"]] = generator_q(template.case, self.values)

    def bounds(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        template, powers = self.template, self.template.columns["gen_p"]
        ends = (template.lower, template.upper)
        lower, upper = (np.tile(end[columns], (len(self.hours), 1)) for end in ends)
        is_power = (columns >= powers.start) & (columns < powers.stop)
        for end, limits in zip((lower, upper), self._power_limits, strict=True):
            end[:, is_power] = limits[:, columns[is_power] - powers.start]
        return lower, upper

    def variable(self, period: int, column: int) -> Any:
        return self._entry(self.template.variables[column], period)

    def in_period(self, node: Any, period: int) -> Any:
        """A template's expression, on the variables of one period."""
        if node.__class__ in native_types:
            return node
        if node.is_variable_type() or node.is_named_expression_type():
            return self._entry(node, period)
        if not node.is_expression_type():
            return node
        parts = tuple(self.in_period(part, period) for part in node.args)
        return node.create_node_with_local_data(parts)

    def _entry(self, original: Any, period: int) -> Any:
        component, key = self.components[original.parent_component().local_name], original.index()
        return component[period] if key is None else component[period, key]

    def fill(self, name: str, index: Any, entry: Any) -> None:
        """Give a new entry of a lazy component its content."""
        period, key = split(index)
        if name == "learned":
            self._fill_network(period, entry)
        elif name in VARIABLES:
            self._fill_variable(period, self.template.places(name)[key], entry)
        else:
            original = self.template.component(name)[key]
            entry.set_value(self.in_period(original.expr, period))
            if name in self.template.rows and "dual" in self.suffixes:
                self.note("dual", period, self.template.places(name)[key], entry)

    def _fill_variable(self, period: int, column: int, entry: Any) -> None:
        template, powers = self.template, self.template.columns["gen_p"]
        low, high = template.lower[column], template.upper[column]
        if powers.start <= column < powers.stop:
            low, high = (end[period, column - powers.start] for end in self._power_limits)
        entry.bounds = bound(low), bound(high)
        entry.set_value(float(self.values[period, column]), True)
        entry.fixed = bool(template.fixed[column])
        self.made.append(entry)
        self.made_at[0].append(period)
        self.made_at[1].append(column)
        for name in self.suffixes.keys() - {"dual"}:
            self.note(name, period, column, entry)

    def note(self, name: str, period: int, place: int, entry: Any) -> None:
        suffix, values = self.suffixes[name]
        if not np.isnan(values[period, place]):
            suffix[entry] = float(values[period, place])

    def _controls(self, period: int) -> tuple[np.ndarray, np.ndarray]:
        """The controls' present values, and which of them are free."""
        template = self.template
        values, free = self.values[period].copy(), ~template.fixed
        for name in filter(template.columns.__contains__, CONTROLS):
            made = self.components[name].made()
            for key, column in template.places(name).items():
                index = (period, *key) if isinstance(key, tuple) else (period, key)
                if (variable := made.get(index)) is not None:
                    values[column], free[column] = variable.value or 0.0, not variable.fixed
        return values[template.controls], free[template.controls]

    def stamp(self, index: int) -> bytes:
        values, free = self._controls(index)
        return np.where(free, np.inf, values).tobytes()

    def _fill_network(self, period: int, block: Any) -> None:
        assert self.surrogate is not None
        template, network = self.template, self.surrogate.network
        values, free = self._controls(period)
        folded = fold(network, values[None], np.flatnonzero(free & live_inputs(network)))
        block.network = self.embedded(folded, 0, period, np.arange(template.voltages.stop))
        rows = range(template.balance_rows.start, template.balance_rows.stop)
        balances = [self.in_period(template.body(row), period) == 0 for row in rows]
        block.balance = indexed(pyo.Constraint, list(template.block.islands), balances)

    def embedded(self, folded: Folded, instance: int, period: int, outputs: np.ndarray) -> Any:
        """An OMLT block that ties these voltages of a period to its free controls."""
        first = self.template.controls.start
        controls = [self.variable(period, first + k) for k in folded.inputs.tolist()]
        voltages = [self.variable(period, k) for k in outputs.tolist()]
        network = folded.network(instance, outputs)
        if controls:
            return embed(network, controls, voltages, "full")
        block = pyo.Block(concrete=True)  # OMLT takes no network without inputs
        laws = [v == value for v, value in zip(voltages, network(np.zeros(0)), strict=True)]
        block.predict = indexed(pyo.Constraint, range(len(laws)), laws)
        return block


def horizon_of(block: Any) -> Horizon:
    return block._rpf_horizon


def schedules(model: Any) -> list[Any]:
    """The active schedules of a model. Call it inside `sparse_view`."""
    return [block for block in active(model, pyo.Block) if hasattr(block, "_rpf_horizon")]


def is_on_surrogate(block: Any) -> bool:
    return horizon_of(block).surrogate is not None and block.learned.active


@contextmanager
def without_surrogates(blocks: Sequence[Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for block in filter(is_on_surrogate, blocks):
            stack.enter_context(switched(block.learned, False))
            stack.enter_context(switched(block.exact, True))
        yield
