"""The peers' solvers, set up on one of our cases."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rpf_opt import Case
from rpf_opt.grid import columns as c
from rpf_opt.grid.reading.names import find_case
from rpf_opt.grid.vectors import control_slices


def pypower_dict(case: Case) -> dict[str, Any]:
    """PYPOWER's OPF fails when no branch has a rating, so one gets a rating that never binds."""
    data = {key: value for key, value in case.to_dict().items() if key not in ("k_v", "branch_g")}
    if not data["branch"][:, c.RATE_A].any():
        data["branch"][0, c.RATE_A] = 9900
    return data


def lightsim(case: Case, controls: np.ndarray, held: np.ndarray | None = None) -> Callable[[], Any]:
    """A call that gives the complex bus voltages. `held` is each row's generator voltages."""
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.network import init_from_matpower
    from lightsim2grid.timeSerie import TimeSeriesCPP

    with warnings.catch_warnings(action="ignore"):
        grid = init_from_matpower(pypower_dict(case))
    series, parts, n = TimeSeriesCPP(grid), control_slices(case), len(case.buses)
    series.change_algorithm(AlgorithmType.NR_KLU)
    series.nb_thread = 1
    gen_p, load_p, load_q = (
        np.ascontiguousarray(controls[:, part] * case.base_mva)
        for part in (parts.gen_p, parts.load_p, parts.load_q)
    )
    start = np.ones(grid.total_bus(), dtype=complex)
    start[:n] = case.buses.vm * np.exp(1j * case.buses.va)

    def run() -> np.ndarray:
        series.modify_gen_p(gen_p)
        series.modify_load_p(load_p)
        series.modify_load_q(load_q)
        if held is not None:
            series.modify_gen_v(np.ascontiguousarray(held))
        series.compute(start, 20, 1e-8)
        if series.nb_converged() != len(controls):
            raise RuntimeError(f"lightsim2grid diverged on {case.name}")
        return series.get_voltages()[:, :n]

    return run


def pypower_opf(case: Case) -> float:
    from pypower.api import ppoption, runopf

    with warnings.catch_warnings(action="ignore"):
        result = runopf(pypower_dict(case), ppoption(VERBOSE=0, OUT_ALL=0))
    if not result["success"]:
        raise RuntimeError(f"PYPOWER's OPF failed on {case.name}")
    return float(result["f"])


def egret_opf(case: Case) -> Callable[[], float]:
    """Building and solving, through our IPOPT plugin. Reading the file is not timed."""
    from egret.models.acopf import solve_acopf
    from egret.parsers.matpower_parser import create_ModelData

    logging.getLogger("pyomo").setLevel(logging.ERROR)  # Egret starts some voltages out of bounds
    with contextlib.redirect_stdout(io.StringIO()):
        data = create_ModelData(str(find_case(case.name)))
    return lambda: solve_acopf(data, "rpf_ipopt", solver_tee=False).data["system"]["total_cost"]


def pandapower_opf(name: str) -> Callable[[], float]:
    """On pandapower's own copy of the case, whose limits differ a little from MATPOWER's."""
    import pandapower
    import pandapower.networks

    net = getattr(pandapower.networks, name)()

    def run() -> float:
        with warnings.catch_warnings(action="ignore"):
            pandapower.runopp(net)
        return float(net.res_cost)

    return run
