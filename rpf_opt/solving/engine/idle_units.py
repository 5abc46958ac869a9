"""Find the generators that are off or have no reactive range, since an outage leaves them so."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.grid.limits import NO_ROOM
from rpf_opt.grid.switches import GeneratorSwitches, generator_switches
from rpf_opt.nlp.implied_bounds import implied_bounds
from rpf_opt.nlp.roles import users_constraints
from rpf_opt.nlp.structure import active
from rpf_opt.solving.engine.iterate import Iterate


def switches_after_outages(
    intact: Iterate, model: Any, readers: Sequence[Any]
) -> GeneratorSwitches:
    """A generator is off in a period if the model holds both its gen_p and its gen_q at 0 there.

    `readers` are the model's constraints that read a period's voltages or reactive powers.
    """
    rows = dict.fromkeys([*readers, *users_constraints(model)])
    is_off = _is_held_at_zero(intact, "gen_q", rows)
    if is_off.any():
        is_off &= _is_held_at_zero(intact, "gen_p", active(model, pyo.Constraint))
    return generator_switches(intact.template.case, is_off, *intact.q_bounds)


def _is_held_at_zero(intact: Iterate, name: str, rows: Iterable[Any]) -> np.ndarray:
    """By its value, by its bounds, or by a row such as `q <= q_max * on` with `on` fixed at 0."""
    span = intact.template.columns[name]
    lower, upper = intact.lower[:, span].copy(), intact.upper[:, span].copy()
    made, (copy, column) = intact.copies.made_in(intact.numbers)
    own = np.flatnonzero((column >= span.start) & (column < span.stop))
    places = copy[own], column[own] - span.start
    lower[places], upper[places] = implied_bounds([made[k] for k in own.tolist()], rows)
    return np.maximum(np.abs(lower), np.abs(upper)) < NO_ROOM
