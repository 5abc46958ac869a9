"""Optimal dispatches of a few of a table's periods, to scatter samples round."""

import warnings

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.errors import CaseWarning
from rpf_opt.grid.costs import costs
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.operating_points import CENTRE_OPTIONS, marginal_costs
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import bound, read, total
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.solving.tolerances import default_options
from rpf_opt.studies.batch import solve_batch
from rpf_opt.tables.periods import Periods

_OPF_BUDGET = 10_000  # OPFs times buses, so that a larger grid gets fewer OPFs and takes no longer
_MIN_OPFS = 6
_MAX_INITIAL_FAILURES = 4  # If this many OPFs fail before any solves, the rest are not tried.
# The standard deviation of the logarithm of a price's factor. Ramps and users' constraints move a
# dispatch much as other prices do.
_PRICE_SCATTER = 0.15


def find_dispatches(
    periods: Periods, decided: np.ndarray, rng: np.random.Generator, most: int
) -> np.ndarray:
    """The optimal controls of up to `most` periods, which span the table's loads.

    If no OPF solves, the power flows of those periods are returned instead.
    """
    case = periods.case
    parts = control_slices(periods.case)
    count = int(np.clip(_OPF_BUDGET // len(case.buses), _MIN_OPFS, most))
    by_load = np.argsort(periods.controls[:, parts.load_p].sum(axis=1), kind="stable")
    shares = np.linspace(0, 1, count)
    shares = shares[np.argsort(np.abs(shares - 0.5))]  # the likeliest to solve come first
    chosen = by_load[np.round(shares * (len(periods) - 1)).astype(np.int64)]
    free = decided.copy()
    free[parts.gen_vref.stop :] = False
    free[case.islands.slack_generator] = True
    found = _solve_opfs(periods, chosen, free, rng)
    if found:
        return np.array(found)
    batch = solve_batch(case, periods.controls[chosen], "distributed")
    return batch.controls[batch.converged]


def _solve_opfs(
    periods: Periods, chosen: np.ndarray, free: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Solve an OPF for each chosen period. Every second one has perturbed prices."""
    case = periods.case
    model = _priced_opf(periods, free)
    opf = model.opf
    variables = layout(model.opf).controls
    own_price = marginal_costs(case)
    least, most = periods.power_limits()
    found: list[np.ndarray] = []
    for k, t in enumerate(chosen.tolist()):
        if k == _MAX_INITIAL_FAILURES and not found:
            break
        for position in np.flatnonzero(~free).tolist():
            variables[position].fix(float(periods.controls[t, position]))
        priced = ~np.isnan(periods.price[t])
        price = np.where(priced, periods.price[t] * case.base_mva, own_price)
        deviation = _PRICE_SCATTER if k % 2 else 0.0
        scatter = np.expm1(deviation * rng.standard_normal(len(price)))
        # A price from the table replaces the case's cost, and the perturbation adds to either.
        linear = price * np.where(priced, 1 + scatter, scatter)
        if not price.any():
            linear = 1 + scatter  # Where nothing has a cost, about equal prices keep losses low.
        for position, g in enumerate(opf.generators):
            model.price[g] = float(linear[position])
            model.own[g] = 0.0 if priced[position] else 1.0
            ends = bound(least[t, position]), bound(most[t, position])
            opf.gen_p[g].bounds = ends if free[position] else (None, None)
        options = dict(CENTRE_OPTIONS)
        if routes.run(InProcessIpopt(), model, options, False, default_options([opf])).solved:
            found.append(read(variables))
    return found


def _priced_opf(periods: Periods, free: np.ndarray) -> pyo.ConcreteModel:
    """A generator costs `price` for each p.u., plus `own` times its cost in the case."""
    case = periods.case
    model = pyo.ConcreteModel()
    decide = [name for name, is_free in zip(case.control_names, free, strict=True) if is_free]
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        model.opf = opf = OptimalPowerFlow(case, decide=decide, objective=False)
    model.price = pyo.Param(opf.generators, initialize=0.0, mutable=True)
    model.own = pyo.Param(opf.generators, initialize=1.0, mutable=True)
    terms = [model.price[g] * opf.gen_p[g] for g in opf.generators]
    for curve in costs(case):
        if len(curve.pieces) > 1:
            cost = opf.piecewise_cost[curve.quantity, curve.number]
        else:
            cost = curve.piece_values(opf.component(curve.quantity)[curve.number])[0]
        # A piecewise cost with no weight at all would be free to grow without bound.
        weight = model.own[curve.number] + 1e-6 if curve.quantity == "gen_p" else 1
        terms.append(weight * cost)
    model.cost = pyo.Objective(expr=total(terms))
    return model
