"""Settle what a pypowsybl network leaves to its load flow: the slack and remote voltage control."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rpf_opt.formats.network import Branch, Generator, Network, Witness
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


def follow_load_flow(grid: Any, network: Network, view_id: dict[int, str], check: bool) -> None:
    """Run pypowsybl's load flow, if it is wanted as a witness or needed for remote controls.

    `view_id` maps each bus number to its id in pypowsybl's bus view.
    """
    generators = [
        unit
        for unit in network.generators
        if unit.in_service and unit.vm and view_id.get(unit.regulated_bus) != view_id.get(unit.bus)
    ]
    has_remote_converter = any(end.is_remote for line in network.dc_lines for end in line.ends)
    if not (check or generators or has_remote_converter):
        return
    slacks = [view_id[number] for number in view_id if network.buses[number].kind == c.REF]
    found = _load_flow(grid, slacks)
    voltages = {
        number: found[name] / network.buses[number].base_kv
        for number, name in view_id.items()
        if abs(found.get(name, 0)) > 0
    }
    if check:
        network.witness = Witness("pypowsybl's load flow", voltages or None)
    if not _is_solved_at_a_limit(network):
        _hold_terminal_voltages(network, generators, voltages)


def _is_solved_at_a_limit(network: Network) -> bool:
    """Whether the stored voltages miss a set point, because a unit is at a reactive limit.

    Such a file keeps its stored voltages, since a load flow without limits would not give them.
    """
    if len({bus.va for bus in network.buses.values()}) < 2:
        return False
    for unit in (each for each in network.generators if each.in_service and each.vm):
        is_missed = (
            abs(network.buses[unit.regulated_bus].vm - (unit.vm or 0)) > _SET_POINT_TOLERANCE
        )
        if is_missed and unit.is_at_a_reactive_limit:
            return True
    return False


def _hold_terminal_voltages(
    network: Network, generators: list[Generator], voltages: dict[int, complex]
) -> None:
    """A unit that regulates a remote bus holds the voltage at which that reaches its set point."""
    for unit in (each for each in generators if each.bus in voltages):
        unit.terminal_vm = abs(voltages[unit.bus])
    for line in network.dc_lines:
        first, second = (
            end._replace(vm=abs(voltages[end.bus]), is_remote=False)
            if end.is_remote and end.bus in voltages
            else end
            for end in line.ends
        )
        line.ends = first, second


def _load_flow(grid: Any, slacks: list[str]) -> dict[str, complex]:
    """Return pypowsybl's voltages in kV, or none if it fails. The user's grid is not changed."""
    from pypowsybl import PyPowsyblError, loadflow

    slack_options = {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slacks)}
    parameters = loadflow.Parameters(
        use_reactive_limits=False,
        distributed_slack=False,
        hvdc_ac_emulation=False,
        read_slack_bus=False,
        write_slack_bus=False,
        component_mode=loadflow.ComponentMode.ALL_CONNECTED,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=slack_options | {"newtonRaphsonConvEpsPerEq": "1e-10"},
    )
    working = grid.get_working_variant_id()
    grid.clone_variant(working, _VARIANT)
    try:
        grid.set_working_variant(_VARIANT)
        with _without_standard_error():
            has_converged = loadflow.run_ac(grid, parameters)[0].status.name == "CONVERGED"
        buses = grid.get_buses()
        voltages = buses.v_mag * np.exp(1j * np.radians(buses.v_angle))
        return voltages.dropna().to_dict() if has_converged else {}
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
