"""A schedule's periods as copies of its grid, and each one's block for a surrogate."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.entries import Copies, Entries, key_text
from rpf_opt.blocks.equipment import bound_while_free
from rpf_opt.errors import InputError, listing
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import generator_q, start_states
from rpf_opt.grid.slack import rated_power, weighted_slack
from rpf_opt.grid.starts import rebalanced, start_voltages
from rpf_opt.grid.template import Template
from rpf_opt.nlp.components import bound
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.nlp.structure import active
from rpf_opt.surrogate.connected import ConnectedSurrogate
from rpf_opt.surrogate.folding import fold
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.omlt_block import embed_outputs
from rpf_opt.tables.periods import Periods


class PeriodCopies(Copies):
    """A copy's number is its period."""

    def __init__(
        self,
        table: Periods,
        hours: np.ndarray,
        decided: list[int],
        on_current: bool,
        surrogate: ConnectedSurrogate | None,
    ) -> None:
        self.table, self.hours, self.surrogate = table, hours, surrogate
        case, self.slacks = table.case, _slack_generators(table.case, surrogate)
        is_decided = np.isin(np.arange(len(case.generators)), decided)
        # A network that has learned the power flow leaves only its slack's bus to balance.
        balanced = np.isin(range(len(case.buses)), case.generators.bus[self.slacks])
        shares = np.isin(range(len(is_decided)), self.slacks) * 1.0
        slack = weighted_slack(case, shares if self.slacks else rated_power(case) * is_decided)
        super().__init__(Template(case, on_current, slack, balanced if self.slacks else None))
        template, self.own = self.template, Entries(self)
        self._power_limits = table.power_limits()
        self._fixed = np.zeros(template.size, dtype=bool)
        self._fixed[template.controls] = ~np.isin(range(len(case.control_names)), decided)
        self._is_held = self._fixed.copy()  # equipment at the file's value, whatever its range
        self._is_held[: template.controls.stop - len(case.equipment)] = False
        self.learned: Any = None
        self._start((is_decided.all() and rebalanced(case)) or case)

    def _start(self, like: Case) -> None:
        template, voltages = self.template, start_voltages(like)
        self.values = np.zeros((len(self.hours), template.size))
        self.values[:, template.voltages] = voltages
        self.values[:, template.columns["injector_state"]] = start_states(
            like, voltages, like.controls
        )
        self.values[:, template.controls] = self.table.controls
        _, lower, upper, fixed = self.defaults(np.arange(len(self.hours)))
        np.clip(self.values, lower, upper, out=self.values, where=~fixed)
        if self.surrogate is not None:
            self.values[:, template.voltages] = self.surrogate.network(
                self.values[:, template.controls]
            )
        self.values[:, template.columns["gen_q"]] = generator_q(template.case, self.values)

    def defaults(self, copies: np.ndarray) -> tuple[np.ndarray, ...]:
        ends = np.where(self._is_held, [[-np.inf], [np.inf]], self.template.bounds)
        lower, upper, fixed = (np.tile(each, (len(copies), 1)) for each in (*ends, self._fixed))
        for end, limits in zip((lower, upper), self._power_limits, strict=True):
            end[:, self.template.columns["gen_p"]] = limits[copies]
        return self.values[copies], lower, upper, fixed

    def variable(self, copy: int, column: int) -> Any:
        name, key = self.template.column_key(column)
        return 0.0 if name == "slack" else self.own.entry(name, copy, key)

    def entries(self) -> Iterable[Entries]:
        return [self.own]

    def describe(self, copy: int, column: int, variable: Any) -> None:
        (low, high), powers = self.template.bounds, self.template.columns["gen_p"]
        ends = low[column], high[column]
        if powers.start <= column < powers.stop:
            ends = tuple(end[copy, column - powers.start] for end in self._power_limits)
        variable.bounds = tuple(map(bound, ends))
        if self._is_held[column]:
            bound_while_free(variable, *ends)
        variable.set_value(float(self.values[copy, column]), True)
        variable.fixed = bool(self._fixed[column])

    def keep(self, copies: np.ndarray, values: np.ndarray) -> None:
        self.values[copies] = np.where(self._fixed, self.values[copies], values)

    def name(self, copy: int, name: str, key: Any) -> str:
        return f"{self.own.block.name}.{name}[{copy},{key_text(key)}]"

    @property
    def is_learned(self) -> bool:
        learned = self.learned
        return learned is not None and learned.active and learned.parent_block() is not None

    def require_learned(self, decided: np.ndarray) -> Network:
        """The surrogate's network, if it has seen these columns vary."""
        assert self.surrogate is not None
        controls = np.setdiff1d(decided - self.template.controls.start, self.slacks)
        trained, inputs = self.surrogate.trained, self.surrogate.inputs_moved_by(controls)
        if len(unseen := inputs[~(trained.high > trained.low)[inputs]]):
            names = listing(trained.control_names[k] for k in unseen)
            raise InputError(
                f"{self.own.block.name} decides {names}, which never varied when the surrogate "
                "was trained; train it with the same decide=, or use exact physics"
            )
        return self.surrogate.network

    def fill(self, name: str, period: int, block: Any) -> None:
        """`learned[period]`, for solvers that users call. The fixed controls are folded in."""
        assert self.surrogate is not None
        template, network = self.template, self.surrogate.network
        values, fixed = (each[template.controls] for each in self.present(period))
        stamp = np.where(fixed, values, np.inf).tobytes()
        if self.learned.as_made.get(period) == stamp:
            return
        if period in self.learned.as_made:
            block.del_component("network")
            block.del_component("balance")
        inputs, outputs = np.flatnonzero(~fixed & network.used_controls), np.r_[template.voltages]
        controls = [self.variable(period, template.controls.start + k) for k in inputs.tolist()]
        voltages = [self.variable(period, k) for k in outputs.tolist()]
        folded = fold(network, values[None], inputs).network(0, outputs)
        block.network = embed_outputs(folded, controls, voltages)
        rows = template.places("balance").items()
        balances = {bus: self.expression(period, row) == 0 for bus, row in rows}
        block.balance = constraints(Role.BALANCE, balances)
        self.learned.as_made[period] = stamp


def periods_of(block: Any) -> PeriodCopies:
    return block._rpf_periods


def schedules(model: Any) -> list[Any]:
    """The active schedules of a model. Call it inside `sparse_view`."""
    return [block for block in active(model, pyo.Block) if hasattr(block, "_rpf_periods")]


def _slack_generators(case: Case, surrogate: ConnectedSurrogate | None) -> list[int]:
    """The positions of those that closed the balance, if the surrogate learned for a schedule."""
    study = {} if surrogate is None else surrogate.trained.recipe.get("schedule", {})
    return [case.require("generator", number) for number in study.get("slack", ())]
