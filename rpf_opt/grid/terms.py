"""The wiring of a case: which law reads which values and adds to which equations.

Values lie in one vector: vm, phi, the injectors' states, the controls. Equations lie in another:
Re KCL, Im KCL, KVL, the states' derivatives. The Pyomo blocks, the array solvers and the
physics-informed loss are all assembled from these terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from rpf_opt.grid import currents, derived_laws
from rpf_opt.grid.case import CONSTANT_POWER, Case
from rpf_opt.grid.elements import admittances, series_admittances
from rpf_opt.grid.equipment import BRANCH_KINDS, DC_KINDS
from rpf_opt.grid.formula import Law
from rpf_opt.grid.topology import cycle_admittance
from rpf_opt.grid.vectors import control_slices


@dataclass(frozen=True, eq=False)
class Term:
    """`law(*values[inputs[e]], *parameters[e])` adds to the equations `rows[e]`, for each e."""

    kind: str
    law: Law
    inputs: np.ndarray
    parameters: np.ndarray
    rows: np.ndarray
    branches: np.ndarray | None = None  # their positions, if it has only some of the branches


@dataclass(frozen=True, eq=False)
class Wiring:
    terms: tuple[Term, ...]
    voltages: int  # the number of voltage magnitudes and branch angles
    residuals: int  # the number of KCL and KVL equations
    state_names: list[str]
    state_guess: np.ndarray
    island_of_row: np.ndarray
    # When voltages are held, the last states are the reactive powers supplied at these buses.
    supplied: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @property
    def states(self) -> int:
        return len(self.state_names)

    def of_kind(self, kind: str) -> list[Term]:
        return [term for term in self.terms if term.kind == kind]


@lru_cache(maxsize=32)
def wiring(case: Case) -> Wiring:
    buses, gens, loads, branches = case.buses, case.generators, case.loads, case.branches
    n, voltages = len(buses), len(buses) + len(branches)
    residuals = 2 * n + case.cycles.shape[0]
    states = {f"{i.name}.{key}": v for i in case.injectors for key, v in i.states.items()}
    gen_p, gen_vref, load_p, load_q, injector_controls, equipment = (
        np.arange(part.start, part.stop) + voltages + len(states) for part in control_slices(case)
    )

    def at_bus(kind: str, law: Law, bus: np.ndarray, inputs: list, parameters: np.ndarray) -> Term:
        rows = np.column_stack([bus, n + bus])
        return Term(kind, law, np.column_stack([bus, *inputs]), parameters, rows)

    switched, susceptance = case.equipment.places("shunt_b")
    shunts = np.setdiff1d(np.flatnonzero((buses.shunt_g != 0) | (buses.shunt_b != 0)), switched)
    admittance = np.column_stack([buses.shunt_g, buses.shunt_b])[shunts]
    load_law: Law = currents.zip_load
    shares = loads.zip_shares
    if (shares == CONSTANT_POWER[:6]).all():
        load_law, shares = currents.load, shares[:, :0]
    start, cycles = branches.from_bus, case.cycles.tocoo()
    weights = cycles.data * cycle_admittance(case.cycles, branches)[cycles.row]
    terms = [
        at_bus("generator", currents.generator, gens.bus, [gen_p, gen_vref], gens.k_v[:, None]),
        at_bus("load", load_law, loads.bus, [load_p, load_q], shares),
        at_bus("shunt", currents.shunt, shunts, [], admittance),
        *_branch_terms(case, equipment),
        Term(
            "cycle",
            currents.cycle,
            n + cycles.col[:, None].astype(np.int64),
            weights[:, None],
            2 * n + cycles.row[:, None].astype(np.int64),
        ),
    ]
    if len(switched):
        inputs, conductance = [equipment[susceptance]], buses.shunt_g[switched, None]
        terms.append(at_bus("shunt", currents.switched_shunt, switched, inputs, conductance))
    lines = case.dc_lines
    if len(lines):
        p, q_from, q_to = (equipment[case.equipment.places(kind)[1]] for kind in DC_KINDS)
        terms += [
            at_bus(
                "terminal", currents.rectifier, lines.from_bus, [p, q_from], lines.losses[:, :0]
            ),
            at_bus("terminal", currents.inverter, lines.to_bus, [p, q_to], lines.loss_parameters),
        ]

    island = case.islands.of_bus
    island_of_row = np.zeros(residuals + len(states), dtype=np.int64)
    island_of_row[: 2 * n] = np.tile(island, 2)
    island_of_row[2 * n + cycles.row] = island[start[cycles.col]]
    state = control = 0
    for injector in case.injectors:
        bus = case.require("bus", injector.bus)
        x = np.arange(state, state + len(injector.states))
        inputs = [
            bus,
            *(voltages + x),
            *injector_controls[control : control + len(injector.controls)],
        ]
        rows = [bus, n + bus, *(residuals + x)]
        terms.append(
            Term("injector", injector.law, np.array([inputs]), np.zeros((1, 0)), np.array([rows]))
        )
        island_of_row[residuals + x] = island[bus]
        state, control = state + len(x), control + len(injector.controls)
    guess = np.array(list(states.values()))
    return Wiring(tuple(terms), voltages, residuals, list(states), guess, island_of_row)


def _branch_terms(case: Case, equipment: np.ndarray) -> list[Term]:
    """Return a term for each mix of controls that some branch has.

    `equipment` holds the indices of the equipment's controls in the vector of values.
    """
    branches, n = case.branches, len(case.buses)
    start, end = branches.from_bus, branches.to_bus
    voltages = np.column_stack([start, end, n + np.arange(len(branches))])
    rows = np.column_stack([start, n + start, end, n + end])
    no_control = np.full(len(branches), -1)
    controls = np.column_stack(
        [case.equipment.applied(kind, no_control, equipment) for kind in BRANCH_KINDS]
    )
    if (controls < 0).all():
        return [Term("branch", currents.branch, voltages, branches.admittance, rows)]
    terms = []
    for mix in np.unique(controls >= 0, axis=0):
        k = np.flatnonzero(((controls >= 0) == mix).all(axis=1))
        law, parameters = _controlled_branch(case, *mix.tolist())
        inputs = np.column_stack([voltages, controls[:, mix]])
        terms.append(Term("branch", law, inputs[k], parameters[k], rows[k], k))
    return terms


def _controlled_branch(
    case: Case, has_tap: bool, has_shift: bool, has_impedance: bool, has_switch: bool
) -> tuple[Law, np.ndarray]:
    """Return the law of a branch with these controls, and its parameters for every branch."""
    branches = case.branches
    law: Law = currents.branch
    ratio: np.ndarray | float = branches.tap * np.exp(1j * branches.shift)
    parameters = []
    if has_tap or has_shift:  # the law then applies the ratio, so the admittances leave it out
        law, ratio = currents.transformer, 1.0
        if not has_tap:
            law, parameters = currents.shifter, [branches.tap]
        elif not has_shift:
            parameters = [branches.shift]
    inputs = 3 + has_tap + has_shift
    admittance = admittances(case.data, branches.number - 1, ratio)
    if has_impedance:
        series = series_admittances(branches.impedance, ratio)
        stored = case.equipment.applied("impedance", np.ones(len(branches)), case.controls)
        admittance = np.hstack([admittance - series, stored[:, None] * series])
        law, inputs = derived_laws.with_impedance(law, inputs), inputs + 1
    if has_switch:
        law = derived_laws.with_switch(law, inputs)
    return law, np.column_stack([*parameters, admittance])


def branch_order(terms: Sequence[Term]) -> np.ndarray | slice:
    """Return the index that puts the branch terms' elements, end to end, in the case's order."""
    some = [term.branches for term in terms if term.branches is not None]
    return np.argsort(np.concatenate(some)) if some else slice(None)
