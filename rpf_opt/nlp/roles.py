"""What each constraint is for. It is declared where the constraint is made, and never by name."""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any

import pyomo.environ as pyo

from rpf_opt.nlp.components import index_set
from rpf_opt.nlp.embedding import UnbuiltLink, embedding_of
from rpf_opt.nlp.structure import is_reference


class Role(IntEnum):
    BALANCE = 0  # Kirchhoff's laws
    LAW = 1  # it defines a variable, and is the last to give way
    LIMIT = 2
    USER = 3  # a user has added or rewritten it


def constraints(role: Role, rows: Mapping[Any, Any] | Sequence[Any], *index: Any) -> Any:
    """Rows by their keys, or one for each member of the `index`."""
    for each in (each for each in index if isinstance(each, pyo.Set)):
        each.construct()
    rule = rows if isinstance(rows, Mapping) else dict(zip(*index, rows, strict=True))
    component = pyo.Constraint(*(index or [index_set(rule)]), rule=rule)
    component.construct()
    component.role, component.as_made = role, {key: row.expr for key, row in component.items()}
    return component


def role_of(row: Any) -> Role:
    """A limit that has only been given another bound is still ours."""
    if isinstance(row, UnbuiltLink):
        return Role.LAW
    component = row.parent_component()
    if not isinstance(role := getattr(component, "role", None), Role):
        return Role.USER
    if (first := component.as_made.get(row.index())) is None:
        return Role.USER
    if row.expr is first or (role == Role.LIMIT and any(row.body is part for part in first.args)):
        return role
    return Role.USER


def is_as_built(row: Any) -> bool:
    """Whether one of our rows is active, and has not been rewritten."""
    first = getattr(row.parent_component(), "as_made", {}).get(row.index())
    return row.active and row.expr is first


def users_constraints(block: Any) -> Iterator[Any]:
    """The active ones, in a model or a block."""
    for part in block.component_objects((pyo.Constraint, pyo.Block), True, descend_into=False):
        first, is_block = getattr(part, "as_made", {}), part.ctype is pyo.Block
        if is_reference(part):
            continue
        for key, data in part.items():
            if is_block:
                if data.active and not embedding_of(data):
                    yield from users_constraints(data)
            elif data.active and data.expr is not first.get(key) and role_of(data) == Role.USER:
                yield data
