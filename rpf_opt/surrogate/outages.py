"""The power flows after branch outages, as a surrogate of several topologies predicts them."""

from typing import NamedTuple

import numpy as np

from rpf_opt.exact.rows import row_solver
from rpf_opt.grid.slack import Slack, weighted_slack
from rpf_opt.surrogate.balance import close_balance
from rpf_opt.surrogate.surrogate import Surrogate
from rpf_opt.surrogate.topologies import for_case, is_known, known_topologies, switch_numbers


class Prediction(NamedTuple):
    """A row to an outage. One that the surrogate does not know or cannot balance is NaN."""

    voltages: np.ndarray
    slacks: np.ndarray
    rho: np.ndarray


class OutagePredictor:
    """For the grid of `intact`, which is `source` with some of its switches held."""

    def __init__(self, source: Surrogate, intact: Surrogate, slack: Slack) -> None:
        case = intact.case
        numbers = switch_numbers(source.case)
        self._surrogate = for_case(
            source, case.with_switch(numbers[np.isin(numbers, case.branches.number)].tolist())
        )
        switched = self._surrogate.case
        self._inputs = [switched.control_names.index(name) for name in intact.control_names]
        self._switch_of_branch = np.zeros(len(case.branches), dtype=np.int64)  # 0 where none
        branches, places = switched.equipment.places("closed")
        self._switch_of_branch[branches] = places
        self._slack = weighted_slack(switched, slack.shift[: len(case.generators)])

    def after(self, inputs: np.ndarray, lost: np.ndarray) -> Prediction:
        """For rows of the intact surrogate's inputs, and the position of each row's lost branch."""
        case, count = self._surrogate.case, len(lost)
        rows, places = np.tile(case.controls, (count, 1)), self._switch_of_branch[lost]
        rows[:, self._inputs] = inputs
        own = np.flatnonzero(places)
        rows[own, places[own]] = 0.0
        own = own[is_known(self._surrogate, rows[own])]
        found = Prediction(
            voltages=np.full((count, len(case.voltage_names)), np.nan),
            slacks=np.full((count, len(case.islands)), np.nan),
            rho=np.full(count, np.nan),
        )
        voltages, rho, solver = found.voltages[own], found.rho[own], row_solver(case, self._slack)
        found.slacks[own] = close_balance(self._surrogate.network, solver, rows[own], voltages, rho)
        found.voltages[own], found.rho[own] = voltages, rho
        return found


def knows_outages(source: Surrogate) -> bool:
    return len(known_topologies(source)) > 1
