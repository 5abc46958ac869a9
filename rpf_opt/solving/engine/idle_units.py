"""Find the generators that are off or have no reactive range, since an outage leaves them so."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.contingencies import BlockCopy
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

    `readers` are the model's constraints that read a period's voltages or reactive powers. It also
    settles the limits that the running generators keep after an outage.
    """
    rows = dict.fromkeys([*readers, *users_constraints(model)])
    implied = {"gen_q": _implied_limits(intact, "gen_q", rows)}
    is_off = np.abs(implied["gen_q"]).max(axis=0) < NO_ROOM
    if is_off.any() or _are_wider_than_the_cases(intact, "gen_p"):
        implied["gen_p"] = _implied_limits(intact, "gen_p", active(model, pyo.Constraint))
        is_off &= np.abs(implied["gen_p"]).max(axis=0) < NO_ROOM
    for name, limits in implied.items():
        _narrow_to_the_cases(intact, name, limits)
    return generator_switches(intact.template.case, is_off, *intact.generator_limits["gen_q"])


def _implied_limits(intact: Iterate, name: str, rows: Iterable[Any]) -> np.ndarray:
    """By its value, by its bounds, or by a row such as `q <= q_max * on` with `on` fixed."""
    span = intact.template.columns[name]
    limits = np.array([intact.lower[:, span], intact.upper[:, span]])
    made, (copy, column) = intact.copies.made_in(intact.numbers)
    own = np.flatnonzero((column >= span.start) & (column < span.stop))
    found = implied_bounds([made[k] for k in own.tolist()], rows)
    limits[:, copy[own], column[own] - span.start] = found
    return limits


def _limits_of_the_case(intact: Iterate, name: str) -> np.ndarray:
    """In a schedule, they are those of its table."""
    if isinstance(intact.copies, BlockCopy):
        return np.array(intact.template.bounds)[:, None, intact.template.columns[name]]
    return np.array(intact.copies.defaults(intact.numbers)[1:3])[
        :, :, intact.template.columns[name]
    ]


def _are_wider_than_the_cases(intact: Iterate, name: str) -> bool:
    (low, high), (least, most) = intact.generator_limits[name], _limits_of_the_case(intact, name)
    return bool((low < least).any() or (high > most).any())


def _narrow_to_the_cases(intact: Iterate, name: str, implied: np.ndarray) -> None:
    """Bounds that admit 0 only so that a unit can be off are no limits of one that is on."""
    limits, (least, most) = intact.generator_limits[name], _limits_of_the_case(intact, name)
    np.maximum(limits[0], np.minimum(implied[0], least), out=limits[0])
    np.minimum(limits[1], np.maximum(implied[1], most), out=limits[1])
