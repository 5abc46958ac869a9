"""A case's variables and Kirchhoff's laws as Pyomo components."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.joined import grid_variable
from rpf_opt.blocks.equipment import bound_while_free
from rpf_opt.blocks.layout import layout
from rpf_opt.grid import currents
from rpf_opt.grid.assembly import assemble
from rpf_opt.grid.bounds import physical_bounds
from rpf_opt.grid.equipment import KINDS
from rpf_opt.grid.limits import Limit
from rpf_opt.grid.residual import generator_q, start_states
from rpf_opt.grid.starts import start_voltages
from rpf_opt.grid.template import FLOWS
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import bound, index_set, indexed, total
from rpf_opt.nlp.roles import Role, constraints


def add_variables(block: Any, controls: np.ndarray) -> None:
    """Every control starts fixed; a task frees those that it decides."""
    own, case = layout(block), layout(block).case
    for name in ("buses", "branches", "generators", "loads"):
        block.add_component(name, index_set(getattr(case, name).number.tolist()))
    block.cycles = index_set(range(1, case.cycles.shape[0] + 1))
    block.islands = pyo.Set(initialize=case.buses.number[case.islands.reference_bus].tolist())
    for kind in ("controls", "states"):
        keys = [(each.name, key) for each in case.injectors for key in getattr(each, kind)]
        block.add_component(f"injector_{kind}", pyo.Set(initialize=keys, dimen=2))

    def variable(name: str, index: Any, values: np.ndarray) -> list[Any]:
        start = dict(zip(index, values.tolist(), strict=True))
        block.add_component(name, grid_variable(case, name, index, initialize=start))
        return list(block.component(name).values())

    with np.errstate(all="ignore"):  # far outside its range, a network may overflow
        voltages = own.surrogate.network(controls) if own.surrogate else start_voltages(case)
    if not np.isfinite(voltages).all():
        voltages = start_voltages(case)
    n = len(case.buses)
    voltages[:n] = np.maximum(voltages[:n], 0.1)
    states = start_states(case, voltages, controls)
    own.voltages = variable("vm", block.buses, voltages[:n])
    own.voltages += variable("phi", block.branches, voltages[n:])
    set_bounds(block, physical_bounds(case))
    own.states = variable("injector_state", block.injector_states, states)
    parts = control_slices(case)
    own.controls = [
        *variable("gen_p", block.generators, controls[parts.gen_p]),
        *variable("gen_vref", block.generators, controls[parts.gen_vref]),
        *variable("load_p", block.loads, controls[parts.load_p]),
        *variable("load_q", block.loads, controls[parts.load_q]),
        *variable("injector_control", block.injector_controls, controls[parts.injectors]),
    ]
    for kind in KINDS:  # only those that the case has, so that the names stay free for users
        if numbers := [each.number for each in case.equipment.of(kind)]:
            own.controls += variable(kind, numbers, controls[case.equipment.places(kind)[1]])
    for control in own.controls:
        control.fixed = True
    for factor in case.equipment.of("impedance"):  # any task may free one, to estimate it
        bound_while_free(block.impedance[factor.number], factor.low, factor.high)
    values = np.concatenate([voltages, states, controls])
    variable("gen_q", block.generators, generator_q(case, values))


def set_bounds(block: Any, bounds: dict[str, Limit]) -> None:
    """By the variables' name."""
    for name, (lows, highs) in bounds.items():
        variables = block.component(name).values()
        for variable, low, high in zip(variables, lows.tolist(), highs.tolist(), strict=True):
            variable.bounds = (bound(low), bound(high))


def add_equations(block: Any) -> None:
    """The residual, the flows, and the equations that hold on either physics."""
    own, case = layout(block), layout(block).case
    wires, n, variables = wiring(case), len(case.buses), own.variables
    equations, outputs = assemble(wires, variables)
    block.kcl_real = indexed(pyo.Expression, block.buses, equations[:n])
    block.kcl_imag = indexed(pyo.Expression, block.buses, equations[n : 2 * n])
    block.kvl = indexed(pyo.Expression, block.cycles, equations[2 * n : wires.residuals])
    own.residuals = [*block.kcl_real.values(), *block.kcl_imag.values(), *block.kvl.values()]
    own.residuals_as_built = [residual.arg(0) for residual in own.residuals]
    block.rho = pyo.Expression(expr=0.5 * total([r**2 for r in own.residuals]))
    rest = [rate == 0 for rate in equations[wires.residuals :]]
    block.at_rest = constraints(Role.LAW, rest, block.injector_states)

    supplies = zip(block.gen_q.values(), case.generators.bus, outputs["generator"], strict=True)
    laws = [q == currents.injected_power(variables[bus], *law)[1] for q, bus, law in supplies]
    block.reactive_law = constraints(Role.LAW, laws, block.generators)

    ends = zip(case.branches.from_bus, case.branches.to_bus, outputs["branch"], strict=True)
    flows = [currents.branch_flows(variables[a], variables[b], law) for a, b, law in ends]
    for k, name in enumerate(FLOWS):
        block.add_component(name, indexed(pyo.Expression, block.branches, [f[k] for f in flows]))
    own.flows_as_built = [
        (flow, flow.arg(0)) for n in FLOWS for flow in block.component(n).values()
    ]


def exact_equations(block: Any) -> Any:
    """A block that holds each residual at zero."""
    exact = pyo.Block(concrete=True)
    for name, index in (
        ("kcl_real", block.buses),
        ("kcl_imag", block.buses),
        ("kvl", block.cycles),
    ):
        zeros = [residual == 0 for residual in block.component(name).values()]
        exact.add_component(name, constraints(Role.BALANCE, zeros, index))
    layout(block).as_built = equation_parts(block, exact)
    return exact


def equation_parts(block: Any, exact: Any) -> list[Any]:
    """Pyomo replaces what it edits, so these objects show any change of the exact equations."""
    laws = [law.expr for law in exact.component_data_objects(pyo.Constraint, active=True)]
    return [*laws, *(residual.arg(0) for residual in layout(block).residuals)]
