"""One solve of a model as it stands, with its retries, as a result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending
from scipy import sparse

from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.blocks.opf import tighten_costs
from rpf_opt.errors import InputError
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import write
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.options import library_name
from rpf_opt.nlp.plugin import InProcessIpopt, load_suffixes
from rpf_opt.nlp.problem import Data, current_problem, memory_of
from rpf_opt.nlp.stack import Program, Stack
from rpf_opt.nlp.structure import active
from rpf_opt.solving import remarks
from rpf_opt.solving.check import check_blocks
from rpf_opt.solving.diagnosis import diagnose, explain
from rpf_opt.solving.point import Point, take_point
from rpf_opt.solving.presolve import solves_alone, start_from_flows
from rpf_opt.solving.prices import prices
from rpf_opt.solving.restarts import has_collapsed, start_soundly
from rpf_opt.solving.result import Result
from rpf_opt.solving.tolerances import COLD_DISPATCH, default_options
from rpf_opt.solving.weights import cost_weights
from rpf_opt.surrogate.omlt_block import start_from_prediction

_FEASIBLE = 1e-6  # the largest residual that counts as zero
_WORTH_A_RETRY = 1e-2
_HASTY = {"max_iter": 300, "expect_infeasible_problem": "yes"}


class Compiled(NamedTuple):
    """The model as one program, which starts at the present values."""

    program: Program
    data: Data
    variables: list[Any]  # of the first columns
    magnitudes: list[int]  # the columns of the voltage magnitudes


class Attempt:
    is_hasty = False  # a failure gets no second start and no diagnosis

    def __init__(
        self, model: Any, blocks: list[Any], solver: Any, options: Mapping[str, Any], tee: bool
    ) -> None:
        self.model, self.blocks = model, blocks
        self.solver, self.options, self.tee = solver, options, tee
        self.variables = active(model, pyo.Var)
        self.start = self._values()

    def result(self, checked: Sequence[Any]) -> Result:
        try:
            for block in filter(is_learned, self.blocks):
                if embedding := embedding_of(block.learned.network):
                    start_from_prediction(embedding)
            outcome = self._first_run()
            if not (outcome.solved or self.is_hasty or self._cut_short(outcome)):
                self._restore()
                if start_soundly(self.blocks):
                    outcome = self._run()
            finish = self._solved if outcome.solved else self._unsolved
            result = finish(outcome, checked)
        except BaseException:
            self._restore()
            raise
        splits = remarks.splits(layout(block).case for block in self.blocks)
        return replace(result, message="; ".join([result.message, *splits]))

    def program(self) -> Compiled:
        problem = current_problem(self.model)
        data = problem.data()
        none = sparse.coo_array((len(data.row_lower), len(data.start)))
        return self._compiled(Stack(problem, data.parameters, [], none), data, problem.free)

    def _compiled(self, program: Program, data: Data, variables: list[Any]) -> Compiled:
        magnitudes = {id(vm) for block in self.blocks for vm in block.vm.values()}
        columns = [k for k, variable in enumerate(variables) if id(variable) in magnitudes]
        return Compiled(program, data, variables, columns)

    def _first_run(self) -> routes.Outcome:
        is_ours = isinstance(self.solver, InProcessIpopt) or getattr(self.solver, "optional", False)
        if is_ours and not (self.options or self.tee) and solves_alone(self.model, self.blocks):
            return routes.Outcome(routes.IN_PROCESS, Ending.optimal, "Newton's method succeeded")
        start_from_flows(self.blocks)
        return self._run()

    def _run(self) -> routes.Outcome:
        defaults = default_options(self.blocks)
        is_cold = memory_of(self.model).solves <= 1 and not any(map(is_learned, self.blocks))
        if is_cold and any(layout(block).task == "opf" for block in self.blocks):
            defaults |= COLD_DISPATCH
        if self.is_hasty:
            defaults |= _HASTY
        return routes.run(self.solver, self.model, self.options, self.tee, defaults)

    def _values(self) -> list[Any]:
        return [variable.value for variable in self.variables]

    def _restore(self) -> None:
        write(self.variables, self.start)

    def _cut_short(self, outcome: routes.Outcome) -> bool:
        given = map(library_name, {**getattr(self.solver, "options", {}), **self.options})
        return outcome.ending in (Ending.maxTimeLimit, Ending.userInterrupt) or (
            outcome.ending == Ending.maxIterations and "max_iter" in given
        )

    def _solved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> Result:
        if collapsed := list(filter(has_collapsed, self.blocks)):
            outcome = self._leave_low_branch(outcome)
            collapsed = list(filter(has_collapsed, self.blocks))
        points = self._priced_points(outcome)
        notes = [remarks.collapse(block.name, points[block.name]) for block in collapsed[:3]]
        notes += remarks.reactive_limits(points)
        checks = {}
        if checked:
            names, learned = [block.name for block in checked], is_learned(checked[0])
            found = check_blocks(self.model, checked, [points[name] for name in names], learned)
            checks = dict(zip(names, found, strict=True))
        message = ", ".join([outcome.message, *notes])
        return Result(
            "solved", message, outcome.solver, outcome.objective, None, {**points}, checks
        )

    def _leave_low_branch(self, first: routes.Outcome) -> routes.Outcome:
        found = self._values()
        self._restore()
        start_soundly(self.blocks)
        second = self._run()
        if second.solved:
            return second
        write(self.variables, found)
        return first

    def _priced_points(self, outcome: routes.Outcome) -> dict[str, Point]:
        points = {block.name: take_point(block) for block in self.blocks}
        dispatches = [block for block in self.blocks if layout(block).task == "opf"]
        if not dispatches:
            return points
        objective = next(iter(active(self.model, pyo.Objective)), None)
        costs = [block.cost for block in dispatches]
        weights = cost_weights(self.model, objective, costs, outcome.dual)
        for block, weight in zip(dispatches, weights, strict=True):
            if weight is None:
                tighten_costs(block, layout(block).case)
            if objective is not None:
                point, scale = points[block.name], float(objective.sense) / (weight or 1.0)
                points[block.name] = replace(point, prices=prices(block, point, outcome, scale))
        return points

    def _unsolved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> Result:
        self._restore()
        load_suffixes(self.model, None)
        if self.is_hasty or self._cut_short(outcome) or not self.blocks:
            return self._without_point(
                outcome, outcome.ending == Ending.infeasible, outcome.message
            )
        start_soundly(self.blocks)
        try:
            diagnosis = diagnose(self.model, self.blocks)
        except InputError:  # the model has something that only the other solver takes
            return self._without_point(
                outcome, outcome.ending == Ending.infeasible, outcome.message
            )
        if diagnosis.ending != Ending.optimal:
            conflict = diagnosis.ending == Ending.infeasible
            return self._without_point(
                outcome, conflict, diagnosis.conflict if conflict else outcome.message
            )
        nearest = self._values()
        if diagnosis.mismatch < _WORTH_A_RETRY and (outcome := self._run()).solved:
            return self._solved(outcome, checked)
        if diagnosis.mismatch < _FEASIBLE:
            message = f"{outcome.message}, although the exact equations have a feasible point"
            if any(map(is_learned, self.blocks)):
                message += "; it may lie outside the training range, so polish or use exact physics"
            return self._without_point(outcome, False, message)
        write(self.variables, nearest)
        memory_of(self.model).restart = list(zip(self.variables, nearest, self.start, strict=True))
        points = {block.name: replace(take_point(block), slack=None) for block in self.blocks}
        message = explain(diagnosis, points, self.blocks)
        return Result(
            "infeasible", message, outcome.solver, _points={**points}, _limits=diagnosis.limits
        )

    def _without_point(self, outcome: routes.Outcome, infeasible: bool, message: str) -> Result:
        self._restore()
        status, names = "infeasible" if infeasible else "failed", [b.name for b in self.blocks]
        return Result(status, message, outcome.solver, _points=dict.fromkeys(names))
