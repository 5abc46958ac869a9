"""What the solver sees of copies in the reduced space: linear rows, and a convex Hessian."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rpf_opt.exact.pattern import pattern_of
from rpf_opt.exact.reduced_space import Sensitivities
from rpf_opt.grid.template import Template
from rpf_opt.solving.engine.iterate import Iterate

# A Hessian costs several times what the linear rows do, so a period keeps its own until one of its
# duals has changed by this share, or one of its decisions has crossed this share of its range.
_DUAL_DRIFT = 0.2
_DECISION_DRIFT = 0.6
_NEGLIGIBLE_DUAL_CHANGE = 1e-5  # of the period's largest dual
_NEGLIGIBLE_OUTAGE = 1e-6  # its largest dual, as a share of the largest of any outage
# Two steps whose cosine is beyond this lie in one line. Along a crawl, the convex Hessian is
# lowered to the true one, by the first factor at most. Along a zigzag it is raised by the second.
_IN_LINE = 0.95
_LEAST_CRAWL_FACTOR = 0.02
_ZIGZAG_FACTOR = 2.0
_BINDING_OUTAGE = 1e-3  # likewise; far above the last, so that the barrier's remnants do not count


class LinearRows(NamedTuple):
    """The limits in use, each as `level + jacobian @ (decisions - present decisions)`."""

    copy: np.ndarray
    row: np.ndarray
    level: np.ndarray
    jacobian: np.ndarray


class LocalModel:
    """The model of one grid's copies near their present decisions.

    Attributes:
        rows: Of the copies in the reduced space.
        hessian: Each copy's, of the Lagrangian in the decisions. After `convexify`, an intact
            copy's includes those of its outages.
        damping: What `convexify` has added to the diagonal.
        is_used: Whether the solver sees these copies, or their outages, through it.
    """

    rows: LinearRows
    hessian: np.ndarray
    damping: np.ndarray

    def __init__(self) -> None:
        self.is_used = False
        self._without_hessian = np.zeros(0, dtype=np.int64)
        self.forget_hessians()

    def forget_hessians(self) -> None:
        # Each period's last Hessian, and the duals and the decisions that it was made at.
        self._kept: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._latest_decisions: list[np.ndarray] = []  # of the last three rounds

    def linearise(
        self, iterate: Iterate, sensitivities: Sensitivities, scale: np.ndarray, is_elastic: bool
    ) -> None:
        """`scale` is each decision's range."""
        reduced, decided = np.flatnonzero(~iterate.in_full_space), sensitivities.decided
        np.nan_to_num(iterate.duals, copy=False)  # another solver may give none
        self.hessian = np.zeros((len(iterate), len(decided), len(decided)))
        needs_hessian = np.zeros(0, dtype=bool)
        if len(reduced):
            needs_hessian = self._needs_hessian(iterate, decided, scale, reduced)
        plain, curved = reduced[~needs_hessian], reduced[needs_hessian]
        self._without_hessian = plain
        of_plain, _ = sensitivities.linearise(iterate.values, plain, iterate.used, None)
        of_curved, self.hessian[curved] = sensitivities.linearise(
            iterate.values, curved, iterate.used, iterate.duals
        )
        if self._kept is not None:
            self._kept[0][curved] = self.hessian[curved]
            self.hessian[reduced] = self._kept[0][reduced]
        in_order = np.concatenate([plain, curved])
        place, row = np.nonzero(iterate.used[in_order])
        level = row_values(iterate.template, iterate.values, in_order[place], row)
        if not is_elastic:
            _move_to_rating_circles(iterate.template, row, level)
        self.rows = LinearRows(in_order[place], row, level, np.concatenate([of_plain, of_curved]))

    def lacked_a_hessian(self, iterate: Iterate) -> bool:
        """Whether an outage binds now that did not when this model was made.

        The step then saw its limits as straight, however short it looks in the Hessian's norm.
        """
        if iterate.intact is None or not len(self._without_hessian):
            return False
        largest = np.abs(iterate.duals * iterate.used).max(axis=1)
        return bool(largest[self._without_hessian].max() > _BINDING_OUTAGE * largest.max())

    def _needs_hessian(
        self, iterate: Iterate, decided: np.ndarray, scale: np.ndarray, reduced: np.ndarray
    ) -> np.ndarray:
        rows = np.flatnonzero(iterate.used.any(axis=0))
        duals, decisions = (
            iterate.duals[:, rows] * iterate.used[:, rows],
            iterate.values[:, decided],
        )
        largest = np.abs(duals).max(axis=1, initial=0.0)
        if iterate.intact is not None:  # outages come and go, and few of them bind
            return largest[reduced] > _NEGLIGIBLE_OUTAGE * largest[reduced].max()
        if self._kept is None:
            self._kept = self.hessian.copy(), np.zeros(iterate.on.shape, np.float32), decisions
        _, earlier_duals, earlier_decisions = self._kept
        drift = np.abs(duals - earlier_duals[:, rows]) - _DUAL_DRIFT * np.abs(duals)
        is_stale = np.any(drift > _NEGLIGIBLE_DUAL_CHANGE * largest[:, None], axis=1)
        is_stale |= np.any(np.abs(decisions - earlier_decisions) > _DECISION_DRIFT * scale, axis=1)
        earlier_duals[np.ix_(is_stale, rows)] = duals[is_stale]
        earlier_decisions[is_stale] = decisions[is_stale]
        return is_stale[reduced]

    def convexify(
        self,
        outages: Sequence[tuple[np.ndarray, np.ndarray]],
        decisions: np.ndarray,
        scale: np.ndarray,
        is_movable: np.ndarray,
        damping: float,
    ) -> None:
        """Add the outages' Hessians, each to its parent's, and clip the negative eigenvalues.

        `damping` is in the objective's unit. It is what it costs to move a decision across its
        whole range in every period, so that no direction is left flat.
        """
        for parents, hessians in outages:
            np.add.at(self.hessian, parents, hessians)
        ranges = scale * is_movable
        values, vectors = np.linalg.eigh(self.hessian * ranges[:, :, None] * ranges[:, None, :])
        vectors /= scale[:, None]
        self.damping = damping / len(self.hessian) / scale**2
        exact = self.hessian
        self.hessian = (vectors * values.clip(0)[:, None, :]) @ vectors.transpose(0, 2, 1)
        self._latest_decisions = [*self._latest_decisions[-2:], decisions]
        self._correct_along_the_last_step(exact, scale)
        self.hessian += np.diag(self.damping)

    def _correct_along_the_last_step(self, exact: np.ndarray, scale: np.ndarray) -> None:
        """Correct the curvature where the steps crawl or zigzag, by a convex update of rank one.

        Clipping overstates the curvature along a binding limit, so the steps there fall short. A
        zigzag shows that they are twice too long.
        """
        if len(self._latest_decisions) < 3:
            return
        earlier, last = np.diff(self._latest_decisions, axis=0) / scale
        lengths = np.linalg.norm(earlier, axis=1) * np.linalg.norm(last, axis=1)
        products = (earlier * last).sum(axis=1)
        for k in np.flatnonzero(np.abs(products) > _IN_LINE * lengths):
            step = last[k] * scale
            change_of_gradient = self.hessian[k] @ step
            if (curvature := step @ change_of_gradient) <= 0:
                continue
            factor = _ZIGZAG_FACTOR
            if products[k] > 0:
                factor = np.clip(step @ exact[k] @ step / curvature, _LEAST_CRAWL_FACTOR, 1.0)
            update = np.outer(change_of_gradient, change_of_gradient) / curvature
            self.hessian[k] += (factor - 1) * update


def row_values(
    template: Template, values: np.ndarray, copy: np.ndarray, row: np.ndarray
) -> np.ndarray:
    """The value of each of these rows, in its own copy."""
    rows, place = np.unique(row, return_inverse=True)
    return pattern_of(template, rows).values(values)[copy, place]


def _move_to_rating_circles(template: Template, row: np.ndarray, level: np.ndarray) -> None:
    """In place, make a violated rating's row a tangent to the circle that the rating allows."""
    limit = template.row_bounds[1, row]
    over = np.isin(row, np.r_[template.rows["flow_limit"]]) & (level > limit)
    level[over] = limit[over] + 2 * (level[over] - np.sqrt(level[over] * limit[over]))
