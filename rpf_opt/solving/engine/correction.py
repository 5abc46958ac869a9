"""Find the generators' moves that secure an outage, at the intact grid's present dispatch.

An outage for which this succeeds need not reach the solver at all. Where it fails, nothing is
proven: the solver then gets that outage, and decides its moves together with the dispatch.
"""

import highspy
import numpy as np
from scipy import sparse

from rpf_opt.exact.reduced_space import ExactSensitivities
from rpf_opt.grid.template import Template
from rpf_opt.solving.engine import screening
from rpf_opt.solving.engine.iterate import TOLERANCE, Iterate

# Each pass leaves a few per cent of the slack, since moving the generators changes the losses.
_MOST_BALANCING_PASSES = 10
_MOST_LINEAR_PROGRAMS = 3  # for each outage; the second mends what the first has linearised badly
# A linear program aims this far inside each limit, as a share of the limit's scale.
_MARGIN = 2e-4
_PRICE_OF_A_MISS = 1e4  # beside a price of 1 for moving by the grid's `power_scale`


class Correction:
    def __init__(self, template: Template) -> None:
        self._template = template
        self._movers = np.flatnonzero(template.moves > 0)
        self._columns = template.columns["move"].start + self._movers
        self._exact = ExactSensitivities(template, self._columns)

    def solve(self, iterate: Iterate) -> np.ndarray:
        """Set each copy's moves and its power flow. Returns the copies that have no power flow."""
        every = np.arange(len(iterate))
        low, high = self._ranges(iterate)
        iterate.values[:, self._columns] = iterate.values[:, self._columns].clip(low, high)
        failed = self._balance(iterate, every, low, high)
        hopeful = np.setdiff1d(every, failed)
        for _ in range(_MOST_LINEAR_PROGRAMS):
            hopeful = hopeful[screening.excess(iterate, hopeful)[0].max(axis=1) > TOLERANCE]
            if not len(hopeful):
                break
            are_met = [self._redispatch(iterate, k, low[k], high[k]) for k in hopeful.tolist()]
            failed = np.union1d(failed, self._balance(iterate, hopeful, low, high))
            hopeful = np.setdiff1d(hopeful[are_met], failed)
        return failed

    def _ranges(self, iterate: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """How far each generator can move, within its own share and within its limits."""
        spans = self._template.columns
        powers = iterate.values[:, spans["gen_p"].start + self._movers]
        outputs = spans["output"].start + self._movers
        least, most = iterate.lower[:, self._columns], iterate.upper[:, self._columns]
        low, high = (
            (end[:, outputs] - powers).clip(least, most) for end in (iterate.lower, iterate.upper)
        )
        return low, high

    def _balance(
        self, iterate: Iterate, some: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """Hand each island's slack to its generators, in proportion to the room that they have."""
        template, values = self._template, iterate.values
        island = template.slack.island[self._movers]
        members = np.eye(len(template.case.islands))[island]
        shares = template.slack.shift[: len(template.moves)]
        all_members = np.eye(members.shape[1])[template.slack.island[: len(shares)]]
        failed = self._exact.solve(values, some)
        for _ in range(_MOST_BALANCING_PASSES):
            some = np.setdiff1d(some, failed)
            slack = values[some, template.columns["slack"]]
            lacking = slack * ((values[some, template.columns["runs"]] * shares) @ all_members)
            moves = values[np.ix_(some, self._columns)]
            room = np.where(lacking[:, island] > 0, high[some] - moves, low[some] - moves)
            with np.errstate(divide="ignore", invalid="ignore"):
                taken = np.nan_to_num(lacking / (room @ members)).clip(0, 1)
            steps = room * taken[:, island]
            is_moving = np.abs(steps).sum(axis=1) > 0.01 * TOLERANCE * template.power_scale
            if not is_moving.any():
                break
            some = some[is_moving]
            values[np.ix_(some, self._columns)] += steps[is_moving]
            failed = np.union1d(failed, self._exact.solve(values, some))
        return failed

    def _redispatch(self, iterate: Iterate, copy: int, low: np.ndarray, high: np.ndarray) -> bool:
        """Take the least moves that meet the linearised limits, or else miss them least.

        Returns whether they are met.
        """
        template, own = self._template, np.array([copy])
        moves, scales = iterate.values[copy, self._columns], template.limit_scales
        jacobian = screening.limit_jacobian(self._exact, iterate, copy)
        levels = screening.limit_levels(iterate, own)[0] / scales - jacobian @ moves
        lower, upper = (end[0] / scales - levels for end in screening.limit_bounds(iterate, own))
        margin = np.minimum(_MARGIN, (upper - lower) / 2)
        reach = np.sort([jacobian * low, jacobian * high], axis=0).sum(axis=2)
        is_near = (reach[0] < lower + margin) | (reach[1] > upper - margin)
        stands_for = iterate.column_of(np.r_[template.limits])
        is_near &= iterate.on[copy, template.limits]
        is_near &= ~np.isin(stands_for, np.r_[template.columns["output"]])  # they are in the range
        rows = jacobian[is_near], (lower + margin)[is_near], (upper - margin)[is_near]
        found, miss = _least_moves(*rows, low, high, template.power_scale)
        if found is None:
            return False
        iterate.values[copy, self._columns] = found
        return miss < _MARGIN


def _least_moves(
    jacobian: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    power_scale: float,
) -> tuple[np.ndarray | None, float]:
    """Also returns the largest miss of a row. The columns are rises, falls and that miss."""
    count, infinity = len(low), np.full(len(lower), np.inf)
    is_equation = upper <= lower
    give = 1.0 * ~is_equation[:, None]
    both = np.hstack([jacobian, -jacobian])
    matrix = sparse.csr_array(np.block([[both, give], [both, -give]]))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    least, most = (
        np.r_[low.clip(0), (-high).clip(0), 0.0],
        np.r_[high.clip(0), (-low).clip(0), np.inf],
    )
    highs.addVars(len(least), least, most)
    costs = np.append(np.full(2 * count, 1 / power_scale), _PRICE_OF_A_MISS)
    highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
    ends = np.r_[lower, -infinity], np.r_[infinity, upper]
    highs.addRows(len(ends[0]), *ends, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None, np.inf
    solution = np.array(highs.getSolution().col_value)
    return (solution[:count] - solution[count:-1]).clip(low, high), float(solution[-1])
