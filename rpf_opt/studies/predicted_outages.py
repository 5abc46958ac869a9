"""The rows of the N-1 table that a surrogate predicts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError
from rpf_opt.exact.outage_table import Screening
from rpf_opt.exact.outages import Outage, OutageFlows, PostOutage
from rpf_opt.grid.connectivity import closed_branches
from rpf_opt.grid.residual import steady_states
from rpf_opt.surrogate.outages import OutagePredictor, knows_outages
from rpf_opt.surrogate.surrogate import Surrogate, at_edge
from rpf_opt.surrogate.topologies import for_case


@dataclass(frozen=True, eq=False)
class _PredictedFlows(OutageFlows):
    """`values` has a row for each outage that `after` will be asked for. None splits the grid."""

    values: np.ndarray | None = None

    def after(self, outages: list[Outage]) -> PostOutage:
        assert self.values is not None
        case, count = self.case, len(outages)
        closed = np.tile(closed_branches(case, self.controls), (count, 1))
        closed[np.arange(count), [each.position for each in outages]] = False
        buses, generators = (np.ones((count, len(n)), bool) for n in (case.buses, case.generators))
        return PostOutage(self.values, buses, closed, generators)


def predicted_rows(
    source: Surrogate, exact: Screening, outages: list[Outage]
) -> tuple[pd.DataFrame, list[Outage]]:
    """The table of the outages that the surrogate knows within its range, and the other outages."""
    if not knows_outages(source):
        raise InputError(
            "the surrogate has learned no outage; leave it out, or make one by "
            "train(case.with_switch(), outages=1)"
        )
    case, controls, slack = exact.study.case, exact.study.controls, exact.study.slack
    intact, branches = for_case(source, case), [o for o in outages if o.element == "branch"]
    lost = np.array([each.position for each in branches], dtype=np.int64)
    rows = np.tile(controls, (len(lost), 1))
    found = OutagePredictor(source, intact, slack).after(rows, lost)
    rows = slack.apply(rows, found.slacks)
    own = np.flatnonzero(~np.isnan(found.rho) & ~at_edge(intact, rows).any(axis=1))
    if not len(own):
        return pd.DataFrame(), outages
    voltages, rows, predicted = found.voltages[own], rows[own], [branches[k] for k in own]
    values = np.hstack([voltages, steady_states(case, voltages, rows), rows])
    table = Screening(_PredictedFlows(case, controls, slack, values=values), exact.limits)(
        predicted
    )
    table = table.assign(status="predicted", rho=found.rho[own])
    return table, sorted(set(outages) - set(predicted))
