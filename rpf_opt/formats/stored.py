"""A case from another format, held against the voltages that its file stores."""

import warnings
from dataclasses import replace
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
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case, case_from_matrices
from rpf_opt.grid.regulation import regulating
from rpf_opt.grid.residual import residual
from rpf_opt.grid.starts import file_voltages
from rpf_opt.grid.vectors import control_slices

_PSSE = {".raw": raw_records, ".rawx": rawx_records}
ENDINGS = (*_PSSE, *powsybl_files.ENDINGS, *powerio_files.ENDINGS)
_ROUNDING = 1e-4  # p.u.: a file's voltages have four or five digits


def case_from_exchange(path: Path, limit: int) -> Case:
    ending = "" if path.is_dir() else path.suffix.lower()
    try:
        if ending in _PSSE:
            network = psse_network(_PSSE[ending](read_text(path, limit)))
        elif ending in powerio_files.ENDINGS:
            network = powerio_files.powerio_network(path, limit)
        else:
            network = powsybl_files.network_of_file(path, limit)
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from None
    return case_from_network(path.stem, str(path), network)


def case_from_network(name: str, source: str, network: Network) -> Case:
    """A control that we hold as stored changes nothing in a solved file, so it goes unsaid."""
    unknown = [number for number, bus in network.buses.items() if np.isnan(bus.vm)]
    for number in unknown:
        network.buses[number].vm = 1.0
    conversion = Conversion(network)
    data = checked_matrices(source, conversion.fields)
    case = replace(case_from_matrices(name, data), load_model=conversion.load_model)
    is_solved = np.ptp(case.buses.va) > 0
    if len(data.dcline):
        case = case.with_dc_lines()
        case = _with_converters_as_stored(
            case, [e.is_as_stored for e in network.dc_lines], is_solved
        )
    remarks = [f"it is read without {listing(network.left_out, 4)}"] * bool(network.left_out)
    remarks += conversion.remarks
    differences = _disagreements(case, np.isin(case.buses.number, unknown)) if is_solved else []
    if differences or not is_solved:
        remarks += differences + _controls(network, conversion)
    for remark in remarks:
        warnings.warn(f"{case.name}: {remark}", CaseWarning, stacklevel=4)
    return case


def _controls(network: Network, conversion: Conversion) -> list[str]:
    at = conversion.stands_for
    remote = [
        k
        for k, e in enumerate(network.generators, start=1)
        if e.is_on and e.vm and not e.own_vm and at.get(e.regulated_bus, at[e.bus]) != at[e.bus]
    ]
    taps = [k for k, each in enumerate(network.branches, start=1) if each.is_automatic]
    lines = [k for k, e in enumerate(network.dc_lines, start=1) if e.is_as_stored and e.is_on]
    return [
        what.format(listing(dict.fromkeys(numbers), 3))
        for numbers, what in (
            (remote, "generator {} regulates another bus, and here holds its own"),
            (lines, "DC lines keep their scheduled power, and those numbered {} their voltages"),
            (taps, "the automatic tap of branch {} stays as stored"),
            (network.switched, "the switched shunt at bus {} stays as stored"),
        )
        if numbers
    ]


def _surplus(case: Case) -> np.ndarray:
    """The complex power that each bus has to spare, at the stored voltages and outputs."""
    gens, n = case.generators, len(case.buses)
    controls, vm = case.controls, case.buses.vm
    controls[control_slices(case).gen_vref] = vm[gens.bus] + gens.q / gens.k_v / vm[gens.bus]
    currents = residual(case, file_voltages(case), controls)
    return vm * (currents[:n] - 1j * currents[n : 2 * n])


def _with_converters_as_stored(case: Case, which: list[bool], is_solved: bool) -> Case:
    """Each holds its stored voltage, or with limits draws the Q that the stored voltages imply."""
    lines, matrix = case.dc_lines, case.data.dcline.copy()
    if not (own := np.array(which)[lines.number - 1]).any():
        return case
    ends, rows = np.column_stack([lines.from_bus, lines.to_bus])[own], lines.number[own] - 1
    q = -case.base_mva * is_solved * _surplus(case).imag[ends] / np.bincount(ends.ravel())[ends]
    for columns in ([c.DC_QF, c.DC_QT], [c.QMINF, c.QMINT], [c.QMAXF, c.QMAXT]):
        matrix[np.ix_(rows, columns)] = q
    matrix[np.ix_(rows, [c.DC_VF, c.DC_VT])] = case.buses.vm[ends]
    return replace(case, data=replace(case.data, dcline=matrix))


def _disagreements(case: Case, is_unknown: np.ndarray) -> list[str]:
    """Why a power flow with held voltages would not give those of the file.

    A bus that `is_unknown` has none stored, so neither it nor a neighbour can be checked.
    """
    gens, buses, branches, found = case.generators, case.buses, case.branches, []
    setters = np.array([each[-1] for each in regulating(case).values()])
    setters = setters[setters < len(gens)]
    setters = setters[~is_unknown[gens.bus[setters]]]
    away = setters[np.abs(gens.vref[setters] - buses.vm[gens.bus[setters]]) > _ROUNDING]
    room = np.minimum(gens.q - gens.q_min, gens.q_max - gens.q)[away]
    for some, why in (
        (away[room < 1e-3], "it is at a reactive limit, so solve with q_limits=True"),
        (away[room >= 1e-3], "a power flow holds the set point"),
    ):
        if len(some):
            numbers = listing(np.sort(gens.number[some]), 3)
            found.append(f"the stored voltage of generator {numbers} is not its set point: {why}")

    surplus = _surplus(case)
    surplus.imag[list(regulating(case))] = 0.0
    surplus.real[case.islands.reference_bus] = 0.0
    ends = np.append(branches.from_bus, branches.to_bus)
    surplus[ends[np.tile(is_unknown[branches.from_bus] | is_unknown[branches.to_bus], 2)]] = 0.0
    stiffness = np.bincount(ends, np.tile(1 / np.abs(branches.impedance), 2), len(buses))
    excess = np.abs(surplus) / np.maximum(stiffness, 1.0)
    if len(wrong := np.flatnonzero(excess > _ROUNDING)):
        wrong = wrong[np.argsort(-np.abs(surplus[wrong]))]
        found.insert(
            0,
            f"its stored voltages are no power flow of this grid: they leave up to "
            f"{case.base_mva * abs(surplus[wrong[0]]):.3g} MVA over at bus "
            f"{listing(buses.number[wrong], 3)}",
        )
    return found
