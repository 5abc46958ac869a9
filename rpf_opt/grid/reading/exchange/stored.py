"""A case from another format, held against the voltages that its file stores."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case, case_from_matrices
from rpf_opt.grid.reading.exchange.library import parse
from rpf_opt.grid.reading.exchange.matrices import Conversion
from rpf_opt.grid.reading.validation import checked_matrices
from rpf_opt.grid.regulation import regulating
from rpf_opt.grid.residual import residual
from rpf_opt.grid.starts import file_voltages
from rpf_opt.grid.vectors import control_slices

_ROUNDING = 1e-4  # p.u.: a file's voltages have four or five digits


def case_from_exchange(path: Path, limit: int) -> Case:
    parsed = parse(path, limit)
    try:
        conversion = Conversion(parsed)
    except KeyError as error:
        raise InputError(f"{path}: an element lacks {error}, or is at that unknown bus") from None
    data = checked_matrices(str(path), conversion.fields)
    case = replace(case_from_matrices(path.stem, data), load_model=conversion.load_model)
    remarks, is_solved = conversion.remarks, np.ptp(case.buses.va) > 0
    if len(data.dcline):
        case = case.with_dc_lines()
    if len(case.dc_lines) and parsed.network["source_format"].startswith("psse"):
        case = _with_converters_as_stored(case, is_solved)
        remarks.append(
            "DC lines keep their scheduled power. Their converters' controls are left out: each "
            "holds its stored voltage, or draws the reactive power that the stored voltages imply"
        )
    if is_solved:
        remarks += _disagreements(case)
    for remark in remarks:
        warnings.warn(f"{case.name}: {remark}", CaseWarning, stacklevel=4)
    return case


def _surplus(case: Case) -> np.ndarray:
    """The complex power that each bus has to spare, at the stored voltages and outputs."""
    gens, n = case.generators, len(case.buses)
    controls, vm = case.controls, case.buses.vm
    controls[control_slices(case).gen_vref] = vm[gens.bus] + gens.q / gens.k_v / vm[gens.bus]
    currents = residual(case, file_voltages(case), controls)
    return vm * (currents[:n] - 1j * currents[n : 2 * n])


def _with_converters_as_stored(case: Case, is_solved: bool) -> Case:
    lines, matrix = case.dc_lines, case.data.dcline.copy()
    ends = np.column_stack([lines.from_bus, lines.to_bus])
    q = -case.base_mva * is_solved * _surplus(case).imag[ends] / np.bincount(ends.ravel())[ends]
    for columns in ([c.DC_QF, c.DC_QT], [c.QMINF, c.QMINT], [c.QMAXF, c.QMAXT]):
        matrix[np.ix_(lines.number - 1, columns)] = q
    matrix[np.ix_(lines.number - 1, [c.DC_VF, c.DC_VT])] = case.buses.vm[ends]
    return replace(case, data=replace(case.data, dcline=matrix))


def _disagreements(case: Case) -> list[str]:
    """Why a power flow with held voltages would not give those of the file."""
    gens, buses, branches, found = case.generators, case.buses, case.branches, []
    setters = np.array([each[-1] for each in regulating(case).values()])
    setters = setters[setters < len(gens)]
    away = setters[np.abs(gens.vref[setters] - buses.vm[gens.bus[setters]]) > _ROUNDING]
    room = np.minimum(gens.q - gens.q_min, gens.q_max - gens.q)[away]
    for some, why in (
        (away[room < 1e-3], "it is at a reactive limit, so solve with q_limits=True"),
        (away[room >= 1e-3], "a power flow holds the set point"),
    ):
        if len(some):
            numbers = listing(np.sort(gens.number[some]))
            found.append(f"the stored voltage of generator {numbers} is not its set point: {why}")

    surplus = _surplus(case)
    surplus.imag[list(regulating(case))] = 0.0
    surplus.real[case.islands.reference_bus] = 0.0
    ends = np.append(branches.from_bus, branches.to_bus)
    stiffness = np.bincount(ends, np.tile(1 / np.abs(branches.impedance), 2), len(buses))
    excess = np.abs(surplus) / np.maximum(stiffness, 1.0)
    if len(wrong := np.flatnonzero(excess > _ROUNDING)):
        wrong = wrong[np.argsort(-np.abs(surplus[wrong]))]
        found.append(
            f"its stored voltages are no power flow of this grid: they leave up to "
            f"{case.base_mva * abs(surplus[wrong[0]]):.3g} MVA over at bus "
            f"{listing(buses.number[wrong])}. Either the file was changed after it was solved, or "
            "something there is left out"
        )
    return found
