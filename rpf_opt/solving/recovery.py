"""The policy for a run that gives no sound solution: start again, diagnose, or give up.

In order, it tries sound voltages as a start, then asks the diagnosis for the least infeasible
point. If that point keeps the limits, the solver starts from it. If not, it is the result.
"""

from dataclasses import replace

import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.nlp import deadline
from rpf_opt.nlp.options import library_name
from rpf_opt.nlp.problem import memory_of
from rpf_opt.nlp.routes import Outcome
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving import answers, remarks
from rpf_opt.solving.diagnosis.elastic import Stage
from rpf_opt.solving.diagnosis.findings import Finding, diagnose
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.rounds import OUT_OF_TIME
from rpf_opt.solving.restarts import has_collapsed, is_on_a_high_root, start_from_estimate
from rpf_opt.solving.runner import Runner

# With copies, the solver starts this often from a point that keeps the limits. The last of these
# runs is in the full space.
_RETRIES_WITH_COPIES = 3
# In p.u. of current. A plain block whose least residual is smaller may yet be feasible.
_RESIDUAL_WORTH_A_RETRY = 1e-2
_LOST_AT_A_CORNER = (
    "the solver lost its way at the corners of q_limits, and ended at collapsed voltages; bound "
    "gen_q in an OptimalPowerFlow instead, or search with power flows at fixed values"
)
_FINAL_ENDINGS = (Ending.optimal, Ending.maxTimeLimit, Ending.userInterrupt, Ending.maxEvaluations)


def recover(runner: Runner, outcome: Outcome) -> Outcome | Result:
    """An outcome that is solved, with its solution in the model; or else the final result."""
    workspace = runner.workspace
    if not _is_final(runner, outcome) and runner.round_count <= 1 and not workspace.periods:
        runner.restore()
        if start_from_estimate(workspace.blocks):
            outcome = runner.run()
    retries = _RETRIES_WITH_COPIES if runner.has_copies else 1
    for retry in range(1, retries + 1):
        if _is_final(runner, outcome):
            break
        ending = _diagnose_and_retry(runner, outcome, is_last=retry == retries)
        if isinstance(ending, Result):
            return ending
        outcome = ending
    if not outcome.solved:
        return _failure(runner, outcome)
    if any(has_collapsed(block) or is_on_a_high_root(block) for block in workspace.blocks):
        return _leave_false_root(runner, outcome)
    return outcome


def _is_final(runner: Runner, outcome: Outcome) -> bool:
    """Whether another start or a diagnosis would be of no use, or is not wanted."""
    if outcome.ending in _FINAL_ENDINGS or not (runner.workspace.blocks or runner.has_copies):
        return True
    users_options = map(library_name, runner.workspace.settings.all_options)
    if outcome.ending == Ending.maxIterations and "max_iter" in users_options:
        return True
    # A step in the reduced space may have no solution although the model has one.
    return runner.is_trial and not runner.was_reduced


def _diagnose_and_retry(runner: Runner, failed: Outcome, is_last: bool) -> Outcome | Result:
    workspace = runner.workspace
    if not runner.intact_holds:
        runner.move_to(runner.start)
        start_from_estimate(workspace.blocks)
    finding = diagnose(workspace, runner.defaults, runner.intact_holds)
    if finding is None and deadline.has_passed():
        return _failure(runner, replace(OUT_OF_TIME, solver=failed.solver))
    if finding is None:
        if runner.has_copies and workspace.settings.takes_arrays and not is_last:
            return runner.run()
        return _failure(runner, failed)
    if finding.conflict:
        return _failure(runner, replace(failed, ending=Ending.infeasible, message=finding.conflict))
    if finding.miss <= TOLERANCE:
        return _retry_from_a_feasible_point(runner, is_last)
    return _least_infeasible(runner, failed, finding)


def _retry_from_a_feasible_point(runner: Runner, is_last: bool) -> Outcome | Result:
    if is_last and runner.workspace.settings.method == "auto":
        runner.workspace.use_full_space()
    outcome = runner.run()
    if outcome.solved or not is_last or outcome.ending == Ending.maxTimeLimit:
        return outcome
    message = f"{outcome.message}, although the exact equations have a feasible point"
    if any(map(is_learned, runner.workspace.blocks)):
        message += "; it may lie outside the training range, so polish or use exact physics"
    return runner.no_answer("failed", message, outcome.solver)


def _least_infeasible(runner: Runner, failed: Outcome, finding: Finding) -> Outcome | Result:
    workspace, nearest = runner.workspace, runner.values()
    result = answers.least_infeasible(workspace, finding, failed.solver)
    is_of_plain_blocks = finding.stage == Stage.BLOCKS
    if is_of_plain_blocks and finding.miss < _RESIDUAL_WORTH_A_RETRY:
        outcome = runner.run()
        if outcome.solved:
            return outcome
    if workspace.device_assumptions:
        return _failure(runner, replace(failed, message=result.message))
    runner.restore()
    if is_of_plain_blocks:  # the model holds that point, and the next solve leaves it again
        runner.move_to(nearest)
        moved = zip(runner.variables, nearest, runner.start, strict=True)
        memory_of(workspace.model).restart = list(moved)
    return result


def _leave_false_root(runner: Runner, first: Outcome) -> Outcome | Result:
    """The voltages have collapsed or soared, so try once more from sound ones."""
    blocks, found = runner.workspace.blocks, runner.values()
    runner.move_to(runner.start)
    start_from_estimate(blocks)
    outcome = runner.run()
    if not outcome.solved:
        runner.move_to(found)
        outcome = runner.run() if runner.has_copies else first  # the arrays are the failed run's
    if not outcome.solved:
        return _failure(runner, outcome)
    if soared := [block for block in blocks if is_on_a_high_root(block)]:
        return runner.no_answer("failed", remarks.absurd_root(soared[0]), outcome.solver)
    is_optimised = bool(active(runner.workspace.model, pyo.Objective))
    if is_optimised and any(layout(block).q_limits and has_collapsed(block) for block in blocks):
        return runner.no_answer("failed", _LOST_AT_A_CORNER, outcome.solver)
    return outcome


def _failure(runner: Runner, outcome: Outcome) -> Result:
    if outcome.ending == Ending.maxTimeLimit:
        return replace(
            runner.no_answer("failed", OUT_OF_TIME.message, outcome.solver), timed_out=True
        )
    if assumptions := runner.workspace.device_assumptions:  # so nothing is proven
        return runner.no_answer("failed", f"{assumptions}, {outcome.message}", outcome.solver)
    status = "infeasible" if outcome.ending == Ending.infeasible else "failed"
    return runner.no_answer(status, outcome.message, outcome.solver)
