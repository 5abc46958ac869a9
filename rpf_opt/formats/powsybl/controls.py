"""Settle what a pypowsybl network leaves to its load flow: the slack and remote voltage control."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rpf_opt.formats.network import Branch, Generator, Network
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import group_buses

# A stored voltage this close to its set point, in p.u., counts as meeting it. It must be above a
# file's rounding, and below the deviation that a reactive limit causes.
_SET_POINT_TOLERANCE = 1e-3
_VARIANT = "rpf-opt"  # the name of our temporary copy of the pypowsybl network's state


def choose_references(network: Network, preferred: list[int]) -> None:
    """Mark the PV buses, and choose a generator's bus as the reference of each island.

    A generator that regulates voltage comes first, then one at a `preferred` bus, then the largest.
    """
    island = _connected_groups(network, network.branches)
    switches = [branch for branch in network.branches if not branch.id]
    node = _connected_groups(network, switches)
    rank: dict[int, int] = {}
    for k, bus in enumerate(preferred):
        rank.setdefault(node[bus], k)
    generators = [unit for unit in network.generators if unit.in_service]
    for unit in generators:
        if unit.vm:
            network.buses[unit.bus].kind = c.PV

    def priority(unit: Generator) -> tuple[Any, ...]:
        p_max = unit.p_limits[1]
        size = p_max if p_max < np.inf else unit.power.real
        return unit.vm is None, rank.get(node[unit.bus], np.inf), -size

    islands_with_reference = set()
    for unit in sorted(generators, key=priority):
        if island[unit.bus] not in islands_with_reference:
            islands_with_reference.add(island[unit.bus])
            network.buses[unit.bus].kind = c.REF


def _connected_groups(network: Network, branches: list[Branch]) -> np.ndarray:
    """Label the groups of buses that these branches connect. The index is the bus number."""
    ends = np.reshape([branch.ends for branch in branches], (-1, 2)).astype(np.int64)
    return group_buses(len(network.buses) + 1, *ends.T)[1]


def find_terminal_voltages(grid: Any, network: Network, view_id: dict[int, str]) -> None:
    """For each generator that regulates a remote bus, find the voltage to hold at its own bus.

    It comes from pypowsybl's load flow. But a solved file in which some set point is not met, as
    at a reactive limit, keeps its stored voltages. `view_id` maps each bus number to its id in
    pypowsybl's bus view.
    """
    buses = network.buses
    regulating = [unit for unit in network.generators if unit.in_service and unit.vm]
    remote = [
        unit for unit in regulating if view_id.get(unit.regulated_bus) != view_id.get(unit.bus)
    ]
    if not remote:
        return
    is_solved = len({bus.va for bus in buses.values()}) > 1
    deviations = (abs(buses[unit.regulated_bus].vm - (unit.vm or 0)) for unit in regulating)
    if is_solved and any(deviation > _SET_POINT_TOLERANCE for deviation in deviations):
        return
    slacks = [view_id[number] for number in view_id if buses[number].kind == c.REF]
    voltages_kv = _load_flow(grid, slacks)
    for unit in remote:
        kv = voltages_kv.get(view_id[unit.bus], 0)
        if kv > 0:
            unit.terminal_vm = kv / buses[unit.bus].base_kv


def _load_flow(grid: Any, slacks: list[str]) -> dict[str, float]:
    """Return pypowsybl's voltages in kV, or none if it fails. The user's grid is not changed."""
    from pypowsybl import PyPowsyblError, loadflow

    slack_options = {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slacks)}
    parameters = loadflow.Parameters(
        use_reactive_limits=False,
        distributed_slack=False,
        hvdc_ac_emulation=False,
        read_slack_bus=False,
        write_slack_bus=False,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=slack_options | {"newtonRaphsonConvEpsPerEq": "1e-10"},
    )
    working = grid.get_working_variant_id()
    grid.clone_variant(working, _VARIANT)
    try:
        grid.set_working_variant(_VARIANT)
        with _without_standard_error():
            has_converged = loadflow.run_ac(grid, parameters)[0].status.name == "CONVERGED"
        return grid.get_buses().v_mag.to_dict() if has_converged else {}
    except PyPowsyblError:
        return {}
    finally:
        grid.set_working_variant(working)
        grid.remove_variant(_VARIANT)


@contextmanager
def _without_standard_error() -> Iterator[None]:
    """Hide the notice that pypowsybl's Java runtime writes to stderr at its first load flow."""
    saved_stderr = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved_stderr, 2)
        os.close(saved_stderr)
