"""Solving rows of controls through the Pyomo blocks, as `solve_batch` does on arrays."""

from typing import Any

import numpy as np

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.power_flow import PowerFlow
from rpf_opt.blocks.rpf import ResidualPowerFlow
from rpf_opt.grid.case import Case
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import read, write
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.results.point import take_point
from rpf_opt.solving.tolerances import default_options
from rpf_opt.studies.batch import BatchResult


def solve_by_pyomo(case: Case, controls: np.ndarray, slack: Any = None) -> BatchResult:
    """Build one block, and solve it for each row. A row that fails is left as NaN."""
    block = ResidualPowerFlow(case) if slack is None else PowerFlow(case, slack=slack)
    count = len(controls)
    voltages = layout(block).voltages
    solver = InProcessIpopt()
    result = BatchResult(
        voltages=np.full((count, len(voltages)), np.nan),
        controls=np.full(controls.shape, np.nan),
        rho=np.full(count, np.nan),
        converged=np.zeros(count, dtype=bool),
        slack=np.full((count, len(case.islands)), np.nan),
        in_range=np.ones(count, dtype=bool),
        at_limit=np.zeros((count, len(case.generators)), dtype=np.int8),
    )
    start = read(voltages)
    defaults = default_options([block])
    for k, row in enumerate(controls):
        block.set_controls(row)
        write(voltages, start)
        if routes.run(solver, block, {"tol": 1e-10, "max_iter": 100}, False, defaults).solved:
            point = take_point(block)
            result.voltages[k] = point.voltages
            result.controls[k] = point.controls
            result.rho[k] = point.rho
            result.converged[k] = True
            result.slack[k] = 0.0 if point.slack is None else point.slack
    return result
