"""Make a case from a utility's exchange file, and check it against the file's stored voltages."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.files.access import read_text
from rpf_opt.formats import powerio_files
from rpf_opt.formats.matrices import Conversion
from rpf_opt.formats.network import Network
from rpf_opt.formats.powsybl import files as powsybl_files
from rpf_opt.formats.psse.network import psse_network
from rpf_opt.formats.psse.records import raw_records, rawx_records
from rpf_opt.formats.validation import checked_matrices
from rpf_opt.formats.witness import compare_voltages
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case, case_from_matrices
from rpf_opt.grid.regulation import regulating
from rpf_opt.grid.residual import residual
from rpf_opt.grid.starts import file_voltages
from rpf_opt.grid.vectors import control_slices

_PSSE_READERS = {".raw": raw_records, ".rawx": rawx_records}
EXCHANGE_SUFFIXES = (*_PSSE_READERS, *powsybl_files.SUFFIXES, *powerio_files.SUFFIXES)
_VOLTAGE_ROUNDING = 1e-4  # p.u.; files store their voltages with four or five digits
# A generator this close to a reactive limit, in p.u., counts as being at it. The value only
# chooses between two wordings of a warning.
_AT_Q_LIMIT = 1e-3
_REMOTE_DEVIATION = 1e-3  # p.u.; a solver meets a remote set point more closely than this
_MOST_ELEMENTS_NAMED = 8


def case_from_exchange_file(path: Path, limit: int, check: bool) -> Case:
    """Read a file or folder of PSS/E, pypowsybl or powerio. `limit` is a file's size in bytes."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    try:
        if suffix in _PSSE_READERS:
            network = psse_network(_PSSE_READERS[suffix](read_text(path, limit)))
        elif suffix in powerio_files.SUFFIXES:
            network = powerio_files.powerio_network(path, limit)
        else:
            network = powsybl_files.network_of_file(path, limit, check)
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from None
    return case_from_network(path.stem, str(path), network)


def case_from_network(name: str, source: str, network: Network) -> Case:
    """Convert a network, and warn of what may make our power flow differ from the file's.

    Automatic controls keep their stored positions. If the stored voltages solve the power flow,
    that changes nothing, so the controls are named only when they do not.
    """
    without_voltage = [number for number, bus in network.buses.items() if np.isnan(bus.vm)]
    for number in without_voltage:
        network.buses[number].vm = 1.0
    conversion = Conversion(network)
    data = checked_matrices(source, conversion.fields)
    case = replace(case_from_matrices(name, data), load_model=conversion.load_model)
    is_solved = np.ptp(case.buses.va) > 0  # a flat start has the same angle everywhere
    if len(data.dcline):
        holds_stored = [line.holds_stored_voltages for line in network.dc_lines]
        case = _with_converters_as_stored(case.with_dc_lines(), holds_stored, is_solved)

    if network.witness is not None:
        describe = partial(_what_stands_at, network, conversion.merged_into)
        compare_voltages(case, network.witness.voltages, network.witness.name, describe)
    remarks = []
    if network.left_out:
        remarks.append(f"it is read without {listing(network.left_out, 4)}")
    remarks += conversion.remarks
    differences = []
    if is_solved:
        lacks_voltage = np.isin(case.buses.number, without_voltage)
        differences += _mismatch_remarks(case, lacks_voltage)
        differences += _set_point_remarks(case, lacks_voltage)
        differences += _remote_set_point_remarks(network, conversion.merged_into)
    if differences or not is_solved:
        remarks += differences + _control_remarks(network, conversion.merged_into)
    for remark in remarks + network.lesser_remarks:
        warnings.warn(f"{case.name}: {remark}", CaseWarning, stacklevel=4)
    return case


def _what_stands_at(network: Network, merged_into: dict[int, int], number: int) -> str:
    """Such as 'bus 3 "B3" (with generator G2, a load, branch L1)'."""
    bus = network.buses[number]
    elements = [f"generator {g.name}" for g in network.generators if merged_into[g.bus] == number]
    for line in network.dc_lines:
        if any(merged_into[end.bus] == number for end in line.ends):
            elements.append(f"a converter of DC line {line.name}")
    if bus.load.any():
        elements.append("a load")
    if bus.shunt:
        elements.append("a shunt")
    elements += [f"branch {branch.name}" for branch in network.branches if number in branch.ends]
    return f'bus {number} "{bus.name}" (with {listing(elements, _MOST_ELEMENTS_NAMED)})'


def _remote_set_point_remarks(network: Network, merged_into: dict[int, int]) -> list[str]:
    """Name the generators whose remote bus is stored away from a set point within their reach."""
    missed = []
    for k, unit in enumerate(network.generators, start=1):
        regulated = merged_into.get(unit.regulated_bus, merged_into[unit.bus])
        if (
            unit.in_service
            and unit.vm
            and not unit.terminal_vm
            and regulated != merged_into[unit.bus]
        ):
            is_off = abs(network.buses[regulated].vm - unit.vm) > _REMOTE_DEVIATION
            if is_off and not unit.is_at_a_reactive_limit:
                missed.append(k)
    if not missed:
        return []
    return [f"the remote bus of generator {listing(missed, 3)} is not stored at its set point"]


def _control_remarks(network: Network, merged_into: dict[int, int]) -> list[str]:
    """Name the file's automatic controls, which we do not simulate."""
    remote = []
    for k, unit in enumerate(network.generators, start=1):
        if unit.in_service and unit.vm and not unit.terminal_vm:
            own_bus = merged_into[unit.bus]
            if merged_into.get(unit.regulated_bus, own_bus) != own_bus:
                remote.append(k)
    taps = [k for k, branch in enumerate(network.branches, start=1) if branch.has_automatic_tap]
    lines = [
        k
        for k, line in enumerate(network.dc_lines, start=1)
        if line.holds_stored_voltages and line.in_service
    ]
    remote_converters = [
        k
        for k, line in enumerate(network.dc_lines, start=1)
        if line.in_service and any(end.is_remote for end in line.ends)
    ]
    affected = {
        "a converter of DC line {} regulates another bus, and here its own": remote_converters,
        "generator {} regulates another bus, and here holds its own bus's voltage": remote,
        "DC lines keep their scheduled power, and those numbered {} their stored voltages": lines,
        "the automatic tap of branch {} stays as stored": taps,
        "the switched shunt at bus {} stays as stored": network.switched_shunt_buses,
    }
    return [
        text.format(listing(dict.fromkeys(numbers), 3))
        for text, numbers in affected.items()
        if numbers
    ]


def _power_mismatch(case: Case) -> np.ndarray:
    """Return each bus's complex power mismatch in p.u., at the stored voltages and outputs."""
    gens = case.generators
    n = len(case.buses)
    vm = case.buses.vm
    controls = case.controls
    # With these set points, each generator's droop gives exactly its stored reactive power.
    controls[control_slices(case).gen_vref] = vm[gens.bus] + gens.q / gens.k_v / vm[gens.bus]
    currents = residual(case, file_voltages(case), controls)
    return vm * (currents[:n] - 1j * currents[n : 2 * n])


def _with_converters_as_stored(case: Case, holds_stored: list[bool], is_solved: bool) -> Case:
    """Let the converters of the marked DC lines hold their buses' stored voltages.

    Both reactive limits are set to the Q that balances the bus at those voltages, so a power flow
    that enforces limits draws that Q. It is 0 if the file is not solved.
    """
    lines = case.dc_lines
    marked = np.array(holds_stored)[lines.number - 1]
    if not marked.any():
        return case
    ends = np.column_stack([lines.from_bus, lines.to_bus])[marked]
    rows = lines.number[marked] - 1
    q = np.zeros(ends.shape)
    if is_solved:
        converters_at_bus = np.bincount(ends.ravel())[ends]
        q = -case.base_mva * _power_mismatch(case).imag[ends] / converters_at_bus
    matrix = case.data.dcline.copy()
    for columns in ([c.DC_QF, c.DC_QT], [c.QMINF, c.QMINT], [c.QMAXF, c.QMAXT]):
        matrix[np.ix_(rows, columns)] = q
    matrix[np.ix_(rows, [c.DC_VF, c.DC_VT])] = case.buses.vm[ends]
    return replace(case, data=replace(case.data, dcline=matrix))


def _set_point_remarks(case: Case, lacks_voltage: np.ndarray) -> list[str]:
    """Name the generators whose bus has a stored voltage other than their set point."""
    gens = case.generators
    # The last source at a regulated bus sets its voltage. DC converters follow the generators.
    setters = np.array([sources[-1] for sources in regulating(case).values()])
    setters = setters[setters < len(gens)]
    setters = setters[~lacks_voltage[gens.bus[setters]]]
    deviation = np.abs(gens.vref[setters] - case.buses.vm[gens.bus[setters]])
    deviating = setters[deviation > _VOLTAGE_ROUNDING]
    q_margin = np.minimum(gens.q - gens.q_min, gens.q_max - gens.q)[deviating]
    by_reason = {
        "it is at a reactive limit, so solve with q_limits=True": deviating[q_margin < _AT_Q_LIMIT],
        "a power flow holds the set point": deviating[q_margin >= _AT_Q_LIMIT],
    }
    remarks = []
    for reason, positions in by_reason.items():
        if len(positions):
            numbers = listing(np.sort(gens.number[positions]), 3)
            remarks.append(
                f"the stored voltage of generator {numbers} is not its set point: {reason}"
            )
    return remarks


def _mismatch_remarks(case: Case, lacks_voltage: np.ndarray) -> list[str]:
    """Name the buses whose power mismatch is more than the rounding of voltages explains."""
    buses, branches = case.buses, case.branches
    mismatch = _power_mismatch(case)
    # A power flow is free to choose Q at a regulated bus, and P at a reference bus.
    mismatch.imag[list(regulating(case))] = 0.0
    mismatch.real[case.islands.reference_bus] = 0.0
    # Neither a bus without a stored voltage nor its neighbours can be checked.
    ends = np.append(branches.from_bus, branches.to_bus)
    is_unchecked = lacks_voltage[branches.from_bus] | lacks_voltage[branches.to_bus]
    mismatch[ends[np.tile(is_unchecked, 2)]] = 0.0
    # A rounded voltage causes a mismatch in proportion to the admittance at its bus.
    admittance = np.bincount(ends, np.tile(1 / np.abs(branches.impedance), 2), len(buses))
    voltage_error = np.abs(mismatch) / np.maximum(admittance, 1.0)
    unbalanced = np.flatnonzero(voltage_error > _VOLTAGE_ROUNDING)
    if not len(unbalanced):
        return []
    unbalanced = unbalanced[np.argsort(-np.abs(mismatch[unbalanced]))]
    largest_mva = case.base_mva * abs(mismatch[unbalanced[0]])
    return [
        "its stored voltages are no power flow of this grid: they leave up to "
        f"{largest_mva:.3g} MVA over at bus {listing(buses.number[unbalanced], 3)}"
    ]
