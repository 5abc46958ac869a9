"""The least infeasible schedule.

It minimises the sum of the amounts by which limits give way. Those with a dual are then the ones
that cannot hold together. On either physics the limits come in rounds: if some of them cannot hold,
then all of them cannot.
"""

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError
from rpf_opt.exact.many import power_flows
from rpf_opt.exact.sensitivity import voltage_jacobian
from rpf_opt.exact.system import system_of
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.slack import power_slack
from rpf_opt.nlp import routes
from rpf_opt.nlp.elastic import Softened
from rpf_opt.nlp.options import with_defaults
from rpf_opt.nlp.programs import run_program
from rpf_opt.solving.rounds import in_rounds
from rpf_opt.solving.schedules.conflicts import Conflict, clash
from rpf_opt.solving.schedules.draft import TOLERANCE, Draft
from rpf_opt.solving.schedules.in_process import InProcess
from rpf_opt.solving.schedules.screening import Screen
from rpf_opt.solving.schedules.softening import DEFINITIONS, USUAL_WIDTH, soften

_NOTABLE = 1e-3  # of a dual; those of one period sum to 1
_CLEAR = 1e-4  # a share that a rough solve can tell from none
_ROUNDS, _ENOUGH = 12, 2  # after enough, a period that clearly misses gets no more limits
_FINE = {"max_iter": 300, "mu_init": 1e-3, "mumps_pivot_order": 6, "min_refinement_steps": 0}
_FINE |= {"bound_mult_init_val": 1e-2}
_ROUGH = _FINE | {"tol": 1e-5, "constr_viol_tol": 1e-6, "acceptable_constr_viol_tol": 1e-4}
_ROUGH |= {"acceptable_tol": 1e-2, "acceptable_compl_inf_tol": 1e-5, "acceptable_iter": 3}


class Easing:
    def __init__(self, route: InProcess) -> None:
        self._route, self._assembly, self._shares = route, route.assembly, route.assembly.shares
        self._firsts = np.cumsum([0, *(each.draft.count for each in self._shares)])
        self._options, self._count, self._pull, self._last_total = _ROUGH, 0, 1.0, np.inf
        self._needs = np.zeros(0)  # how far each group of limits had to give way

    def conflict(self) -> Conflict | None:
        """The least infeasible point is then in the drafts. None if it cannot be found."""
        exact = [share.draft for share in self._shares if share.corrector is None]
        before = [(draft, draft.on.copy(), draft.used.copy()) for draft in exact]
        try:
            self._lost = {draft: _start_from_power_flows(draft) for draft in exact}
            self._screens = {draft: _screen(draft) for draft in exact}
            self._screens |= {s.draft: s.corrector.screen for s in self._shares if s.corrector}
            outcome = in_rounds(self._solve, self._review, _ROUNDS)
        finally:
            for draft, on, used in before:
                draft.on, draft.used = on, used
        return self._conflict() if outcome.solved else None

    def _solve(self) -> routes.Outcome:
        self._count += 1
        for share in self._shares:
            share.draft.load()
        program, self._data = self._assembly.program()
        self._softness = soften(self._assembly, self._data, self._lost, self._pull)
        if self._count > 1:  # weigh small misses more, so that the miss gathers in few periods
            needs = self._needs[: self._firsts[-1]]
            self._softness.weights[: len(needs)] = 1.25 / (needs / self._needs.max() + 0.25)
        softened = Softened(program, self._data, self._softness)
        options = with_defaults(self._route.defaults, self._options)
        answer = run_program(softened, softened.data, options, self._route.tee)
        if answer.ending == Ending.optimal:
            x, self._duals = answer.x[: program.size], softened.gathered(answer.duals)
            self._duals[program.count :] += answer.bound_duals[: program.size]
            self._needs = softened.needs(x)
            self._route.take(program, x, *np.split(self._duals, [program.count]))
        return routes.Outcome(routes.IN_PROCESS, answer.ending, answer.message)

    def _own_needs(self) -> dict[Draft, np.ndarray]:
        parts = np.split(self._needs, self._firsts[1:])
        return {share.draft: part for share, part in zip(self._shares, parts, strict=False)}

    def _review(self) -> str:
        is_open, largest = False, self._needs.max()
        for share, needs in zip(self._shares, self._own_needs().values(), strict=True):
            settled = (needs > _CLEAR) & (self._count >= _ENOUGH)
            allowed = np.where(settled, np.inf, 0.0)
            if share.corrector is None:
                screen = self._screens[share.draft]
                is_open |= screen.add(screen.excess() - allowed[:, None], TOLERANCE) > 0
            else:
                review = share.corrector.review(allowed, TOLERANCE)
                doubt = np.maximum(review.errors, review.excess * (needs <= TOLERANCE))
                is_open |= (
                    review.added > 0
                    or (doubt > np.maximum(0.3 * USUAL_WIDTH * needs, self._floor)).any()
                )
        # The pull toward the last point must not be what keeps the limits from holding.
        is_proven = self._pull <= 5 * largest and self._needs.sum() > 0.8 * self._last_total
        self._pull, self._last_total = min(self._pull, 2 * largest), self._needs.sum()
        if TOLERANCE < largest < _CLEAR and self._options is _ROUGH:
            self._options, is_proven = _FINE, False
        # If these limits can hold, the ordinary rounds go on. A clear miss needs no more proof.
        is_clear = largest > 100 * _CLEAR and self._count >= _ROUNDS // 2
        is_over = largest <= TOLERANCE or (is_proven and (is_clear or not is_open))
        return "" if is_over else "the least infeasible point still moves"

    @property
    def _floor(self) -> float:
        return _CLEAR if self._options is _ROUGH else TOLERANCE

    def _conflict(self) -> Conflict:
        misses = {}
        for draft, needs in self._own_needs().items():
            draft.on[:, draft.template.voltage_rows] = True
            beyond = np.maximum(draft.lower - draft.values, draft.values - draft.upper).max(axis=1)
            excess = np.maximum(self._screens[draft].excess().max(axis=1), beyond)
            misses[draft] = np.where(
                needs > self._floor, np.where(excess > 0, excess, USUAL_WIDTH * needs), 0.0
            )
            draft.on[:, draft.template.voltage_rows] = draft.is_learned
        constraints, clashes = self._assembly.problem.constraints, []
        reliefs = self._duals * self._softness.give
        for source in np.flatnonzero(np.abs(reliefs) > _NOTABLE).tolist():
            group = self._softness.group[source]
            need = self._needs[group] if source < len(constraints) else 0.0
            if need <= self._floor and self._is_no_limit(source):
                continue
            found = clash(self._assembly, self._data, source, float(reliefs[source]))
            if found.draft is not None and need > self._floor:
                misses[found.draft][found.period] = max(
                    misses[found.draft][found.period], need * self._softness.give[source]
                )
            clashes.append(found)
        clashes.sort(key=lambda each: -each.relief)
        largest = float(self._needs.max())
        return Conflict(misses, largest, clashes, self._is_beyond_reach())

    def _is_no_limit(self, source: int) -> bool:
        constraints = self._assembly.problem.constraints
        if source < len(constraints):
            return constraints[source].parent_component().local_name in DEFINITIONS
        if self._softness.group[source] >= 0:
            return False
        exact = (each for each in self._shares if each.corrector is None)
        column = source - len(self._data.row_lower)  # of a variable; a voltage's bounds are ours
        return column < 0 or any(column in s.column[:, s.draft.template.voltages] for s in exact)

    def _is_beyond_reach(self) -> bool:
        duals = self._duals[len(self._data.row_lower) :]
        low, high = self._assembly.reach()
        held = (duals > _NOTABLE) & (self._data.lower == low)
        return bool((held | ((duals < -_NOTABLE) & (self._data.upper == high))).any())


def _start_from_power_flows(draft: Draft) -> np.ndarray:
    """Returns the periods that have none."""
    template, system = draft.template, system_of(draft.case, power_slack(draft.case, "distributed"))
    solved = power_flows(system, draft.values[:, : template.controls.stop])
    lost = np.isnan(solved[:, 0])
    draft.values[~lost, : template.controls.stop] = solved[~lost]
    draft.values[:, template.columns["gen_q"]] = generator_q(draft.case, draft.values)
    np.copyto(draft.values, draft.lower, where=draft.fixed)
    return lost


def _screen(draft: Draft) -> Screen:
    """Turns the voltages' bounds into rows, and starts with the worst limits alone."""
    template, at = draft.template, draft.values[0]
    width = (draft.upper - draft.lower)[:, template.controls].max(axis=0)
    try:
        jacobian = voltage_jacobian(draft.case, at[template.voltages], at[template.controls])
    except InputError:
        jacobian = np.zeros((template.voltages.stop, len(width)))
    free = np.flatnonzero(width > 0)
    width, moves = np.where(np.isfinite(width), width, 0.1)[free], np.zeros((len(free), len(at)))
    moves[:, template.voltages] = (jacobian[:, free] * width).T
    moves[:, template.controls.start + free] = np.diag(width)
    draft.on[:, template.voltage_rows] = True
    return Screen(draft, at, moves)
