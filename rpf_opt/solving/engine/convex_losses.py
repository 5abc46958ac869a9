"""Give IPOPT a Hessian in which no branch's losses are concave.

Where plants are curtailed, some prices are negative and losses are a gain. IPOPT answers any such
curvature by damping all variables alike, as much as the worst branch in the worst period needs. It
then crawls, and factorises twice for most steps. Here each such branch alone is made convex.

That changes the steps, but not the equations. They then converge only linearly, so a last round on
this Hessian ends by the looser rule of `barrier.py`.
"""

from collections.abc import Sequence

import numpy as np

from rpf_opt.nlp.stack import Program
from rpf_opt.solving.engine.assembly import GridPart

# This many times a branch's negative curvature is added, so that a little positive one is left.
_REVERSAL = 1.1
# IPOPT gets past concave branches nearly one by one, so it crawls only if all periods together
# have more than this many, and if their curvatures are more than this share of all the branches'.
_FEW_BRANCHES = 1000
_NEGLIGIBLE_SHARE = 1e-4


class ConvexLosses:
    """A `Program` with these parts, which are in the full space.

    A branch's losses are about `g * (phi**2 + (vm_from / tap - vm_to)**2)`. So the Lagrangian's
    second derivative by phi is their weight in it, and the same weight holds for the voltages.

    Attributes:
        is_concave: The true Hessian was, at the last point.
    """

    def __init__(self, program: Program, parts: Sequence[GridPart]) -> None:
        self._program, self.is_concave = program, False
        self.size, self.count = program.size, program.count
        self.move, self.objective, self.gradient = program.move, program.objective, program.gradient
        self.values, self.jacobian = program.values, program.jacobian
        self.jacobian_entries, self.user_scaling = program.jacobian_entries, program.user_scaling

        phi, vm_from, vm_to, self._tap = map(
            np.concatenate, zip(*map(_branches, parts), strict=True)
        )
        added = np.array([[phi, vm_from, vm_to, vm_from], [phi, vm_from, vm_to, vm_to]])
        self._is_added = (added >= 0).all(axis=0)
        self.hessian_entries = np.hstack([program.hessian_entries, added[:, self._is_added]])
        branch_of = np.full(program.size, -1, dtype=np.int32)
        branch_of[phi[phi >= 0]] = np.flatnonzero(phi >= 0)
        first, second = program.hessian_entries
        self._by_phi = np.flatnonzero((first == second) & (branch_of[first] >= 0))
        self._branch = branch_of[first[self._by_phi]]

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        entries, tap = self._program.hessian(weight, multipliers), self._tap
        curvatures = np.bincount(self._branch, entries[self._by_phi], len(tap))
        lack = np.maximum(-curvatures, 0.0)
        is_strong = lack.sum() > _NEGLIGIBLE_SHARE * np.abs(curvatures).sum()
        self.is_concave = bool(is_strong and np.count_nonzero(lack) > _FEW_BRANCHES)
        added = _REVERSAL * np.array([lack, lack / tap**2, lack, -lack / tap])
        return np.append(entries, added[self._is_added])


def _branches(part: GridPart) -> tuple[np.ndarray, ...]:
    """For each branch in each period: the columns of its phi and of its two vm, and its tap."""
    template, column = part.grid.template, part.column
    branches, phi = template.case.branches, column[:, template.columns["phi"]]
    ends = column[:, branches.from_bus], column[:, branches.to_bus]
    return tuple(each.ravel() for each in (phi, *ends, np.broadcast_to(branches.tap, phi.shape)))
