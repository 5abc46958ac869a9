"""The grid without a branch or a generator, as copies on the intact grid's own controls."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.contingency_table import ContingencyTable
from rpf_opt.blocks.copies.entries import PUBLIC_NAMES, Copies, Entries, key_text
from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.exact.reduced_space import ExactSensitivities
from rpf_opt.grid.bridges import bridges_of
from rpf_opt.grid.limits import LOWEST_VM
from rpf_opt.grid.security import Margins, generators_to_lose
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.switches import GeneratorSwitches, generator_switches, switch_values
from rpf_opt.grid.template import SWITCHES, Template
from rpf_opt.nlp.components import ComputedBound, bound, index_set, indexed, read_bounds
from rpf_opt.nlp.pyomo_private import LazyBlocks

_VARIABLES = ("vm", "phi", "injector_state", "gen_q", "slack", "move", "output")
# The intact grid's variable whose bounds each of these has.
_BOUNDED_LIKE = {"gen_q": "gen_q", "output": "gen_p"}


class OutageCopies(Copies):
    """A copy's number is its row in the table of contingencies. `listed` has their elements."""

    def __init__(
        self,
        intact: Copies,
        outages: Iterable[int] | None,
        generator_outages: Iterable[int] | None,
        margins: Margins,
        parents: int = 1,
    ) -> None:
        self.intact, self.case = intact, intact.template.case
        case, slack = self.case, power_slack(self.case, "distributed")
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
        lost_generators = len(case.branches) + generators_to_lose(case, generator_outages)
        self.listed = np.append(self.listed, lost_generators)
        self._blocks: dict[int, tuple[Entries, np.ndarray]] = {}  # with their values
        self._last: tuple[int, tuple[np.ndarray, ...]] = -1, ()  # one copy's defaults

    def add_to(self, block: Any, *periods: Any) -> None:
        branches, generators = self.numbers_of(self.listed)
        positions = self.listed[: len(branches)]
        secured = np.array(branches)[~np.isin(branches, self._splitting(positions))]
        block.outages = self.outages = pyo.Set(initialize=secured.tolist(), dimen=1)
        block.after = self.after = LazyBlocks(self, "after", *periods, self.outages, dense=False)
        self.generator_outages = self.after_generator = None
        if generators:  # Otherwise the names stay free for users.
            block.generator_outages = self.generator_outages = index_set(generators)
            block.after_generator = self.after_generator = LazyBlocks(
                self, "after_generator", *periods, self.generator_outages, dense=False
            )
        self.periods = len(periods[0]) if periods else None
        gens = self.case.generators
        usual = generator_switches(self.case, np.zeros(len(gens), bool), gens.q_min, gens.q_max)
        by_parent = (np.broadcast_to(each, (self.periods or 1, len(gens))) for each in usual)
        self.table = ContingencyTable(
            GeneratorSwitches(*by_parent), len(self.case.branches), len(self.template.moves)
        )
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
        """The element that each has lost."""
        return self.table.lost[copies]

    def numbers_of(self, elements: np.ndarray) -> tuple[list[int], list[int]]:
        """The numbers of the branches among these elements, and those of the generators."""
        branches, count = self.case.branches, len(self.case.branches)
        generators = self.case.generators.number[elements[elements >= count] - count]
        return branches.number[elements[elements < count]].tolist(), generators.tolist()

    def in_words(self, copies: np.ndarray, most: int = 6) -> str:
        """What they have lost, such as "branch 3, 7 or of generator 2"."""
        kinds = zip(
            ("branch", "generator"), self.numbers_of(np.unique(self.lost(copies))), strict=True
        )
        return " or of ".join(
            f"{kind} {listing(numbers, most)}" for kind, numbers in kinds if numbers
        )

    def _place(self, copy: int) -> tuple[Any, Any]:
        """The component that holds its block, and its index there."""
        branches, generators = self.numbers_of(self.lost([copy]))
        (number,) = branches or generators
        index = number if self.periods is None else (int(self.parent(copy)), number)
        return (self.after if branches else self.after_generator), index

    def wanted(self) -> np.ndarray:
        """The copies to secure. Users may deactivate some, or change the sets of outages."""
        copies = [np.zeros(0, dtype=np.int64)]
        for blocks, numbers in (
            (self.after, self.outages),
            (self.after_generator, self.generator_outages),
        ):
            if blocks is None or not blocks.active or blocks.parent_block() is None:
                continue
            own = self.table.rows_for(self._elements(blocks is self.after, numbers)).ravel()
            usual = blocks.unmade_are_active
            others = [
                copy for copy, (each, _) in self._blocks.items() if each.block.active != usual
            ]
            copies.append(own[np.isin(own, others) != usual])
        return np.concatenate(copies)

    def _elements(self, are_branches: bool, numbers: Any) -> np.ndarray:
        if not are_branches:
            first = len(self.case.branches)
            return np.array([first + self.case.require("generator", g) for g in numbers], np.int64)
        lost = np.array([self.case.require("branch", k) for k in numbers], dtype=np.int64)
        if len(splitting := self._splitting(lost)):
            raise InputError(
                f"{self.outages.name}: the loss of branch {listing(splitting)} splits the grid, "
                "so it cannot be secured"
            )
        return lost

    def defaults(self, copies: np.ndarray) -> tuple[np.ndarray, ...]:
        """The controls, and the values to start from, are to come from the intact grid."""
        lower, upper = (np.tile(end, (len(copies), 1)) for end in self.template.bounds)
        values, fixed = np.zeros(lower.shape), np.zeros(lower.shape, dtype=bool)
        if not len(copies):
            return values, lower, upper, fixed
        spans, lines, lost = self.template.columns, len(self.case.branches), self.lost(copies)
        ends = np.ones((len(copies), 2, lines), dtype=bool)
        apart = np.zeros((len(copies), len(self.case.buses)), dtype=bool)
        if (is_branch := lost < lines).any():
            bridges = bridges_of(self.case)
            ends[is_branch] = bridges.switches(lost[is_branch])[1]
            apart[is_branch] = bridges.cut_off(lost[is_branch])  # such as a star point
        generators = self.table.generators(copies)
        values[:, self.template.switches] = switch_values(generators, ends)
        fixed[:, self.template.switches] = True
        lower[:, spans["vm"]][apart], upper[:, spans["vm"]][apart] = LOWEST_VM, np.inf
        if self.template.is_corrective:
            for each in (lower, upper):
                each[:, spans["move"]] *= generators.runs
            values[:, spans["move"]] = self.table.moves[copies] * generators.runs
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
        blocks, index = self._place(copy)
        blocks[index]
        return self._blocks[copy][0].entry(name, copy, key)

    def entries(self) -> Iterable[Entries]:
        return [entries for entries, _ in self._blocks.values()]

    def describe(self, copy: int, column: int, variable: Any) -> None:
        variable.bounds = tuple(bound(end[column]) for end in self._own(copy)[1:3])
        name, key = self.template.column_key(column)
        if name in _BOUNDED_LIKE:
            like = self.template.places(_BOUNDED_LIKE[name])[key]
            intact = self.intact.variable(int(self.parent(copy)), like)
            variable.bounds = tuple(ComputedBound(_bound_of, intact, side) for side in (0, 1))
            if self.lost(copy) == len(self.case.branches) + self.case.require("generator", key):
                variable.bounds = None, None  # it is the one that is lost
        variable.set_value(float(self._blocks[copy][1][column]), True)

    def keep(self, copies: np.ndarray, values: np.ndarray) -> None:
        if self.template.is_corrective:
            self.table.moves[copies] = values[:, self.template.columns["move"]]
            self._last = -1, ()
        for k in np.flatnonzero(np.isin(copies, list(self._blocks))).tolist():
            self._blocks[int(copies[k])][1][:] = values[k]

    def name(self, copy: int, name: str, key: Any) -> str:
        blocks, index = self._place(copy)
        return f"{blocks.name}[{key_text(index)}].{PUBLIC_NAMES.get(name, name)}[{key_text(key)}]"

    def fill(self, name: str, index: Any, block: Any) -> None:
        """A block starts at its power flow, or where there is none at the intact grid's values."""
        period, number = (0, index) if self.periods is None else index
        element = self.case.require("branch" if name == "after" else "generator", number)
        if name != "after":
            element += len(self.case.branches)
        copy = int(self.table.rows_for([element])[period, 0])
        values, intact = self.defaults(np.array([copy]))[0], self.intact.present(period)[0]
        values[0, : len(intact)] = intact
        ExactSensitivities(self.template, np.zeros(0, dtype=np.int64)).solve(values, np.arange(1))
        self._blocks[copy] = (entries := Entries(self, copy)), values[0]
        owner = self.after.parent_block()
        entries.add_to(block, [each for each in _VARIABLES if each in self.template.columns], owner)
        if not self.template.is_corrective:
            block.gen_p = indexed(pyo.Expression, owner.generators, self._outputs(copy))

    def _outputs(self, copy: int) -> list[Any]:
        """Without corrective action, each generator adds its share of the slack."""
        spans, slack = self.template.columns, self.template.slack
        return [
            self.variable(copy, spans["runs"].start + k)
            * (
                self.variable(copy, spans["gen_p"].start + k)
                + float(slack.shift[k])
                * self.variable(copy, spans["slack"].start + slack.island[k])
            )
            for k in range(len(self.case.generators))
        ]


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
