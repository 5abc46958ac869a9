"""Optimal dispatches of a few of a table's periods, to scatter samples round."""

import warnings

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.errors import CaseWarning
from rpf_opt.grid.costs import costs
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.operating_points import marginal_costs
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import bound, read, total
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.solving.tolerances import default_options
from rpf_opt.studies.batch import solve_batch
from rpf_opt.tables.periods import Periods

_BUSES_IN_ALL, _FEWEST = 10_000, 6  # a larger grid gets fewer OPFs
_GIVE_UP = 4  # failed OPFs at the start
_PRICE_SCATTER = 0.15  # as a logarithm: ramps and users' constraints move a dispatch as prices do


def find_dispatches(
    periods: Periods, decided: np.ndarray, rng: np.random.Generator, most: int
) -> np.ndarray:
    """Rows of controls, from the least load to the most. Power flows, if no OPF solves."""
    case, parts = periods.case, control_slices(periods.case)
    count = int(np.clip(_BUSES_IN_ALL // len(case.buses), _FEWEST, most))
    by_load = np.argsort(periods.controls[:, parts.load_p].sum(axis=1), kind="stable")
    shares = np.linspace(0, 1, count)
    shares = shares[np.argsort(np.abs(shares - 0.5))]  # the likeliest to solve come first
    chosen = by_load[np.round(shares * (len(periods) - 1)).astype(np.int64)]
    free = decided.copy()
    free[parts.gen_vref.stop :], free[case.islands.slack_generator] = False, True
    if found := _optimal(periods, chosen, free, rng):
        return np.array(found)
    batch = solve_batch(case, periods.controls[chosen], "distributed")
    return batch.controls[batch.converged]


def _optimal(
    periods: Periods, chosen: np.ndarray, free: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    case, model = periods.case, _priced_opf(periods, free)
    opf, variables = model.opf, layout(model.opf).controls
    own_price, (least, most) = marginal_costs(case), periods.power_limits()
    found: list[np.ndarray] = []
    for k, t in enumerate(chosen.tolist()):
        if k == _GIVE_UP and not found:
            break
        for position in np.flatnonzero(~free).tolist():
            variables[position].fix(float(periods.controls[t, position]))
        priced = ~np.isnan(periods.price[t])
        price = np.where(priced, periods.price[t] * case.base_mva, own_price)
        scatter = np.expm1(_PRICE_SCATTER * (k % 2) * rng.standard_normal(len(price)))
        # Where nothing has a cost, the losses are least.
        linear = price * (priced + scatter) if price.any() else 1 + scatter
        for position, g in enumerate(opf.generators):
            model.price[g], model.own[g] = float(linear[position]), float(not priced[position])
            ends = bound(least[t, position]), bound(most[t, position])
            opf.gen_p[g].bounds = ends if free[position] else (None, None)
        options = {"max_iter": 150, "tol": 1e-6}
        if routes.run(InProcessIpopt(), model, options, False, default_options([opf])).solved:
            found.append(read(variables))
    return found


def _priced_opf(periods: Periods, free: np.ndarray) -> pyo.ConcreteModel:
    """A generator costs `price` for each p.u., plus `own` times its cost in the case."""
    case, model = periods.case, pyo.ConcreteModel()
    decide = [name for name, is_free in zip(case.control_names, free, strict=True) if is_free]
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        model.opf = opf = OptimalPowerFlow(case, decide=decide, objective=False)
    model.price = pyo.Param(opf.generators, initialize=0.0, mutable=True)
    model.own = pyo.Param(opf.generators, initialize=1.0, mutable=True)
    terms = [model.price[g] * opf.gen_p[g] for g in opf.generators]
    for curve in costs(case):
        key = curve.quantity, curve.number
        power = opf.component(curve.quantity)[key[1]]
        cost = opf.piecewise_cost[key] if len(curve.pieces) > 1 else curve.piece_values(power)[0]
        # A piecewise cost with no weight at all would be free to grow without bound.
        terms.append((model.own[key[1]] + 1e-6 if curve.quantity == "gen_p" else 1) * cost)
    model.cost = pyo.Objective(expr=total(terms))
    return model
