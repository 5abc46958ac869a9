"""The operating points that samples are scattered round: OPFs, and the file's own dispatch."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.blocks.power_flow import PowerFlow
from rpf_opt.errors import CaseWarning
from rpf_opt.grid.case import Case, without_steps
from rpf_opt.grid.costs import costs
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import read, write
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.solving.restarts import has_collapsed
from rpf_opt.solving.tolerances import default_options
from rpf_opt.studies.batch import solve_batch

_MAX_INITIAL_FAILURES = 6  # If this many OPFs fail before any solves, the rest are not tried.
_PRICE_SCATTER = 0.25  # the standard deviation of the logarithm of a generator's cost factor
_SLACKS = ("default", "distributed")
_AT_LIMIT = 1e-3  # p.u. A generator this close to a limit is already at it.
_MAX_VM_DEVIATION = 0.5  # p.u. An RPF with a voltage further from 1 is not worth learning.
_FILE_DISPATCH_LEVELS = 12  # load levels at which the file's dispatch is solved
# These solutions are only the centres of random samples, so they need little accuracy.
CENTRE_OPTIONS = {"max_iter": 150, "tol": 1e-6}


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """Sets of operating points, as rows of controls. Any set may be empty.

    The first two span the load range. The others are the solutions of common tasks that lie far
    from those. Checkpoints keep the sets by these names.
    """

    optimal: np.ndarray  # OPFs
    own: np.ndarray  # power flows of the file's own dispatch
    flows: np.ndarray  # such power flows at the file's loads, and with the bus voltages held
    unbalanced: np.ndarray  # the file's dispatch without a slack, which an RPF solves
    held: np.ndarray  # the plain OPF, then OPFs with one generator held at a limit


def scaled_loads(
    case: Case, rng: np.random.Generator, level: np.ndarray, spread: float
) -> np.ndarray:
    """A row of controls for each load level, with each load varied by up to `spread`.

    In half of the rows, the reactive power varies independently of the active power.
    """
    parts = control_slices(case)
    shape = (len(level), len(case.loads))
    p_factor = level[:, None] * rng.uniform(1 - spread, 1 + spread, shape)
    q_factor = level[:, None] * rng.uniform(1 - spread, 1 + spread, shape)
    rows = np.tile(case.controls, (len(level), 1))
    rows[:, parts.load_p] *= p_factor
    rows[:, parts.load_q] *= np.where(rng.random((len(level), 1)) < 0.5, p_factor, q_factor)
    return rows


def find_operating_points(
    case: Case, rng: np.random.Generator, count: int, levels: tuple[float, float], spread: float
) -> OperatingPoints:
    """Solve `count` OPFs over the range of load `levels`, and the other common tasks."""
    level = np.linspace(*levels, count)
    level = level[np.argsort(np.abs(level - np.mean(levels)))]  # the likeliest to solve come first
    # The base case has the file's loads, or those at the nearer end of the range.
    base_case = at_levels(case, [np.clip(1.0, *levels)])[0]
    repeated_opf = RepeatedOpf(case)
    optimal = _solve_opfs(repeated_opf, rng, scaled_loads(case, rng, level, spread))
    others = scaled_loads(case, rng, rng.uniform(*levels, count // 4), spread)
    held = _solve_opfs_at_limits(repeated_opf, base_case, others, count) if len(optimal) else []
    flows = _base_power_flows(case, base_case, at_levels(case, [levels[0], np.mean(levels)]))
    found = (optimal, _file_dispatches(case, levels), flows, _unbalanced(case, base_case), held)
    return OperatingPoints(*(np.reshape(rows, (len(rows), len(base_case))) for rows in found))


def optimal_rows(case: Case, rows: np.ndarray) -> list[np.ndarray | None]:
    """The OPF at each row's loads, or None where it has no solution."""
    return list(map(RepeatedOpf(case).solve, rows))


def marginal_costs(case: Case) -> np.ndarray:
    """Each generator's marginal cost near the file's dispatch, in $/h per p.u.

    It is 0 for a generator without a cost.
    """
    price = np.zeros(len(case.generators))
    base = np.clip(case.generators.p, 0.1, None).tolist()
    for cost in costs(case):
        if cost.quantity != "gen_p":
            continue
        ends = [max(cost.piece_values(base[cost.position] + step)) for step in (0.0, 0.01)]
        price[cost.position] = (ends[1] - ends[0]) / 0.01
    return price


def comparison_levels(levels: tuple[float, float]) -> np.ndarray:
    """The levels of load at which two grids' OPFs are compared, the file's own first."""
    return np.array([np.clip(1.0, *levels), levels[1], np.mean(levels), levels[0]])


def at_levels(case: Case, levels: Any) -> np.ndarray:
    """The case's controls, with all loads scaled by each of the `levels` in turn."""
    parts = control_slices(case)
    rows = np.tile(case.controls, (len(levels), 1))
    rows[:, parts.load_p.start : parts.load_q.stop] *= np.reshape(levels, (-1, 1))
    return rows


def _file_dispatches(case: Case, levels: tuple[float, float]) -> np.ndarray:
    """Power flows of the file's dispatch, as it is and scaled with the load, with either slack."""
    level = np.linspace(*levels, _FILE_DISPATCH_LEVELS)
    rows = at_levels(case, level)
    scaled = rows.copy()
    scaled[:, control_slices(case).gen_p] *= level[:, None]
    batches = [solve_batch(case, np.vstack([rows, scaled]), slack) for slack in _SLACKS]
    return np.vstack([batch.controls[batch.converged] for batch in batches])


def _base_power_flows(case: Case, base_case: np.ndarray, others: np.ndarray) -> list[np.ndarray]:
    """Power flows of the base case, with and without the generators' bus voltages held.

    To hold its bus's voltage, a weak machine needs a gen_vref far beyond that of any OPF.
    """
    found = []
    for slack in _SLACKS:
        batch = solve_batch(case, base_case, slack)
        found += list(batch.controls[batch.converged])
        block = PowerFlow(case, slack=slack, hold_voltage=True)
        rows = [base_case]
        if slack == "default":
            rows.extend(others)
        for row in rows:
            block.set_controls(row)
            controls = _solve_for_controls(block, block)
            if controls is not None and not has_collapsed(block):
                found.append(controls)
    return found


def _unbalanced(case: Case, base_case: np.ndarray) -> list[np.ndarray]:
    vm = solve_batch(case, base_case).voltages[0, : len(case.buses)]
    return [base_case] if (np.abs(vm - 1) < _MAX_VM_DEVIATION).all() else []


def _solve_for_controls(model: Any, block: Any) -> np.ndarray | None:
    """Solve, and return the block's controls. On failure, restore the start and return None."""
    variables = list(model.component_data_objects(pyo.Var))
    start = [variable.value for variable in variables]
    options = dict(CENTRE_OPTIONS)
    if routes.run(InProcessIpopt(), model, options, False, default_options([block])).solved:
        return read(layout(block).controls)
    write(variables, start)
    return None


class RepeatedOpf:
    """One exact OPF, solved for many loads and prices."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.model = model = pyo.ConcreteModel()
        with warnings.catch_warnings(action="ignore", category=CaseWarning):
            model.opf = opf = OptimalPowerFlow(without_steps(case), objective=False)
        if case.equipment.of("closed"):
            opf.closed.fix()
        model.surcharge = pyo.Param(opf.generators, initialize=0.0, mutable=True)
        extra = sum(model.surcharge[g] * opf.gen_p[g] for g in opf.generators)
        self.price = marginal_costs(case)
        if not self.price.any():
            self.price[:] = 1.0
            extra += sum(p**2 + p for p in opf.gen_p.values())
        model.cost = pyo.Objective(expr=opf.cost + extra)

    def solve(self, row: np.ndarray, markup: np.ndarray | float = 0.0) -> np.ndarray | None:
        model, opf = self.model, self.model.opf
        for variable, value in zip(layout(opf).controls, row.tolist(), strict=True):
            if variable.fixed:
                variable.fix(value)
        surcharges = (self.price * markup).tolist()
        model.surcharge.store_values(dict(zip(opf.generators, surcharges, strict=True)))
        return _solve_for_controls(model, opf)

    def solve_holding(self, row: np.ndarray, generator: int, power: float) -> np.ndarray | None:
        variable = layout(self.model.opf).controls[generator]
        bounds = variable.bounds
        variable.bounds = (power, power)
        found = self.solve(row)
        variable.bounds = bounds
        return found


def _solve_opfs(
    repeated_opf: RepeatedOpf, rng: np.random.Generator, rows: np.ndarray
) -> list[np.ndarray]:
    """Solve an OPF for each row of loads.

    Every second one has perturbed costs, since users add constraints and change prices.
    """
    found: list[np.ndarray] = []
    for k, row in enumerate(rows):
        if k == _MAX_INITIAL_FAILURES and not found:
            break
        scatter = _PRICE_SCATTER if k % 2 else 0.0
        markup = np.expm1(scatter * rng.standard_normal(len(repeated_opf.price)))
        controls = repeated_opf.solve(row, markup)
        if controls is not None:
            found.append(controls)
    return found


def _solve_opfs_at_limits(
    repeated_opf: RepeatedOpf, base_case: np.ndarray, others: np.ndarray, most: int
) -> list[np.ndarray]:
    """Solve OPFs with one generator held at a limit that it does not reach in the plain OPF.

    The `most` largest moves are tried in the base case. Each that solves is tried at up to two of
    the loads in `others`.
    """
    gens = repeated_opf.case.generators
    plain = repeated_opf.solve(base_case)
    if plain is None:
        return []
    ends = np.array([gens.p_min, gens.p_max])
    moves = np.abs(ends - plain[: len(gens)])
    sides, generators = np.nonzero(np.isfinite(moves) & (moves > _AT_LIMIT))
    order = np.argsort(-moves[sides, generators], kind="stable")[:most]
    found = [plain]
    possible = []
    for side, k in zip(sides[order].tolist(), generators[order].tolist(), strict=True):
        controls = repeated_opf.solve_holding(base_case, k, float(ends[side, k]))
        if controls is not None:
            found.append(controls)
            possible.append((k, float(ends[side, k])))
    for row, hold in zip(others, 2 * possible, strict=False):
        controls = repeated_opf.solve_holding(row, *hold)
        if controls is not None:
            found.append(controls)
    return found
