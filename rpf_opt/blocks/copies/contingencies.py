"""The grid after the loss of a branch, as copies on the intact grid's own controls."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.contingency_table import ContingencyTable
from rpf_opt.blocks.copies.entries import Copies, Entries, key_text
from rpf_opt.errors import CaseWarning, InputError, listing, require_finite, require_positive
from rpf_opt.exact.reduced_space import ExactSensitivities
from rpf_opt.grid.bridges import bridges_of
from rpf_opt.grid.limits import LOWEST_VM, Margins
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.switches import GeneratorSwitches, generator_switches, switch_values
from rpf_opt.grid.template import SWITCHES, Template
from rpf_opt.nlp.components import ComputedBound, bound, read_bounds
from rpf_opt.nlp.pyomo_private import LazyBlocks

_VARIABLES = ("vm", "phi", "injector_state", "gen_q", "slack")


class OutageCopies(Copies):
    """A copy's number is its row in the table of contingencies."""

    def __init__(
        self,
        intact: Copies,
        outages: Iterable[int] | None,
        factor: float,
        margin: float,
        parents: int = 1,
    ) -> None:
        case, factor = intact.template.case, require_positive("rating_factor", factor)
        if require_finite("voltage_margin", margin) < 0:
            raise InputError(f"voltage_margin must not be negative, not {margin}")
        self.intact, self.case = intact, case
        slack, margins = power_slack(case, "distributed"), Margins(factor, float(margin))
        super().__init__(Template(case, intact.template.on_current, slack, margins=margins))
        is_none = isinstance(outages, tuple | list) and not outages  # so nothing is worked out
        self._switch_states = _held_switch_states(intact, parents)
        listed = (
            [] if is_none else bridges_of(case, self._switch_states.max(axis=0)).outages(outages)
        )
        self.listed = np.array(listed, dtype=np.int64)
        if outages is not None and len(splitting := self._splitting(self.listed)):
            warnings.warn(
                f"{case.name}: the loss of branch {listing(splitting)} splits the grid, so it is "
                "screened but not secured",
                CaseWarning,
                stacklevel=3,
            )
        elif outages is None and len(self._splitting(self.listed)) == len(self.listed):
            warnings.warn(
                f"{case.name}: the grid is radial, so the loss of any branch splits it and no "
                "outage is secured; the answer is that of the intact grid alone",
                CaseWarning,
                stacklevel=3,
            )
        self._blocks: dict[int, tuple[Entries, np.ndarray]] = {}  # with their values
        self._last: tuple[int, tuple[np.ndarray, ...]] = -1, ()  # one copy's defaults

    def add_to(self, block: Any, *periods: Any) -> None:
        numbers = self.case.branches.number[self.listed]
        secured = numbers[~np.isin(numbers, self._splitting(self.listed))]
        block.outages = self.outages = pyo.Set(initialize=secured.tolist(), dimen=1)
        block.after = self.after = LazyBlocks(self, "after", *periods, self.outages, dense=False)
        self.periods = len(periods[0]) if periods else None
        gens = self.case.generators
        usual = generator_switches(self.case, np.zeros(len(gens), bool), gens.q_min, gens.q_max)
        by_parent = (np.broadcast_to(each, (self.periods or 1, len(gens))) for each in usual)
        self.table = ContingencyTable(GeneratorSwitches(*by_parent))
        block._rpf_outages = self

    def switch_generators(self, switches: GeneratorSwitches) -> None:
        """Take what the generators of each parent give after an outage, as the model now stands."""
        self.table.generators_of_parent = switches
        self._last = -1, ()

    def _splitting(self, positions: np.ndarray) -> np.ndarray:
        """The numbers of those of these branches whose loss splits the grid in some period."""
        splits = np.zeros(len(positions), dtype=bool)
        if len(positions):
            for state in self._switch_states:
                splits |= bridges_of(self.case, state).splits[positions]
        return self.case.branches.number[positions[splits]]

    def parent(self, copies: Any) -> Any:
        """The period of each, or 0 for a plain block."""
        return self.table.parent[copies]

    def lost(self, copies: Any) -> Any:
        """The position of the branch that each has lost."""
        return self.table.lost_branch[copies]

    def index(self, copy: int) -> Any:
        """In `after`."""
        number = int(self.case.branches.number[self.lost(copy)])
        return number if self.periods is None else (int(self.parent(copy)), number)

    def wanted(self) -> np.ndarray:
        """The copies to secure. Users may deactivate some, or change the set `outages`."""
        if not self.after.active or self.after.parent_block() is None:
            return np.zeros(0, dtype=np.int64)
        lost = np.array([self.case.require("branch", k) for k in self.outages], dtype=np.int64)
        if len(splitting := self._splitting(lost)):
            raise InputError(
                f"{self.outages.name}: the loss of branch {listing(splitting)} splits the grid, "
                "so it cannot be secured"
            )
        copies = self.table.rows_for(lost).ravel()
        usual = self.after.unmade_are_active
        others = [copy for copy, (each, _) in self._blocks.items() if each.block.active != usual]
        return copies[np.isin(copies, others) != usual]

    def defaults(self, copies: np.ndarray) -> tuple[np.ndarray, ...]:
        """The controls, and the values to start from, are to come from the intact grid."""
        lower, upper = (np.tile(end, (len(copies), 1)) for end in self.template.bounds)
        values, fixed = np.zeros(lower.shape), np.zeros(lower.shape, dtype=bool)
        if len(copies):
            bridges, spans = bridges_of(self.case), self.template.columns
            ends = bridges.switches(self.lost(copies))[1]
            values[:, self.template.switches] = switch_values(self.table.generators(copies), ends)
            fixed[:, self.template.switches] = True
            apart = bridges.cut_off(self.lost(copies))  # such as a star point, which has no limits
            lower[:, spans["vm"]][apart], upper[:, spans["vm"]][apart] = LOWEST_VM, np.inf
        return values, lower, upper, fixed

    def _own(self, copy: int) -> tuple[np.ndarray, ...]:
        if self._last[0] != copy:
            self._last = copy, tuple(each[0] for each in self.defaults(np.array([copy])))
        return self._last[1]

    def variable(self, copy: int, column: int) -> Any:
        (name, key), period = self.template.column_key(column), int(self.parent(copy))
        if name in SWITCHES:
            return float(self._own(copy)[0][column])
        if name not in _VARIABLES:
            return self.intact.variable(period, column)
        self.after[self.index(copy)]
        return self._blocks[copy][0].entry(name, copy, key)

    def entries(self) -> Iterable[Entries]:
        return [entries for entries, _ in self._blocks.values()]

    def describe(self, copy: int, column: int, variable: Any) -> None:
        variable.bounds = tuple(bound(end[column]) for end in self._own(copy)[1:3])
        if self.template.column_key(column)[0] == "gen_q":
            intact = self.intact.variable(int(self.parent(copy)), column)
            variable.bounds = tuple(ComputedBound(_bound_of, intact, side) for side in (0, 1))
        variable.set_value(float(self._blocks[copy][1][column]), True)

    def keep(self, copies: np.ndarray, values: np.ndarray) -> None:
        for k in np.flatnonzero(np.isin(copies, list(self._blocks))).tolist():
            self._blocks[int(copies[k])][1][:] = values[k]

    def name(self, copy: int, name: str, key: Any) -> str:
        return f"{self.after.name}[{key_text(self.index(copy))}].{name}[{key_text(key)}]"

    def fill(self, name: str, index: Any, block: Any) -> None:
        """A block starts at its power flow, or where there is none at the intact grid's values."""
        period, number = (0, index) if self.periods is None else index
        copy = int(self.table.rows_for([self.case.require("branch", number)])[period, 0])
        values, intact = self.defaults(np.array([copy]))[0], self.intact.present(period)[0]
        values[0, : len(intact)] = intact
        ExactSensitivities(self.template, np.zeros(0, dtype=np.int64)).solve(values, np.arange(1))
        self._blocks[copy] = (entries := Entries(self, copy)), values[0]
        entries.add_to(block, _VARIABLES, self.after.parent_block())


class BlockCopy(Copies):
    """An OPF block as the intact grid of its outages. All its variables are made, and its rows."""

    def __init__(self, template: Template, variables: list[Any]) -> None:
        super().__init__(template)
        self.made = variables
        self.made_at[0].extend([0] * len(variables))
        self.made_at[1].extend(range(len(variables)))

    def defaults(self, copies: np.ndarray) -> tuple[np.ndarray, ...]:
        values, lower, upper = np.zeros((3, 1, self.template.size))
        return values, lower, upper, np.zeros(values.shape, dtype=bool)

    def variable(self, copy: int, column: int) -> Any:
        return self.made[column]

    def name(self, copy: int, name: str, key: Any) -> str:
        return self.made[self.template.places(name)[key]].name


def outages_of(block: Any) -> OutageCopies | None:
    """None if the block has no outage to screen."""
    found = getattr(block, "_rpf_outages", None)
    is_idle = found is not None and found.periods and not (len(found.listed) or len(found.outages))
    return None if is_idle else found


def _held_switch_states(intact: Copies, parents: int) -> np.ndarray:
    """A row of `closed` for each state that some parent has. A decided switch counts as closed.

    The switches are the last controls, so these rows serve wherever controls are asked for.
    """
    if (span := intact.template.columns.get("closed")) is None:
        return np.zeros((1, 0))
    states = map(intact.present, range(parents))
    return np.unique([np.where(fixed[span], values[span], 1.0) for values, fixed in states], axis=0)


def _bound_of(variable: Any, side: int) -> float:
    return float(read_bounds([variable])[side, 0])
