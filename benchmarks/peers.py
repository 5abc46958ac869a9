"""The peers' solvers, set up on one of our cases."""

import contextlib
import io
import itertools
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rpf_opt import Case
from rpf_opt.formats.names import find_case
from rpf_opt.grid import columns as c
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
    gen_p = _by_file_row(case, gen_p, 0.0)
    held = None if held is None else _by_file_row(case, held, 1.0)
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


def _by_file_row(case: Case, columns: np.ndarray, idle: float) -> np.ndarray:
    """lightsim2grid also counts the generators that are out of service."""
    wide = np.full((len(columns), len(case.data.gen)), idle)
    wide[:, case.generators.number - 1] = columns
    return wide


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


def lightsim_outages(case: Case) -> Callable[[], tuple[int, np.ndarray]]:
    """A call that gives how many branch outages it solved, and their voltages' magnitudes."""
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_matpower

    with warnings.catch_warnings(action="ignore"):
        grid = init_from_matpower(pypower_dict(case))
    start = np.ones(grid.total_bus(), dtype=complex)
    start[: len(case.buses)] = case.buses.vm * np.exp(1j * case.buses.va)

    def run() -> tuple[int, np.ndarray]:
        analysis = ContingencyAnalysisCPP(grid)
        analysis.change_algorithm(AlgorithmType.NR_KLU)
        analysis.nb_thread = 1
        analysis.add_all_n1()
        analysis.compute(grid.ac_pf(start, 20, 1e-8), 20, 1e-8)
        return analysis.nb_converged(), np.abs(analysis.get_voltages()[:, : len(case.buses)])

    return run


def pypower_flow(case: Case) -> Callable[[], np.ndarray]:
    from pypower.api import ppoption, runpf

    data, options = pypower_dict(case), ppoption(VERBOSE=0, OUT_ALL=0)

    def run() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            result, success = runpf(data, options)
        if not success:
            raise RuntimeError(f"PYPOWER's power flow failed on {case.name}")
        return result["bus"][:, c.VM]

    return run


def grid_model(case: Case, controls: np.ndarray) -> Callable[[], np.ndarray]:
    """power-grid-model's batch, for a feeder with one source and no taps or shunts."""
    import power_grid_model as pgm

    n, lines, loads, parts = len(case.buses), case.branches, case.loads, control_slices(case)
    volts, watts, numbers = 1e4, 1e6 * case.base_mva, itertools.count()

    def table(kind: str, count: int, **columns: Any) -> np.ndarray:
        rows = pgm.initialize_array("input", kind, count)
        for name, values in {"id": [next(numbers) for _ in range(count)], **columns}.items():
            rows[name] = values
        return rows

    ohms = lines.impedance * volts**2 / watts
    ends = {"from_node": lines.from_bus, "to_node": lines.to_bus, "from_status": 1, "to_status": 1}
    source = {"node": case.generators.bus, "status": 1, "u_ref": case.generators.vref, "sk": 1e25}
    data = {
        "node": table("node", n, u_rated=volts),
        "line": table("line", len(lines), **ends, r1=ohms.real, x1=ohms.imag, c1=0, tan1=0),
        "sym_load": table("sym_load", len(loads), node=loads.bus, status=1, type=0),
        "source": table("source", 1, **source),
    }
    model = pgm.PowerGridModel(data)
    p, q = (watts * controls[:, part] for part in (parts.load_p, parts.load_q))
    update = {"sym_load": {"p_specified": p, "q_specified": q}}
    wanted = {"node": ["u_pu", "u_angle"]}
    return lambda: model.calculate_power_flow(
        update_data=update, error_tolerance=1e-9, threading=-1, output_component_types=wanted
    )["node"]["u_pu"]
