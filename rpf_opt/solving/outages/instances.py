"""Outages for the in-process IPOPT: one block with switches, differentiated once for them all."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending
from scipy import sparse

from rpf_opt.blocks.outage import Security, unknowns
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import as_bounds, read, read_bounds
from rpf_opt.nlp.elastic import Softened, Softness
from rpf_opt.nlp.pattern import Pattern
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import Data, current_problem
from rpf_opt.nlp.programs import run_program
from rpf_opt.nlp.repeated import Placing, Repeated
from rpf_opt.nlp.stack import Stack
from rpf_opt.solving.prices import load_prices

_NEAR = 0.8  # of a rating: a flow that has stayed below it has no row yet
_VM_GIVE = 0.1  # p.u. of voltage that count as much as one of power, when limits give way
_NO_MATCHING = {"mumps_permuting_scaling": 0}  # with it, coupled grids take twice as long


class Instances:
    """The outages in use, by position. Arrays have a row for each."""

    def __init__(self, security: Security) -> None:
        self.security, self._block = security, pyo.Block(concrete=True)
        block, case = self._block, security.own.case
        block.closed = pyo.Var(range(len(case.branches)))
        security.build(block, list(block.closed.values()))
        self._own, controls = unknowns(block), security.own.controls
        rows = list(block.component_data_objects(pyo.Constraint))
        self._row_bounds = as_bounds([each.to_bounded_expression()[::2] for each in rows])
        self._is_limit = self._row_bounds[0] < self._row_bounds[1]
        variables = [*self._own, *controls, *block.closed.values()]
        varied = np.zeros(len(variables), dtype=bool)
        varied[: len(self._own) + len(controls)] = [not v.fixed for v in (*self._own, *controls)]
        position = {id(variable): k for k, variable in enumerate(variables)}
        self._pattern = Pattern([each.body for each in rows], position, varied)
        self.use([])

    def use(self, lost: list[int], unsolvable: Sequence[bool] = ()) -> None:
        """Start anew with these outages."""
        self.lost: list[int] = []
        self.values, self.used = (
            np.zeros((0, len(self._own))),
            np.zeros((0, len(self._is_limit)), bool),
        )
        self.duals, self.unsolvable = np.zeros(self.used.shape), np.zeros(0, dtype=bool)
        self.add(lost, unsolvable)

    def add(self, lost: list[int], unsolvable: Sequence[bool]) -> None:
        """One that is in use already starts again from its power flow."""
        new = [k for k in lost if k not in self.lost]
        self.lost += new
        self.values, self.used = (
            np.pad(a, ((0, len(new)), (0, 0))) for a in (self.values, self.used)
        )
        self.unsolvable = np.pad(self.unsolvable, (0, len(new)))
        if lost:
            rows = [self.lost.index(k) for k in lost]
            self.values[rows] = self.security.starts(lost)
            self.unsolvable[rows] |= np.array(unsolvable)
            levels = self._pattern.values(self._constants()[:, self._pattern.columns])
            self.used |= ~self._is_limit | (levels > _NEAR**2 * self._row_bounds[1])

    def _constants(self) -> np.ndarray:
        own = self.security.own
        closed = np.arange(len(own.case.branches)) != np.reshape(self.lost, (-1, 1))
        return np.hstack([self.values, np.tile(read(own.controls), (len(self.lost), 1)), closed])

    def part(self, known: Mapping[int, int], first: int) -> Repeated:
        """Its variables are numbered from `first`."""
        constants, count = self._constants(), len(self._own)
        column, controls = np.full(constants.shape, -1), self.security.own.controls
        column[:, :count] = first + np.arange(self.values.size).reshape(self.values.shape)
        column[:, count : count + len(controls)] = [known.get(id(each), -1) for each in controls]
        read_ones = self._pattern.columns
        placing = Placing(column[:, read_ones], constants[:, read_ones])
        return Repeated(self._pattern, placing, self.used)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the variables, and of the rows in use."""
        rows = self._row_bounds[:, np.nonzero(self.used)[1]]
        return np.tile(read_bounds(self._own), len(self.lost)), rows

    def softness(self, first: int) -> tuple[np.ndarray, ...]:
        """The group and the give of each row in use, then of each variable."""
        (instance, row), n = np.nonzero(self.used), len(self.security.own.case.buses)
        soft = self._is_limit[row] | (self.unsolvable[instance] & (row < 2 * n))
        row_give = np.where(self._is_limit, 2 * np.sqrt(self._row_bounds[1]), 1.0)[row]
        owner, column = np.divmod(np.arange(self.values.size), len(self._own))
        give = np.where(column < n, _VM_GIVE, 1.0)
        return np.where(soft, first + instance, -1), row_give, first + owner, give

    def load_duals(self) -> list[np.ndarray]:
        """For each outage, the duals of P and Q drawn at each bus."""
        n = len(self.security.own.case.buses)
        return [load_prices(*each) for each in zip(self.duals, self.values[:, :n], strict=True)]


class Joint:
    """The model as it stands, with the instances of each secure OPF beside it."""

    def __init__(self, model: Any, groups: Sequence[Instances], tee: bool) -> None:
        self._model, self._groups, self._tee = model, groups, tee
        self._problem = current_problem(model)

    @property
    def variables(self) -> list[Any]:
        return self._problem.free

    def program(self) -> tuple[Stack, Data]:
        problem, groups, own = self._problem, self._groups, self._problem.data()
        known = {id(variable): k for k, variable in enumerate(problem.free)}
        self._firsts = np.cumsum([len(problem.free), *(each.values.size for each in groups)])
        parts = [each.part(known, first) for each, first in zip(groups, self._firsts, strict=False)]
        bounds, rows = zip(*(each.bounds() for each in groups), strict=True)
        lower, upper = np.hstack([[own.lower, own.upper], *bounds])
        row_lower, row_upper = np.hstack([[own.row_lower, own.row_upper], *rows])
        start = np.concatenate([own.start, *(each.values.ravel() for each in groups)])
        data = Data(start, np.zeros(0), lower, upper, row_lower, row_upper, own.conflicts)
        return Stack(
            problem, own.parameters, parts, sparse.coo_array((len(row_lower), len(start)))
        ), data

    def solve(self, options: Mapping[str, Any]) -> routes.Outcome:
        program, data = self.program()
        answer = run_program(program, data, {**_NO_MATCHING, **options}, self._tee)
        if answer.ending != Ending.optimal:
            return routes.Outcome(routes.IN_PROCESS, answer.ending, answer.message)
        if not (worst := answer.violations.max(initial=0.0)) <= routes.ACCEPTED_VIOLATION:
            message = f"its point violates a constraint by {worst:.2g}"
            return routes.Outcome(routes.IN_PROCESS, Ending.other, message)
        problem, size = self._problem, len(self._problem.free)
        own, *others = program.split(problem.sign * answer.duals)
        for each, duals in zip(self._groups, others, strict=True):
            each.duals = np.zeros(each.used.shape)
            each.duals[each.used] = duals
        bound_duals = problem.sign * answer.bound_duals[:size]
        part = replace(
            answer, problem=problem, x=answer.x[:size], duals=own, bound_duals=bound_duals
        )
        self._load(part, answer.x)
        load_suffixes(self._model, part)
        objective = problem.sign * answer.objective if problem.structure.objectives else None
        return routes.Outcome(
            routes.IN_PROCESS, answer.ending, answer.message, part.dual, objective, part.bound_dual
        )

    def ease(self, options: Mapping[str, Any]) -> list[np.ndarray] | None:
        """Minimise the sum of the amounts by which each outage misses its limits; returns them."""
        program, data = self.program()
        firsts = np.cumsum([0, *(len(each.lost) for each in self._groups)])
        parts = [each.softness(first) for each, first in zip(self._groups, firsts, strict=False)]
        rows, row_gives, bounds, bound_gives = zip(*parts, strict=True)
        hard = [
            -np.ones(len(each), dtype=np.int64)
            for each in (self._problem.constraints, self._problem.free)
        ]
        group = np.concatenate([hard[0], *rows, hard[1], *bounds])
        give = np.concatenate([-hard[0], *row_gives, -hard[1], *bound_gives])
        softened = Softened(
            program, data, Softness(group, give, np.ones(firsts[-1]), np.zeros(program.size))
        )
        answer = run_program(softened, softened.data, {**_NO_MATCHING, **options}, self._tee)
        if answer.ending != Ending.optimal:
            return None
        x = answer.x[: program.size]
        self._load(replace(answer, problem=self._problem, x=x[: self._firsts[0]]), x)
        return np.split(softened.needs(x), firsts[1:-1])

    def _load(self, own: Any, x: np.ndarray) -> None:
        own.load()
        for each, values in zip(self._groups, np.split(x, self._firsts[:-1])[1:], strict=True):
            each.values = values.reshape(each.values.shape).copy()
