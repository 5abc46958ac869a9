"""Find what users have asked of the checked blocks, and judge it at the exact power flow."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.task import ADDED_POWER
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.template import FLOWS
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import read, read_bounds, write
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.routes import violation
from rpf_opt.solving.checking.following import judge
from rpf_opt.solving.checking.limits import NO_VIOLATIONS, Violations, joined, load_of
from rpf_opt.solving.checking.rows import (
    ROUNDING,
    Quantity,
    Row,
    RowSystem,
    bound_row,
    constraint_row,
)

_POWERS = ("gen_p", "gen_q", *FLOWS, "p_injected", "q_injected")
# In the rows of one group. Following an OMLT block took 2 s with 17,000 terms and 8 s with 44,000.
_MOST_ENTRIES = 10_000


def users_violations(
    constraints: Sequence[Any], blocks: Sequence[Any], truths: Sequence[np.ndarray | None]
) -> list[Violations]:
    """For each block, those of the constraints that depend on it, and of its variables' bounds.

    A block whose exact values are None is not judged.
    """
    found = [NO_VIOLATIONS] * len(blocks)
    exact = {k: truth for k, truth in enumerate(truths) if truth is not None}
    bounded = [each for k, truth in exact.items() for each in _bounded(blocks[k], truth)]
    if not (constraints or bounded):
        return found
    quantities: dict[int, Quantity] = {}
    for k, truth in exact.items():
        quantities |= _quantities(k, blocks[k], truth)
    rows = [constraint_row(each, quantities) for each in constraints]
    rows += map(bound_row, bounded)
    with _at_exact_values([(blocks[k], truth) for k, truth in exact.items()]):
        for group, followers in _groups_within_limit(rows, quantities):
            if all(map(_holds, group)):
                continue
            bounds = [bound_row(each) for each in followers if each.bounds != (None, None)]
            system = RowSystem([*group, *bounds], followers, quantities)
            violations = judge(system)
            for k in {each.block for each in system.quantities}:
                found[k] = joined(found[k], violations)
    return found


def _holds(row: Row) -> bool:
    if row.source is row.body:
        return row.low <= row.body.value <= row.high
    try:
        return violation(row.source) <= ROUNDING
    except ArithmeticError:
        return False


def _bounded(block: Any, truth: np.ndarray) -> list[Any]:
    """The variables that the exact power flow sets, if fixed, or taken beyond a bound by it.

    An OPF's bounds on vm, phi, gen_p and gen_q are its limits, which are judged with the ratings.
    """
    own = layout(block)
    fixed = [each for each in (*own.voltages, *own.states, *block.gen_q.values()) if each.fixed]
    if own.task.keeps_limits:
        variables, values = own.states, truth[len(own.voltages) :][: len(own.states)]
    else:
        variables, values = _exact_variables(block, truth)
    low, high = read_bounds(variables)
    beyond = [variables[k] for k in np.flatnonzero((values < low) | (values > high))]
    return fixed + [each for each in beyond if not each.fixed]


def _exact_variables(block: Any, truth: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """A block's variables and their exact values. The model must stand at the returned point."""
    own, case = layout(block), layout(block).case
    variables, values = [*own.variables, *block.gen_q.values()], [truth, generator_q(case, truth)]
    if own.task.slack == ADDED_POWER:
        powers = control_slices(case).gen_p
        moved = truth[-len(own.controls) :][powers] - read(own.controls[powers])
        slacks = list(block.slack.values())
        variables += slacks
        values.append(read(slacks) + np.bincount(case.islands.of_bus[case.generators.bus], moved))
    return variables, np.concatenate(values)


@contextmanager
def _at_exact_values(solved: Sequence[tuple[Any, np.ndarray]]) -> Iterator[None]:
    saved = []
    try:
        for block, truth in solved:
            variables, values = _exact_variables(block, truth)
            saved.append((variables, read(variables)))
            write(variables, values)
        yield
    finally:
        for variables, values in saved:
            write(variables, values)


def _quantities(position: int, block: Any, truth: np.ndarray) -> dict[int, Quantity]:
    """By the ids of their Pyomo objects. Controls are constants, but the slack may move gen_p."""
    own = layout(block)
    names = (*_POWERS, "slack") if own.task.slack == ADDED_POWER else _POWERS
    powers = [each for name in names for each in getattr(block, name, {}).values()]
    found = dict.fromkeys(map(id, powers), Quantity(position, float(load_of(own.case, truth))))
    found |= dict.fromkeys(map(id, own.voltages), Quantity(position, 1.0, is_voltage=True))
    return found | dict.fromkeys(map(id, own.states), Quantity(position, 1.0))


def _groups_within_limit(
    rows: Sequence[Row], quantities: Mapping[int, Quantity]
) -> Iterator[tuple[list[Row], list[Any]]]:
    """Of a group that is too large, each inequality is judged alone, and nothing follows."""
    for group, followers in _groups(rows, quantities):
        if not followers or sum(len(row.leaves) for row in group) <= _MOST_ENTRIES:
            yield group, followers
            continue
        warnings.warn(
            f"The equalities that tie your variables to the grid, from {group[0].source.name} on, "
            f"have over {_MOST_ENTRIES:,} terms, so the check leaves those variables at their "
            "returned values. Use polish=True to be sure that their limits hold.",
            stacklevel=2,
        )
        for row in group:
            if not row.is_equality and any(id(leaf) in quantities for leaf in row.leaves):
                yield [row], []


def _groups(
    rows: Sequence[Row], quantities: Mapping[int, Quantity]
) -> Iterator[tuple[list[Row], list[Any]]]:
    """Rows that must be judged together, with the variables that they share and that may move.

    Only equalities make a variable follow the grid. One that inequalities alone read, such as a
    capacity to be bought, is a decision, and keeps the value that the user was given.
    """
    readers = defaultdict(list)
    for k, row in enumerate(rows):
        for leaf in row.leaves:
            readers[id(leaf)].append(k)
    on_grid = [k for k, row in enumerate(rows) if any(id(v) in quantities for v in row.leaves)]

    followers: dict[int, Any] = {}
    pending = [k for k in on_grid if rows[k].is_equality]
    reached = set(pending)
    while pending:
        for leaf in rows[pending.pop()].leaves:
            if id(leaf) not in followers and id(leaf) not in quantities and _may_follow(leaf):
                followers[id(leaf)] = leaf
                new = [k for k in readers[id(leaf)] if rows[k].is_equality and k not in reached]
                reached.update(new)
                pending += new

    grouped: set[int] = set()
    for first in on_grid:
        if first in grouped:
            continue
        grouped.add(first)
        members, shared = [first], []
        for member in members:  # the list grows as it is read
            for leaf in rows[member].leaves:
                if followers.pop(id(leaf), None) is not None:
                    shared.append(leaf)
                    new = [k for k in readers[id(leaf)] if k not in grouped]
                    grouped.update(new)
                    members += new
        yield [rows[k] for k in members], shared


def _may_follow(variable: Any) -> bool:
    """A free, continuous variable of the user's. Ours obey laws that the user's rows omit."""
    component = variable.parent_component()
    if variable.fixed or not variable.is_continuous() or hasattr(component, "made"):
        return False
    block = variable.parent_block()
    if any(component is ours for _, ours, _ in getattr(block, "_rpf_needed", ())):
        return False
    while block is not None and embedding_of(block) is None:
        block = block.parent_block()
    return block is None
