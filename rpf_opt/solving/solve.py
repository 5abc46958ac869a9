"""Solve a model, check a surrogate's answer, polish it, or say why there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.layout import grid_blocks, is_learned, layout, on_exact_physics
from rpf_opt.errors import InputError
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import write
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.plugin import load_suffixes, require_model
from rpf_opt.nlp.problem import memory_of
from rpf_opt.nlp.structure import require_one_objective
from rpf_opt.solving.check import check_blocks
from rpf_opt.solving.diagnosis import diagnose, explain
from rpf_opt.solving.point import take_point
from rpf_opt.solving.prices import prices
from rpf_opt.solving.result import Result
from rpf_opt.solving.tolerances import default_options
from rpf_opt.surrogate.embedding import start_from_prediction

_FEASIBLE = 1e-6  # the largest residual that counts as zero
_WORTH_A_RETRY = 1e-2


def solve(
    model: Any,
    solver: Any = "auto",
    polish: bool = False,
    tee: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a Pyomo model and load the solution into it.

    `solver` is "auto", "rpf_ipopt" (in process), or any Pyomo solver or its name; `options` go to
    it. `polish=True` follows a surrogate's solve with one of the same model on the exact
    equations. After a failure the model has the values that it had before.
    """
    require_model(model)
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {type(options).__name__}")
    require_one_objective(list(model.component_data_objects(pyo.Objective, active=True)))
    chosen, blocks = routes.choose(solver, model), grid_blocks(model)
    learned = [block for block in blocks if is_learned(block)]
    _leave_infeasible_point(model)
    memory_of(model).solves += 1
    result = _Attempt(model, blocks, chosen, options or {}, tee).result(learned)
    if not (polish and learned) or result.status == "infeasible":
        return result
    with on_exact_physics(learned):
        polished = _Attempt(model, blocks, chosen, options or {}, tee).result(learned)
    return replace(polished, unpolished=result)


def _leave_infeasible_point(model: Any) -> None:
    """A collapsed voltage would lead the next solve to the low branch of the nose curve."""
    memory = memory_of(model)
    for variable, left, earlier in memory.restart:
        if not variable.fixed and variable.value == left:
            variable.set_value(earlier, True)
    memory.restart = []


class _Attempt:
    def __init__(
        self, model: Any, blocks: list[Any], solver: Any, options: Mapping[str, Any], tee: bool
    ) -> None:
        self.model, self.blocks = model, blocks
        self.solver, self.options, self.tee = solver, options, tee
        self.variables = [v for part in model.component_objects(pyo.Var) for v in part.values()]
        self.start = [variable.value for variable in self.variables]

    def result(self, checked: Sequence[Any]) -> Result:
        try:
            for block in filter(is_learned, self.blocks):
                if embedding := embedding_of(block.learned.network):
                    start_from_prediction(embedding)
            outcome = self._run()
            return (
                self._solved(outcome, checked)
                if outcome.solved
                else self._unsolved(outcome, checked)
            )
        except BaseException:
            self._restore()
            raise

    def _run(self) -> routes.Outcome:
        defaults = default_options(self.blocks)
        return routes.run(self.solver, self.model, self.options, self.tee, defaults)

    def _restore(self) -> None:
        write(self.variables, self.start)

    def _solved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> Result:
        objectives = self.model.component_data_objects(pyo.Objective, active=True)
        sign = next((float(objective.sense) for objective in objectives), None)
        points = {}
        for block in self.blocks:
            point = take_point(block)
            if sign is not None and layout(block).task == "opf":
                lmp = prices(block, point, outcome.dual)
                point = point if lmp is None else replace(point, lmp=sign * lmp)
            points[block.name] = point
        checks = {}
        if checked:
            names, learned = [block.name for block in checked], is_learned(checked[0])
            found = check_blocks(self.model, checked, [points[name] for name in names], learned)
            checks = dict(zip(names, found, strict=True))
        return Result(
            "solved", outcome.message, outcome.solver, outcome.objective, None, {**points}, checks
        )

    def _unsolved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> Result:
        self._restore()
        load_suffixes(self.model, None)
        cut_short = outcome.ending in (Ending.maxTimeLimit, Ending.userInterrupt) or (
            outcome.ending == Ending.maxIterations
            and "max_iter" in {**getattr(self.solver, "options", {}), **self.options}
        )
        if cut_short or not self.blocks:
            return self._without_point(
                outcome, outcome.ending == Ending.infeasible, outcome.message
            )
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
        nearest = [variable.value for variable in self.variables]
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
