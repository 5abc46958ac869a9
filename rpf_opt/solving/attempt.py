"""One solve of a model as it stands, with its retries and its diagnosis, as a result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import write
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.kinks import solve_through_kinks
from rpf_opt.nlp.options import library_name
from rpf_opt.nlp.plugin import InProcessIpopt, load_suffixes
from rpf_opt.nlp.problem import Data, current_problem, memory_of
from rpf_opt.nlp.stack import Program
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving import answers, remarks
from rpf_opt.solving.diagnosis import messages
from rpf_opt.solving.diagnosis.elastic import Stage
from rpf_opt.solving.diagnosis.findings import diagnose
from rpf_opt.solving.engine.assembly import Assembly
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.rounds import Rounds
from rpf_opt.solving.engine.study import Settings, Study
from rpf_opt.solving.network_routes import NetworkRoutes
from rpf_opt.solving.presolve import BY_NEWTON, solves_alone, start_from_flows
from rpf_opt.solving.restarts import has_collapsed, has_soared, start_soundly
from rpf_opt.solving.suffixes import fill_suffixes
from rpf_opt.solving.tolerances import COLD_DISPATCH, default_options
from rpf_opt.solving.weights import settle_costs
from rpf_opt.surrogate.omlt_block import start_from_prediction

_WORTH_A_RETRY = 1e-2  # the largest residual of a plain block
_RETRIES = 3  # from a point that keeps the limits; the last is on the full model
_FINAL = (Ending.optimal, Ending.maxTimeLimit, Ending.userInterrupt, Ending.maxEvaluations)
_HASTY = {"max_iter": 300, "expect_infeasible_problem": "yes"}
# IPOPT takes hundreds of iterations to prove infeasibility, which the diagnosis shows sooner.
_IMPATIENT = {"max_resto_iter": 0, "expect_infeasible_problem": "yes"}
_IMPATIENT |= {"expect_infeasible_problem_ytol": 1e6}


class Compiled(NamedTuple):
    """The model as one program, which starts at the present values."""

    program: Program
    data: Data
    variables: list[Any]  # of the first columns
    magnitudes: list[int]  # the columns of the voltage magnitudes


class Attempt:
    is_hasty = False  # a failure gets no second start and no diagnosis

    def __init__(self, model: Any, blocks: list[Any], plans: list[Any], settings: Settings) -> None:
        self.model, self.blocks, self.settings, self.tee = model, blocks, settings, settings.tee
        self.variables = active(model, pyo.Var)
        self.start = self._values()
        with PauseGC():
            self.study = Study(model, blocks, plans, settings)
        self.has_copies = bool(self.study.grids)
        self._cases = [layout(block).case for block in blocks]
        self._cases += [grid.template.case for grid in self.study.periods.values()]
        self._defaults = default_options(blocks, self._cases)
        self._rounds, self._count = Rounds(self.study, {}, {}), 0
        self._network_routes = NetworkRoutes(self.study)

    def result(self, checked: Sequence[Any]) -> Result:
        try:
            with self.study.directions.undo:
                result = self._result(checked)
        except BaseException:
            self._restore()
            raise
        notes = [*self._network_routes.remarks(), *remarks.splits(self._cases)]
        return replace(result, message="; ".join([result.message, *notes]))

    def program(self) -> Compiled:
        """With the limits and the outages of the last round."""
        study = self.study.read_again()
        assembly = Assembly(problem := current_problem(self.model), study.grids)
        magnitudes = {id(vm) for block in self.blocks for vm in block.vm.values()}
        columns = [k for k, variable in enumerate(problem.free) if id(variable) in magnitudes]
        for share in assembly.shares:
            columns += share.numbers[share.places[1] < len(share.grid.template.case.buses)].tolist()
        return Compiled(assembly.program, assembly.data, problem.free, sorted(set(columns)))

    def _result(self, checked: Sequence[Any]) -> Result:
        if contradiction := messages.contradictions(self.study):
            return self._no_answer("rpf.solve", True, contradiction)
        outcome = self._first_run()
        if not (self._is_final(outcome) or self._count > 1 or self.study.periods):
            self._restore()
            if start_soundly(self.blocks):
                outcome = self._run()
        for left in reversed(range(_RETRIES if self.has_copies else 1)):
            if self._is_final(outcome):
                break
            if isinstance(found := self._diagnose_and_retry(outcome, left == 0), Result):
                return found
            outcome = found
        if outcome.solved and any(has_collapsed(each) or has_soared(each) for each in self.blocks):
            outcome = self._leave_root(outcome)
            for block in filter(has_soared, self.blocks) if outcome.solved else ():
                return self._no_answer(outcome.solver, False, remarks.absurd_root(block))
        return self._solved(outcome, checked) if outcome.solved else self._failed(outcome)

    def _first_run(self) -> routes.Outcome:
        solver, options, tee, *_ = self.settings
        for block in filter(is_learned, self.blocks):
            if embedding := embedding_of(block.learned.network):
                start_from_prediction(embedding)
        is_ours = self.settings.is_in_process or getattr(solver, "optional", False)
        is_plain = is_ours and not (options or tee or self.has_copies)
        if is_plain and solves_alone(self.model, self.blocks):
            return routes.Outcome(routes.IN_PROCESS, Ending.optimal, BY_NEWTON)
        start_from_flows(self.blocks)
        return self._run({} if self.is_hasty else _IMPATIENT)

    def _run(self, haste: dict[str, Any] | None = None) -> routes.Outcome:
        run = partial(self._run_rounds, haste or {})
        is_in_process = isinstance(self.settings.solver, InProcessIpopt)
        outcome, has_switched = solve_through_kinks(self.model, run, is_in_process)
        self._network_routes.note_run(has_switched)
        return outcome

    def _run_rounds(self, haste: dict[str, Any], more: Mapping[str, Any]) -> routes.Outcome:
        """Where "auto" chose slopes that do not settle, the full model goes on from there."""
        defaults = self._defaults | (_HASTY if self.is_hasty else {}) | dict(more)
        is_cold = memory_of(self.model).solves <= 1 and not any(map(is_learned, self.blocks))
        if is_cold and any(layout(block).task == "opf" for block in self.blocks):
            defaults |= COLD_DISPATCH
        self._rounds = rounds = Rounds(self.study, defaults, haste)
        outcome = rounds.run()
        self._count += rounds.count
        is_unsettled = outcome.ending == Ending.maxEvaluations and rounds.is_reduced
        if is_unsettled and self.settings.method == "auto":
            self.study.use_full_model()
            return self._run_rounds({}, more)
        return outcome

    def _is_final(self, outcome: routes.Outcome) -> bool:
        given = map(library_name, self.settings.all_options)
        ran_out = outcome.ending == Ending.maxIterations and "max_iter" in given
        # A step on slopes may have no solution although the model has one.
        is_hasty = self.is_hasty and not self._rounds.is_reduced
        has_grids = self.blocks or self.has_copies
        return outcome.ending in _FINAL or ran_out or is_hasty or not has_grids

    def _diagnose_and_retry(self, failed: routes.Outcome, is_last: bool) -> Result | routes.Outcome:
        """If the limits can hold, the rounds start again from a point that keeps them."""
        if not self._rounds.intact_holds:
            write(self.variables, self.start)
            start_soundly(self.blocks)
        if (finding := diagnose(self.study, self._defaults, self._rounds.intact_holds)) is None:
            goes_on = self.has_copies and self.settings.is_in_process and not is_last
            return self._run() if goes_on else self._failed(failed)
        if finding.conflict:
            return self._failed(replace(failed, ending=Ending.infeasible, message=finding.conflict))
        if finding.miss <= TOLERANCE:
            if is_last and self.settings.method == "auto":
                self.study.use_full_model()
            if (outcome := self._run()).solved or not is_last:
                return outcome
            message = f"{outcome.message}, although the exact equations have a feasible point"
            if any(map(is_learned, self.blocks)):
                message += "; it may lie outside the training range, so polish or use exact physics"
            return self._no_answer(outcome.solver, False, message)
        result = answers.least_infeasible(self.study, finding, failed.solver)
        nearest, of_blocks = self._values(), finding.stage == Stage.BLOCKS
        if of_blocks and finding.miss < _WORTH_A_RETRY and (outcome := self._run()).solved:
            return outcome
        if self.study.directions.has_closed:
            return self._failed(replace(failed, message=result.message))
        self._restore()
        if of_blocks:
            write(self.variables, nearest)
            left = zip(self.variables, nearest, self.start, strict=True)
            memory_of(self.model).restart = list(left)
        return result

    def _leave_root(self, first: routes.Outcome) -> routes.Outcome:
        found = self._values()
        write(self.variables, self.start)
        start_soundly(self.blocks)
        if (second := self._run()).solved:
            return second
        write(self.variables, found)
        return self._run() if self.has_copies else first  # their arrays are the second run's

    def _values(self) -> list[Any]:
        return [variable.value for variable in self.variables]

    def _restore(self) -> None:
        """Variables that were made during the solve start afresh."""
        for grid in self.study.periods.values():
            copies, numbers = grid.iterate.copies, grid.iterate.numbers
            made, at = copies.made_in(numbers)
            write(made, copies.defaults(numbers)[0][at])
        write(self.variables, self.start)
        fill_suffixes(self.study, is_solved=False)
        load_suffixes(self.model, None)

    def _failed(self, outcome: routes.Outcome) -> Result:
        if self.study.directions.has_closed:  # so nothing is proven
            message = f"with each battery held to one direction in a period, {outcome.message}"
            return self._no_answer(outcome.solver, False, message)
        return self._no_answer(outcome.solver, outcome.ending == Ending.infeasible, outcome.message)

    def _no_answer(self, solver: str, is_infeasible: bool, message: str) -> Result:
        self._restore()
        status = "infeasible" if is_infeasible else "failed"
        return answers.no_answer(self.study, status, message, solver)

    def _solved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> Result:
        settle_costs(self.model, [*self.blocks, *self.study.periods])
        fill_suffixes(self.study, is_solved=True)
        method = " on the full model" * (self.has_copies or self.settings.method != "auto")
        if self._rounds.is_reduced:
            method = f" by the reduced method in {self._count} rounds"
            method += ", and the exact power flow meets every limit"
        notes = [remarks.collapse(block) for block in filter(has_collapsed, self.blocks)][:3]
        outcome = replace(outcome, message=", ".join([outcome.message + method, *notes]))
        return answers.solution(self.study, outcome, checked)
