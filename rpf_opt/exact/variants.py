"""Variants of a case's equations, in which voltages are held or elements can be switched off.

A variant has settings after its controls. If voltages are held, there is first a flag for each bus
with a source, which says whether it is held. Each such bus then has a target: its voltage if it is
held, and else its reactive power. If elements are switched, their switches follow, as
`grid.switches.switch_values` lays them out.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.grid import currents, derived_laws
from rpf_opt.grid.case import Case
from rpf_opt.grid.regulation import sources
from rpf_opt.grid.terms import Term, Wiring, wiring


def variant(case: Case, holds: bool, switched: bool) -> Wiring:
    """Return the variant's wiring. If it `holds`, each source bus's reactive power is a state."""
    wires, n = wiring(case), len(case.buses)
    supplied = np.unique(sources(case).bus) if holds else np.zeros(0, dtype=np.int64)
    count = len(supplied)
    first_control = wires.voltages + wires.states  # the new states go here, before the controls
    first_setting = first_control + count + len(case.control_names)
    gen_switches = first_setting + 2 * count + np.arange(3 * len(case.generators)).reshape(3, -1).T
    end_switches = gen_switches.max() + 1 + np.arange(2 * len(case.branches)).reshape(2, -1).T
    terms = []
    for term in wires.terms:
        is_control = term.inputs >= first_control
        term = replace(term, inputs=np.where(is_control, term.inputs + count, term.inputs))
        if holds and term.kind == "generator":  # no droop: the bus's own state gives the Q
            term = replace(term, parameters=np.zeros_like(term.parameters))
        if switched and term.kind == "generator":
            inputs = np.hstack([term.inputs, gen_switches])
            term = replace(term, law=derived_laws.switched_generator, inputs=inputs)
        if switched and term.kind == "branch":
            switches = end_switches if term.branches is None else end_switches[term.branches]
            law = derived_laws.switched_ends(term.law, term.inputs.shape[1])
            term = replace(term, law=law, inputs=np.hstack([term.inputs, switches]))
        terms.append(term)
    each = np.arange(count)
    columns = [supplied, first_control + each, first_setting + each, first_setting + count + each]
    rows = np.column_stack([n + supplied, wires.residuals + wires.states + each])
    terms.append(Term("supply", _supply, np.column_stack(columns), np.zeros((count, 0)), rows))
    return replace(
        wires,
        terms=tuple(terms),
        state_names=[*wires.state_names, *(f"q[{bus}]" for bus in case.buses.number[supplied])],
        state_guess=np.pad(wires.state_guess, (0, count)),
        island_of_row=np.concatenate([wires.island_of_row, case.islands.of_bus[supplied]]),
        supplied=supplied,
    )


def _supply(vm: Any, q: Any, is_held: Any, target: Any) -> tuple[Any, Any]:
    """Return the imaginary current that q injects, and the equation for either vm or q."""
    return currents.load(vm, 0.0, -q)[1], is_held * vm + (1 - is_held) * q - target
