"""The user's pandapower net at a solved point."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import CaseWarning, InputError
from rpf_opt.formats.pandapower import writing
from rpf_opt.formats.pandapower.converter import PQ_TABLES
from rpf_opt.formats.pandapower.witness import runpp_voltages, what_stands_at
from rpf_opt.formats.witness import complex_voltages, voltage_differences
from rpf_opt.grid import currents
from rpf_opt.grid.residual import term_outputs
from rpf_opt.grid.terms import wiring
from rpf_opt.results import point_tables as tables
from rpf_opt.results.point import Point

_TOLERANCE = 1e-6  # p.u., of a complex voltage


def net_at(
    point: Point, net: Any, label: str | None = None, charges: Mapping[str, float] | None = None
) -> Any:
    """`label` is the period's, and `charges` has each battery's state of charge at its end."""
    case = point.case
    writing.require_source_of(case, net)
    net = copy.deepcopy(net)
    if label is not None:
        writing.apply_profiles(net, label)
    buses, generators = tables.bus_table(point), tables.generator_table(point)
    injectors = tables.injector_table(point)
    writing.set_service(net, case)
    writing.set_generators(net, case, generators, buses)
    writing.set_injectors(net, injectors, charges or {})
    writing.set_dc_lines(net, tables.dc_line_table(point), buses)
    settings = point.controls[len(point.controls) - len(case.equipment) :]
    writing.set_equipment(net, case, settings.tolist())
    writing.set_demand(net, case, _demand(point, generators, injectors), buses.vm_pu)
    writing.clear_results(net)
    _compare_with_runpp(point, net)
    return net


def _demand(point: Point, generators: pd.DataFrame, injectors: pd.DataFrame) -> np.ndarray:
    """Return the MW and Mvar that each bus draws, less what all that holds no voltage feeds in."""
    case = point.case
    demand = np.zeros((2, len(case.buses)))
    (loads,) = wiring(case).of_kind("load")
    injected = currents.injected_power(
        point.values[case.loads.bus], *term_outputs(loads, point.values)
    )
    demand[:, case.loads.bus] = -case.base_mva * np.array(injected)
    plants = generators[generators.source_table.isin(PQ_TABLES)]
    for units in (plants, injectors):
        positions = np.array([case.require("bus", bus) for bus in units.bus], dtype=np.int64)
        np.subtract.at(demand.T, positions, units[["p_mw", "q_mvar"]].to_numpy(float))
    return demand


def _compare_with_runpp(point: Point, net: Any) -> None:
    case, found = point.case, runpp_voltages(net)
    if found is None:
        message = 'runpp finds no solution of the net from its own start; try init="dc"'
    else:
        theirs = np.array(
            [found.get(bus, np.nan) for bus in case.buses.number.tolist()], dtype=complex
        )
        differences = voltage_differences(case, complex_voltages(case, point.voltages), theirs)
        differences[np.isnan(theirs) & np.isin(case.buses.number, net.bus.index)] = np.inf
        if differences.max() <= _TOLERANCE:
            return
        bus = int(case.buses.number[differences.argmax()])
        if np.isinf(differences.max()):
            raise InputError(
                f"no slack of the net supplies bus {bus}, so runpp cannot give this point"
            )
        message = (
            f"runpp's voltages differ from the result's by {differences.max():.2g} p.u., most at "
            f"{what_stands_at(net, bus)}; either the result is not on the exact equations, or the "
            "case has a change that the net lacks"
        )
    warnings.warn(f"{case.name}: {message}", CaseWarning, stacklevel=4)
