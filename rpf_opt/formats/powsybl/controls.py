"""What a pypowsybl network leaves to its load flow: the slack, and remote voltage control."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rpf_opt.formats.network import Generator, Network
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import group_buses

_MET, _VARIANT = 1e-3, "rpf-opt"  # p.u., from a set point; a copy of the state to work in


def choose_references(network: Network, preferred: list[int]) -> None:
    """In each island a bus that the file names, or else the largest that holds its voltage."""
    ends = np.reshape([each.ends for each in network.branches], (-1, 2)).astype(np.int64)
    island = group_buses(len(network.buses) + 1, *ends.T)[1]
    switches = np.reshape([e.ends for e in network.branches if not e.id], (-1, 2)).astype(np.int64)
    node = group_buses(len(network.buses) + 1, *switches.T)[1]
    rank = {node[bus]: k for k, bus in reversed(list(enumerate(preferred)))}
    live, chosen = [each for each in network.generators if each.is_on], set()
    for each in live:
        network.buses[each.bus].kind = c.PV if each.vm else network.buses[each.bus].kind

    def worth(each: Generator) -> tuple[Any, ...]:
        size = each.p_limits[1] if each.p_limits[1] < np.inf else each.power.real
        return each.vm is None, rank.get(node[each.bus], np.inf), -size

    for each in sorted(live, key=worth):
        if island[each.bus] not in chosen:
            chosen.add(island[each.bus])
            network.buses[each.bus].kind = c.REF


def reach_remote_set_points(grid: Any, network: Network, view: dict[int, str]) -> None:
    """A generator that regulates another bus holds its own where that gives the set point.

    `view` has each bus's id in the library's bus view. A stored point at which some set point is
    not met, as at a reactive limit, is kept instead.
    """
    buses, holding = network.buses, [each for each in network.generators if each.is_on and each.vm]
    remote = [each for each in holding if view.get(each.regulated_bus) != view.get(each.bus)]
    is_solved = len({each.va for each in buses.values()}) > 1
    misses = (abs(buses[each.regulated_bus].vm - (each.vm or 0)) > _MET for each in holding)
    if remote and not (is_solved and any(misses)):
        volts = _load_flow(grid, [view[k] for k in view if buses[k].kind == c.REF])
        for each in (each for each in remote if volts.get(view[each.bus], 0) > 0):
            each.own_vm = volts[view[each.bus]] / buses[each.bus].base_kv


def _load_flow(grid: Any, slacks: list[str]) -> dict[str, float]:
    """The library's own voltages in kV, or none if it finds none. The grid stays as it is."""
    from pypowsybl import PyPowsyblError, loadflow

    own = {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slacks)}
    parameters = loadflow.Parameters(
        use_reactive_limits=False,
        distributed_slack=False,
        hvdc_ac_emulation=False,
        read_slack_bus=False,
        write_slack_bus=False,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=own | {"newtonRaphsonConvEpsPerEq": "1e-10"},
    )
    grid.clone_variant(working := grid.get_working_variant_id(), _VARIANT)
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
    """At its first load flow, the library's Java runtime writes a notice there itself."""
    kept = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
