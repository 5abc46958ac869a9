"""A model with its integers free, as a program in arrays, and what a search proposes for it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.stack import Program


class Follower(NamedTuple):
    """A variable whose bounds depend on a binary. The program's own bounds cover both cases."""

    column: int
    binary: int  # its column
    if_off: tuple[float, float]
    if_on: tuple[float, float]


class Relaxed(NamedTuple):
    """A program whose integers are free within their bounds.

    Attributes:
        integers: Their columns.
        radius: For each variable, how far a linearisation can be trusted.
        own_shape: How many of the first rows and columns are the Pyomo model's own. Those keep
            their places from one solve to the next, and the others need not.
        duals: Of the rows, for the minimised objective, if the program starts at a solution.
        followers: A search may narrow these once it has chosen the binaries.
    """

    program: Program
    data: Data
    integers: np.ndarray
    radius: np.ndarray
    own_shape: tuple[int, int]
    duals: np.ndarray | None = None
    followers: Sequence[Follower] = ()


class Proposal(NamedTuple):
    """A point that a search suggests, with the objective that it predicts there."""

    x: np.ndarray | None
    objective: float = np.inf
    is_infeasible: bool = False  # The linear model has no point. The nonlinear one still may.


def jacobian_at(program: Program, x: np.ndarray) -> sparse.csr_array:
    """It leaves the program at that point."""
    program.move(x)
    values = np.nan_to_num(program.jacobian(), posinf=1e9, neginf=-1e9)
    return sparse.csr_array(
        (values, tuple(program.jacobian_entries)), (program.count, program.size)
    )


def hessian_of(program: Program, multipliers: np.ndarray) -> sparse.csr_array:
    """Of the Lagrangian, with both triangles, where the program stands."""
    values = np.nan_to_num(program.hessian(1.0, multipliers), posinf=0.0, neginf=0.0)
    half = sparse.csr_array((values, tuple(program.hessian_entries)), (program.size,) * 2)
    return half + half.T - sparse.diags_array(half.diagonal())
