"""The one interface through which the rounds reach a solver."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rpf_opt.nlp.elastic import Elastic
from rpf_opt.nlp.routes import Outcome
from rpf_opt.solving.engine.assembly import Assembly
from rpf_opt.solving.engine.barrier import Barrier
from rpf_opt.solving.engine.grid_model import GridModel


class Relaxation(Protocol):
    """Lets limits give way, and puts the sum of their misses in the objective's place."""

    options: Mapping[str, Any]

    def relax(self, assembly: Assembly) -> tuple[Elastic, np.ndarray]:
        """Also returns the weights of a proximal term, which holds each variable near its start."""

    def take(self, x: np.ndarray, duals: np.ndarray) -> None: ...


class RoundRequest(NamedTuple):
    """How one round is to be solved. A back end takes what it can use.

    Attributes:
        defaults: IPOPT's options, which yield to the user's own.
        trust_radius: How far a decision may move, as a share of its range.
        barrier_parameter: The one for a warm start that suits the changes since the last round.
        qp_tolerance: Of a QP's objective, in its own unit.
        tries_ipopt_after_qp: The limits are known to hold, so a QP that fails proves nothing.
        early_exit_options: Further options that end IPOPT's run soon if it looks infeasible.
        relaxation: For a diagnosis.
        barrier: For a costly solve.
    """

    defaults: Mapping[str, Any]
    trust_radius: float
    barrier_parameter: float
    qp_tolerance: float
    tries_ipopt_after_qp: bool
    early_exit_options: Mapping[str, Any] = {}
    relaxation: Relaxation | None = None
    barrier: Barrier | None = None

    @property
    def is_rough(self) -> bool:
        """The round is to end before its point is a solution."""
        return self.barrier is not None and self.barrier.is_rough


class Backend(Protocol):
    def solve(self, grids: Sequence[GridModel], request: RoundRequest) -> Outcome:
        """One round. A solution is left in the model and in the grids' arrays, with its duals."""

    def fill_suffixes(self) -> None:
        """After the last round, for the model's own rows and variables."""
