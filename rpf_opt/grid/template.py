"""What each copy of a grid is made of: numbered variables, and rows that are sums of terms.

A period is a copy with other loads, and an outage a copy with a branch's switch open. The same
terms give a row's numbers and derivatives on arrays, and its Pyomo expression when it is asked for.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rpf_opt.grid import derived_laws as laws
from rpf_opt.grid.base_power import power_scale, rating_scale
from rpf_opt.grid.bounds import injector_bounds, operating_bounds, rated_ends
from rpf_opt.grid.case import Case
from rpf_opt.grid.equipment import KINDS
from rpf_opt.grid.formula import Law
from rpf_opt.grid.limits import (
    Limit,
    ReactiveRule,
    angle_if_closed,
    beyond_line,
    capability_curves,
    case_limits,
    power_factors,
    switched_angle_limits,
)
from rpf_opt.grid.security import Margins
from rpf_opt.grid.slack import Slack
from rpf_opt.grid.switches import GeneratorSwitches
from rpf_opt.grid.terms import Term, wiring

KIRCHHOFF = ("kcl_real", "kcl_imag", "kvl")
FLOWS = ("p_from", "q_from", "p_to", "q_to")
SWITCHES = (*GeneratorSwitches._fields, "closed_end")  # an outage's, which are never variables
_NOT_POWERS = ("vm", "phi", "injector_state", "gen_vref", "tap", "shift", "impedance", "closed")


class Template:
    """`columns` and `rows` give the span of each name, and `keys` its index as users know it.

    The variables are those of an OPF block, then each island's `slack`, which the generators share,
    and with `margins`, for an outage, the `switches` of the generators and of the branches' ends.
    All but the controls and the switches are `dependent`: a power flow sets them. A period's slack
    must come out as 0.

    The rows are the `equations`, each island's `balance` of power over its `balanced` buses, and
    the `limits`. The last limits, `bound`, are the dependent variables themselves. The flows
    follow after `row_count`, since they are only read.

    After an outage with corrective action, each generator makes a `move`, and then gives its
    `output`. The moves must leave the slack at 0.

    A generator `without_q` has its gen_q at 0 for good, so its gen_vref is dependent instead.
    """

    def __init__(
        self,
        case: Case,
        on_current: bool,
        slack: Slack,
        balanced: np.ndarray | None = None,
        margins: Margins | None = None,
        without_q: np.ndarray | None = None,
    ) -> None:
        self.case, self.on_current, self.slack, self.balanced = case, on_current, slack, balanced
        self.without_q = np.zeros(len(case.generators), bool) if without_q is None else without_q
        self._recipe = case, on_current, slack, balanced, margins, without_q
        self.is_outage = margins is not None
        self.moves = np.array(() if margins is None else margins.moves)  # the largest, in p.u.
        self.is_corrective = bool(len(self.moves))
        self.keys = _variable_keys(case, self.is_outage, self.is_corrective)
        self.columns, self.size = _spans(self.keys)
        self.voltages = slice(0, self.columns["phi"].stop)
        self.controls = slice(self.columns["gen_p"].start, self.columns["gen_q"].start)
        self.switches = slice(self.columns[SWITCHES[0]].start, self.size)
        vref, q = (np.arange(self.size)[self.columns[name]] for name in ("gen_vref", "gen_q"))
        by_reactive_law = np.where(self.without_q, vref, q)
        self.by_a_law = np.r_[by_reactive_law, self.columns.get("output", slice(0))]
        self.dependent = np.r_[: self.controls.start, self.by_a_law, self.columns["slack"]]
        self.limits_of_case = case_limits(case, on_current)
        if margins is not None:
            self.limits_of_case = margins.applied_to(self.limits_of_case)
        self._ratings = rated_ends(case, self.limits_of_case)
        self._rules: dict[str, dict[Any, ReactiveRule]] = {
            "capability": capability_curves(case),
            "power_factor": power_factors(case),
        }
        self.angle_rules = {} if self.is_outage else switched_angle_limits(case)
        row_keys = self._row_keys()
        self.rows, self.all_rows = _spans(row_keys)
        self.keys |= row_keys
        self.row_count = self.rows["bound"].stop
        self.laws = slice(self.rows["reactive_law"].start, self.rows["output_law"].stop)
        self.equations = slice(0, self.laws.stop)
        self.limits = slice(self.rows["capability"].start, self.row_count)
        self.slack_rows = slice(self.row_count - len(case.islands), self.row_count)
        self._places: dict[str, dict[Any, int]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Template":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Template, self._recipe

    def with_no_q(self, without_q: np.ndarray) -> "Template":
        return Template(*self._recipe[:-1], without_q)

    def places(self, name: str) -> dict[Any, int]:
        """For each key of a variable or a row, its number."""
        if name not in self._places:
            span = self.columns.get(name) or self.rows[name]
            self._places[name] = {key: k for k, key in enumerate(self.keys[name], span.start)}
        return self._places[name]

    def column_key(self, column: int) -> tuple[str, Any]:
        return self._key(self.columns, column)

    def row_key(self, row: int) -> tuple[str, Any]:
        return self._key(self.rows, row)

    def _key(self, spans: dict[str, slice], number: int) -> tuple[str, Any]:
        name = next(name for name, span in spans.items() if number < span.stop)
        return name, self.keys[name][number - spans[name].start]

    def _row_keys(self) -> dict[str, Sequence[Any]]:
        keys = self.keys
        return {
            **dict.fromkeys(("kcl_real", "kcl_imag"), keys["vm"]),
            "kvl": range(1, self.case.cycles.shape[0] + 1),
            "at_rest": keys["injector_state"],
            "reactive_law": keys["gen_q"],
            "output_law": keys.get("output", []),
            "balance": self.case.buses.number[self.case.islands.reference_bus].tolist(),
            **{name: [] if self.is_outage else list(each) for name, each in self._rules.items()},
            "angle_limit": list(self.angle_rules),
            "flow_limit": list(self._ratings),
            "bound": self.dependent.tolist(),
            **dict.fromkeys(FLOWS, keys["phi"]),
        }

    @cached_property
    def bounds(self) -> Limit:
        """Of the variables. Equipment has its range only where it is decided."""
        case, ends = self.case, np.tile([[-np.inf], [np.inf]], self.size)
        for name, limit in operating_bounds(case, self.limits_of_case).items():
            ends[:, self.columns[name]] = limit
        if self.is_outage:  # a lost branch keeps its angle, which may then be any
            ends[:, self.columns["phi"]] = self.limits_of_case.bounds["phi"]
        if self.is_corrective or not self.is_outage:
            ends[:, self.columns["slack"]] = 0.0
        if self.is_corrective:
            ends[:, self.columns["move"]] = 0.0 - self.moves, self.moves
            ends[:, self.columns["output"]] = case.generators.p_min, case.generators.p_max
        for key, rated in injector_bounds(case).items():
            ends[:, self.places("injector_control")[key]] = rated
        for control in case.equipment.controls:
            ends[:, self.places(control.kind)[control.number]] = control.low, control.high
        return Limit(*ends)

    @cached_property
    def row_bounds(self) -> np.ndarray:
        """Lower, then upper. Those of the rows `bound` are each copy's own."""
        ends = np.zeros((2, self.row_count))
        for name, rules in self._rules.items():
            for key, row in self.places(name).items():
                ends[:, row] = rules[key].low, rules[key].high
        for number, row in self.places("angle_limit").items():
            ends[:, row] = self.angle_rules[number].low, self.angle_rules[number].high
        ends[0, self.rows["flow_limit"]] = -np.inf
        ends[1, self.rows["flow_limit"]] = np.square(list(self._ratings.values()))
        return ends

    @cached_property
    def power_scale(self) -> float:
        return power_scale(self.case)

    @cached_property
    def column_scales(self) -> np.ndarray:
        """For each variable, what a change of it is measured against: 1, unless it is a power."""
        scales = np.full(self.size, self.power_scale)
        for name in self.columns.keys() & _NOT_POWERS:
            scales[self.columns[name]] = 1.0
        return scales

    @cached_property
    def limit_scales(self) -> np.ndarray:
        """For each of the rows `limits`, what its violation is measured against, in p.u."""
        scales = np.full(self.row_count, self.power_scale)
        scales[self.rows["bound"]] = self.column_scales[self.dependent]
        scales[self.rows["angle_limit"]] = 1.0
        ratings = np.array(list(self._ratings.values()))
        scales[self.rows["flow_limit"]] = rating_scale(self.case, ratings)
        return scales[self.limits]

    @cached_property
    def terms(self) -> list[Term]:
        """An output whose row is -1 goes nowhere."""
        physics = [self._switched(term) for term in _alike_joined(wiring(self.case).terms)]
        branches = [term for term in physics if term.kind == "branch"]
        terms = [term for term in physics if term.kind != "generator"]
        terms += [
            *self._generators(),
            *self._definitions(),
            *self._balances(physics),
            *self._flows(branches),
        ]
        return [term for term in terms if len(term.rows)]

    def _switched(self, term: Term) -> Term:
        if not (self.is_outage and term.kind == "branch"):
            return term
        closed = np.r_[self.columns["closed_end"]].reshape(2, -1).T[_branches(term)]
        law = laws.switched_ends(term.law, term.inputs.shape[1])
        return replace(term, law=law, inputs=np.column_stack([term.inputs, closed]))

    def _generators(self) -> Iterator[Term]:
        """Their currents, with their shares of the slack, and their reactive laws."""
        gens, plain = self.case.generators, wiring(self.case).of_kind("generator")[0]
        p, q, vref = (np.r_[self.columns[name]] for name in ("gen_p", "gen_q", "gen_vref"))
        slacks = self.columns["slack"].start + self.slack.island[: len(gens)]
        inputs = np.column_stack([gens.bus, p, q, vref, slacks])
        parameters = np.column_stack([self.slack.shift[: len(gens)], gens.k_v])
        rows = np.column_stack([plain.rows, np.r_[self.rows["reactive_law"]]])
        if self.is_outage:
            switches = (np.r_[self.columns[name]] for name in GeneratorSwitches._fields)
            inputs, law = np.column_stack([inputs, *switches]), laws.after_outage
            if self.is_corrective:
                moves = (np.r_[self.columns[name]] for name in ("move", "output"))
                inputs, law = np.column_stack([inputs, *moves]), laws.after_correction
                rows = np.column_stack([rows, np.r_[self.rows["output_law"]]])
            yield Term("generator", law, inputs, parameters, rows)
            return
        for own, law in ((~self.without_q, laws.drooping), (self.without_q, laws.without_droop)):
            yield Term("generator", law, inputs[own], parameters[own], rows[own])

    def _definitions(self) -> Iterator[Term]:
        p, q = np.r_[self.columns["gen_p"]], np.r_[self.columns["gen_q"]]
        yield self._term("bound", laws.itself, [self.dependent], [])
        yield self._term("balance", laws.itself, [np.r_[self.columns["slack"]]], [])
        for name, rules in self._rules.items():
            if self.keys[name]:
                k, slope, origin, *_ = map(np.array, zip(*rules.values(), strict=True))
                yield self._term(name, beyond_line, [p[k], q[k]], [slope, origin])
        if self.angle_rules:
            angles, switches = (
                [self.places(name)[number] for number in self.angle_rules]
                for name in ("phi", "closed")
            )
            middles = [rule.middle for rule in self.angle_rules.values()]
            yield self._term("angle_limit", angle_if_closed, [angles, switches], [middles])

    def _term(self, name: str, law: Law, inputs: list[Any], parameters: list[Any]) -> Term:
        rows = np.r_[self.rows[name]][:, None]
        given = np.reshape(parameters, (len(parameters), len(rows))).T
        return Term(name, law, np.column_stack(inputs), given, rows)

    def _balances(self, physics: list[Term]) -> Iterator[Term]:
        """The slack, plus the power that flows into the buses."""
        rows = self.rows["balance"].start + self.case.islands.of_bus
        rows = rows if self.balanced is None else np.where(self.balanced, rows, -1)
        for term in (each for each in physics if each.kind != "cycle"):
            ends = 2 if term.kind == "branch" else 1
            yield replace(term, law=laws.powers(term.law, ends), rows=rows[term.inputs[:, :ends]])

    def _flows(self, branches: list[Term]) -> Iterator[Term]:
        is_rated = np.isfinite(self.case.branches.rating)
        limits = np.full((len(is_rated), 2), -1)
        limits[is_rated] = np.r_[self.rows["flow_limit"]].reshape(-1, 2)
        flows = np.column_stack([np.r_[self.rows[name]] for name in FLOWS])
        for term in branches:
            own = _branches(term)
            yield replace(term, law=laws.squared_flows(term.law, self.on_current), rows=limits[own])
            yield replace(term, law=laws.flows(term.law), rows=flows[own])

    @cached_property
    def _sources(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each row's outputs start, in a list of (term, element, output)."""
        found = []
        for number, term in enumerate(self.terms):
            element, output = np.nonzero(term.rows >= 0)
            found.append([term.rows[element, output], 0 * element + number, element, output])
        rows, *sources = np.hstack(found)
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(self.all_rows + 1))
        return starts, np.column_stack(sources)[order]

    def summands(self, row: int, variable: Callable[[int], Any]) -> list[Any]:
        """Of one row, on whatever `variable` gives for a column."""
        (starts, sources), found = self._sources, []
        for number, element, output in sources[starts[row] : starts[row + 1]].tolist():
            term = self.terms[number]
            inputs = map(variable, term.inputs[element].tolist())
            found.append(term.law(*inputs, *term.parameters[element].tolist())[output])
        return found


def _variable_keys(case: Case, is_outage: bool, is_corrective: bool) -> dict[str, Sequence[Any]]:
    gens, branches = case.generators.number.tolist(), case.branches.number.tolist()
    kinds = filter(case.equipment.of, KINDS)
    return {
        "vm": case.buses.number.tolist(),
        "phi": branches,
        "injector_state": [(each.name, key) for each in case.injectors for key in each.states],
        **dict.fromkeys(("gen_p", "gen_vref"), gens),
        **dict.fromkeys(("load_p", "load_q"), case.loads.number.tolist()),
        "injector_control": [(each.name, key) for each in case.injectors for key in each.controls],
        **{kind: [each.number for each in case.equipment.of(kind)] for kind in kinds},
        "gen_q": gens,
        "slack": range(len(case.islands)),
        **(dict.fromkeys(("move", "output"), gens) if is_corrective else {}),
        **dict.fromkeys(GeneratorSwitches._fields, gens if is_outage else []),
        "closed_end": [(k, end) for end in ("from", "to") for k in branches] if is_outage else [],
    }


def _spans(keys: dict[str, Sequence[Any]]) -> tuple[dict[str, slice], int]:
    ends = np.cumsum([0, *map(len, keys.values())]).tolist()
    return {name: slice(*ends[k : k + 2]) for k, name in enumerate(keys)}, ends[-1]


def _branches(term: Term) -> np.ndarray:
    return np.arange(len(term.rows)) if term.branches is None else term.branches


def _alike_joined(terms: Sequence[Term]) -> list[Term]:
    """Injectors with equal laws become one term, which is evaluated for them all at once."""
    alike = defaultdict(list)
    for term in (each for each in terms if each.kind == "injector"):
        alike[term.law, term.rows.shape].append(term)
    joined = [term for term in terms if term.kind != "injector"]
    for group in alike.values():
        arrays = zip(*((each.inputs, each.parameters, each.rows) for each in group), strict=True)
        inputs, parameters, rows = map(np.vstack, arrays)
        joined.append(Term("injector", group[0].law, inputs, parameters, rows))
    return joined
