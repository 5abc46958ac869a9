"""N-1 screening: the power flow after each outage."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import CaseWarning, InputError
from rpf_opt.exact.outage_table import Screening, chunks, worst_first
from rpf_opt.exact.outages import Outage, OutageFlows
from rpf_opt.grid.bridges import bridges_of
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.connectivity import require_whole
from rpf_opt.grid.limits import flow_limits
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.vectors import control_vector, element_positions
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.studies.options import checks_options
from rpf_opt.studies.parallel import run_chunks
from rpf_opt.studies.predicted_outages import predicted_rows
from rpf_opt.surrogate.surrogate import as_surrogate, controls_in_layout, matching_case


@checks_options
def screen_outages(
    case: Case,
    *,
    branches: Iterable[int] | None = None,
    generators: Iterable[int] | None = (),
    controls: Any = None,
    slack: Any = None,
    hold_voltage: bool = False,
    q_limits: bool = False,
    surrogate: Any = None,
    executor: Any = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Solve the exact power flow after the loss of each branch or generator.

    If the slack generator is lost, the one that MATPOWER would choose takes over. A three-winding
    transformer is lost whole, by the number of any winding, and by default has one row.

    Args:
        case: The grid, from `load_case`.
        branches: The numbers of the branches to lose. None is all that are closed.
        generators: The numbers of the generators to lose. None is all.
        controls: A vector or `{name: value}` in p.u., in place of the case's values.
        slack: As for `PowerFlow`.
        hold_voltage: As for `PowerFlow`.
        q_limits: As for `PowerFlow`.
        surrogate: One that was trained with `outages=`. The outages that it knows get the status
            "predicted", with the prediction's `rho`, and are not checked. The others, and all
            outside its training range, are solved exactly.
        executor: An executor of `concurrent.futures`, or a Dask client, to share out the work.
        progress: Shows a bar on a terminal or in a notebook.

    Returns:
        A row for each outage, with its `status`: "solved", "split" or "no solution". `vm_min_pu`,
        `vm_max_pu` and `loading_percent` are the extremes, at `vm_min_bus`, `vm_max_bus` and
        `loading_branch`. `violations` counts the exceeded limits. `worst` names the limit that is
        exceeded most, and `worst_excess_pu` says by how much. There are also `losses_mw`,
        `lost_load_mw`, `rho` and `rho_buses`. Outages without a solution come first. The others are
        sorted by lost load, then by the largest violation, then by the highest loading.

    Examples:
        >>> table = rpf.screen_outages(rpf.load_case("case9"), hold_voltage=True)
        >>> sorted(table.query("status == 'split'").number)
        [1, 4, 7]
    """
    require_case(case)
    vector = control_vector(case, controls)
    if surrogate is not None:
        if hold_voltage or q_limits:
            raise InputError(
                "a screening holds voltages on exact physics only; leave out surrogate="
            )
        surrogate, given = as_surrogate(surrogate), case
        case = matching_case(surrogate, given)
        vector = controls_in_layout(given, case, vector)
    require_whole(case, vector)
    outages = [Outage("branch", k) for k in bridges_of(case, vector).outages(branches)]
    outages += [Outage("generator", k) for k in element_positions(case, "generator", generators)]
    holds_voltage = bool(hold_voltage or q_limits)
    rule = power_slack(case, slack)
    flows = OutageFlows(case, vector, rule, holds_voltage, bool(q_limits))
    if outages and np.isnan(flows.intact.rho[0]):
        warnings.warn(
            f"{case.name} has no power flow even before an outage; give other controls, such as "
            'an OPF\'s, or slack="distributed"',
            CaseWarning,
            stacklevel=3,
        )
    screening = Screening(flows, flow_limits(case))
    parts = {}
    if surrogate is not None:
        parts[-1], outages = predicted_rows(surrogate, screening, outages)
    with progress_bar(progress, total=len(outages), unit="outages") as bar:
        for number, part in run_chunks(screening, chunks(screening, outages), executor):
            parts[number] = part
            bar.update(len(part))
    return worst_first(parts[number] for number in sorted(parts))
