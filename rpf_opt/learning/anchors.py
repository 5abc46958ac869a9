"""Dispatches to scatter samples round: where optimisers go, and the file's own."""

import warnings
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.errors import CaseWarning
from rpf_opt.grid.case import Case
from rpf_opt.grid.costs import costs
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import read
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.solving.tolerances import default_options
from rpf_opt.studies.batch import solve_batch

_GIVE_UP = 6  # failed OPFs at the start
_PRICE_SCATTER = 0.25  # of each generator's cost, as a logarithm


@dataclass(frozen=True, eq=False)
class Anchors:
    """Rows of controls. Either set may be empty."""

    optimal: np.ndarray
    own: np.ndarray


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


def find_anchors(
    case: Case, rng: np.random.Generator, count: int, levels: tuple[float, float], spread: float
) -> Anchors:
    level = np.linspace(*levels, count)
    level = level[np.argsort(np.abs(level - np.mean(levels)))]  # the likeliest to solve come first
    return Anchors(_optimal(case, rng, scaled_loads(case, rng, level, spread)), _own(case, levels))


def _own(case: Case, levels: tuple[float, float]) -> np.ndarray:
    """The file's dispatch, as it is or scaled with the load, closed by either usual slack."""
    parts, level = control_slices(case), np.linspace(*levels, 12)[:, None]
    rows = np.tile(case.controls, (len(level), 1))
    rows[:, parts.load_p.start : parts.load_q.stop] *= level
    scaled = rows.copy()
    scaled[:, parts.gen_p] *= level
    batches = [solve_batch(case, np.vstack([rows, scaled]), s) for s in ("default", "distributed")]
    return np.vstack([batch.controls[batch.converged] for batch in batches])


def marginal_costs(case: Case) -> np.ndarray:
    """Near the file's dispatch, in $/h per p.u. 0 for a generator without a cost."""
    price, base = np.zeros(len(case.generators)), np.clip(case.generators.p, 0.1, None).tolist()
    for cost in (each for each in costs(case) if each.quantity == "gen_p"):
        ends = [max(cost.piece_values(base[cost.position] + step)) for step in (0.0, 0.01)]
        price[cost.position] = (ends[1] - ends[0]) / 0.01
    return price


def _optimal(case: Case, rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
    """Every other OPF has its costs scattered, since users add constraints and change prices."""
    model = pyo.ConcreteModel()
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        model.opf = opf = OptimalPowerFlow(case, objective=False)
    model.surcharge = pyo.Param(opf.generators, initialize=0.0, mutable=True)
    extra = sum(model.surcharge[g] * opf.gen_p[g] for g in opf.generators)
    price = marginal_costs(case)
    if not price.any():
        price[:] = 1.0
        extra += sum(p**2 + p for p in opf.gen_p.values())
    model.cost = pyo.Objective(expr=opf.cost + extra)

    found: list[np.ndarray] = []
    variables = layout(opf).controls
    for k, row in enumerate(rows):
        if k == _GIVE_UP and not found:
            break
        for variable, value in zip(variables, row.tolist(), strict=True):
            if variable.fixed:
                variable.fix(value)
        scatter = np.expm1(_PRICE_SCATTER * (k % 2) * rng.standard_normal(len(price)))
        model.surcharge.store_values(
            dict(zip(opf.generators, (price * scatter).tolist(), strict=True))
        )
        options = {"max_iter": 150, "tol": 1e-6}
        if routes.run(InProcessIpopt(), model, options, False, default_options([opf])).solved:
            found.append(read(variables))
    return np.array(found).reshape(len(found), len(variables))
