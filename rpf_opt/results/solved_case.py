"""The case that stands at a solved point."""

from dataclasses import replace

import numpy as np

from rpf_opt.grid import columns as c
from rpf_opt.grid import currents
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.grid.equipment import unit_of
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import bus_angles, control_slices
from rpf_opt.results.point import Point

_PLACES = {
    "tap": ("branch", c.TAP),
    "shift": ("branch", c.SHIFT),
    "shunt_b": ("bus", c.BS),
    "dc_p": ("dcline", c.DC_PF),
    "dc_q_from": ("dcline", c.DC_QF),
    "dc_q_to": ("dcline", c.DC_QT),
    "closed": ("branch", c.BR_STATUS),
}


def case_at(point: Point) -> Case:
    case, controls = point.case, point.controls
    parts, base, gens, lines = control_slices(case), case.base_mva, case.generators, case.dc_lines
    changed = {name: getattr(case.data, name).copy() for name in ("bus", "gen", "branch", "dcline")}
    bus, gen, _, dcline = changed.values()
    rows, (vm, phi) = live_bus_rows(case.data), np.split(point.voltages, [len(case.buses)])
    bus[rows, c.VM], bus[rows, c.VA] = vm, np.degrees(bus_angles(case, phi))
    bus[rows[case.loads.bus], c.PD] = base * controls[parts.load_p]
    bus[rows[case.loads.bus], c.QD] = base * controls[parts.load_q]
    gen[gens.number - 1, c.PG] = base * controls[parts.gen_p]
    gen[gens.number - 1, c.QG] = base * generator_q(case, point.values)
    gen[gens.number - 1, c.VG] = vm[gens.bus]
    gen[gens.number - 1, c.GEN_STATUS] *= point.generator_columns.get("on", 1)
    settings = {each.name: each for each in case.settings}
    for each, value in zip(case.equipment.controls, controls[parts.equipment], strict=True):
        if each.kind == "impedance":
            changed["branch"][each.number - 1, [c.BR_R, c.BR_X]] *= value / each.value
            settings[each.name] = settings[each.name]._replace(stored_factor=float(value))
            continue
        matrix, column = _PLACES[each.kind]
        row = rows[each.position] if matrix == "bus" else each.number - 1
        changed[matrix][row, column] = value * unit_of(each.kind, base)[1]
    k = lines.number - 1
    dcline[k, c.DC_VF], dcline[k, c.DC_VT] = vm[lines.from_bus], vm[lines.to_bus]
    dcline[k, c.DC_PT] = base * currents.delivered(
        dcline[k, c.DC_PF] / base, *lines.loss_parameters.T
    )

    own = iter(controls[parts.injectors].tolist())
    states = iter(point.values[wiring(case).voltages :].tolist())
    injectors = tuple(
        replace(
            each,
            controls={key: next(own) for key in each.controls},
            states={key: next(states) for key in each.states},
        )
        for each in case.injectors
    )
    data = replace(case.data, **changed)
    return replace(case, data=data, injectors=injectors, settings=tuple(settings.values()))
