"""Dispatches to scatter samples round: where optimisers go, and the file's own."""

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

_GIVE_UP = 6  # failed OPFs at the start
_PRICE_SCATTER = 0.25  # of each generator's cost, as a logarithm
_SLACKS = ("default", "distributed")
_AT_LIMIT = 1e-3  # p.u.
_SOUND = 0.5  # p.u.: how far from 1 an RPF's voltages may be and still be worth learning


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """Rows of controls. Any set may be empty.

    The first two span the load range. The others are everyday tasks that lie far from those.
    """

    optimal: np.ndarray  # OPFs
    own: np.ndarray  # power flows of the file's dispatch
    flows: np.ndarray  # the same at the file's loads, and with the voltages held
    unbalanced: np.ndarray  # the file's dispatch as it stands, which an RPF solves
    held: np.ndarray  # the plain OPF, then OPFs with one generator held at a limit


def scaled_loads(
    case: Case, rng: np.random.Generator, level: np.ndarray, spread: float
) -> np.ndarray:
    """Each load at its row's level, within +-spread. In half the rows Q varies apart from P."""
    parts, shape = control_slices(case), (len(level), len(case.loads))
    of_p, of_q = (level[:, None] * rng.uniform(1 - spread, 1 + spread, shape) for _ in "pq")
    rows = np.tile(case.controls, (len(level), 1))
    rows[:, parts.load_p] *= of_p
    rows[:, parts.load_q] *= np.where(rng.random((len(level), 1)) < 0.5, of_p, of_q)
    return rows


def find_operating_points(
    case: Case, rng: np.random.Generator, count: int, levels: tuple[float, float], spread: float
) -> OperatingPoints:
    level = np.linspace(*levels, count)
    level = level[np.argsort(np.abs(level - np.mean(levels)))]  # the likeliest to solve come first
    home = at_levels(case, [np.clip(1.0, *levels)])[0]  # the file's loads, if the range has them
    dispatcher = _Dispatcher(case)
    optimal = _optimal(dispatcher, rng, scaled_loads(case, rng, level, spread))
    others = scaled_loads(case, rng, rng.uniform(*levels, count // 4), spread)
    held = _held(dispatcher, home, others, count) if len(optimal) else []
    flows = _flows(case, home, at_levels(case, [levels[0], np.mean(levels)]))
    found = (optimal, _own(case, levels), flows, _unbalanced(case, home), held)
    return OperatingPoints(*(np.reshape(rows, (len(rows), len(home))) for rows in found))


def optimal_rows(case: Case, rows: np.ndarray) -> list[np.ndarray | None]:
    """The OPF at each row's loads, or None where it has no solution."""
    return list(map(_Dispatcher(case).solve, rows))


def marginal_costs(case: Case) -> np.ndarray:
    """Near the file's dispatch, in $/h per p.u. 0 for a generator without a cost."""
    price, base = np.zeros(len(case.generators)), np.clip(case.generators.p, 0.1, None).tolist()
    for cost in (each for each in costs(case) if each.quantity == "gen_p"):
        ends = [max(cost.piece_values(base[cost.position] + step)) for step in (0.0, 0.01)]
        price[cost.position] = (ends[1] - ends[0]) / 0.01
    return price


def at_levels(case: Case, levels: Any) -> np.ndarray:
    parts, rows = control_slices(case), np.tile(case.controls, (len(levels), 1))
    rows[:, parts.load_p.start : parts.load_q.stop] *= np.reshape(levels, (-1, 1))
    return rows


def _own(case: Case, levels: tuple[float, float]) -> np.ndarray:
    """The file's dispatch, as it is or scaled with the load, closed by either usual slack."""
    level = np.linspace(*levels, 12)
    rows = at_levels(case, level)
    scaled = rows.copy()
    scaled[:, control_slices(case).gen_p] *= level[:, None]
    batches = [solve_batch(case, np.vstack([rows, scaled]), slack) for slack in _SLACKS]
    return np.vstack([batch.controls[batch.converged] for batch in batches])


def _flows(case: Case, home: np.ndarray, others: np.ndarray) -> list[np.ndarray]:
    """To hold its bus's voltage, a weak machine's gen_vref goes far beyond any OPF's."""
    found = []
    for slack in _SLACKS:
        batch = solve_batch(case, home, slack)
        found += list(batch.controls[batch.converged])
        block = PowerFlow(case, slack=slack, hold_voltage=True)
        for row in (home, *others) if slack == "default" else (home,):
            block.set_controls(row)
            if (controls := _solved(block, block)) is not None and not has_collapsed(block):
                found.append(controls)
    return found


def _unbalanced(case: Case, home: np.ndarray) -> list[np.ndarray]:
    vm = solve_batch(case, home).voltages[0, : len(case.buses)]
    return [home] if (np.abs(vm - 1) < _SOUND).all() else []


def _solved(model: Any, block: Any) -> np.ndarray | None:
    """The block's controls. A failure leaves no poor start for the next solve."""
    variables = list(model.component_data_objects(pyo.Var))
    start, options = [variable.value for variable in variables], {"max_iter": 150, "tol": 1e-6}
    if routes.run(InProcessIpopt(), model, options, False, default_options([block])).solved:
        return read(layout(block).controls)
    write(variables, start)
    return None


class _Dispatcher:
    """One exact OPF, solved for many loads and prices."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.model = model = pyo.ConcreteModel()
        with warnings.catch_warnings(action="ignore", category=CaseWarning):
            model.opf = opf = OptimalPowerFlow(without_steps(case), objective=False)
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
        return _solved(model, opf)

    def solve_holding(self, row: np.ndarray, generator: int, power: float) -> np.ndarray | None:
        variable = layout(self.model.opf).controls[generator]
        bounds, variable.bounds = variable.bounds, (power, power)
        found = self.solve(row)
        variable.bounds = bounds
        return found


def _optimal(
    dispatcher: _Dispatcher, rng: np.random.Generator, rows: np.ndarray
) -> list[np.ndarray]:
    """Every other OPF has its costs scattered, since users add constraints and change prices."""
    found: list[np.ndarray] = []
    for k, row in enumerate(rows):
        if k == _GIVE_UP and not found:
            break
        markup = np.expm1(_PRICE_SCATTER * (k % 2) * rng.standard_normal(len(dispatcher.price)))
        if (controls := dispatcher.solve(row, markup)) is not None:
            found.append(controls)
    return found


def _held(
    dispatcher: _Dispatcher, home: np.ndarray, others: np.ndarray, most: int
) -> list[np.ndarray]:
    """Each generator at each limit that the plain OPF leaves, the longest moves first.

    All are tried at the file's loads. Those that solve are tried at `others`, twice at most.
    """
    gens = dispatcher.case.generators
    plain = dispatcher.solve(home)
    if plain is None:
        return []
    ends = np.array([gens.p_min, gens.p_max])
    moves = np.abs(ends - plain[: len(gens)])
    sides, generators = np.nonzero(np.isfinite(moves) & (moves > _AT_LIMIT))
    order = np.argsort(-moves[sides, generators], kind="stable")[:most]
    found, possible = [plain], []
    for side, k in zip(sides[order].tolist(), generators[order].tolist(), strict=True):
        if (controls := dispatcher.solve_holding(home, k, float(ends[side, k]))) is not None:
            found.append(controls)
            possible.append((k, float(ends[side, k])))
    for row, hold in zip(others, 2 * possible, strict=False):
        if (controls := dispatcher.solve_holding(row, *hold)) is not None:
            found.append(controls)
    return found
