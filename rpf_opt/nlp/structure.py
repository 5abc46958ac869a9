"""The active parts of a Pyomo model, and whether they are those of an earlier solve."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression

from rpf_opt.errors import InputError, listing
from rpf_opt.nlp.components import same_objects
from rpf_opt.nlp.embedding import Embedding, embedding_of

_SMOOTH_KINDS = (
    *(pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Param, pyo.Expression),
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction),
)
# These add no equation themselves. They are known by name, so that we need not import them.
_PASSIVE_KINDS = ("Port", "BooleanVar", "ContinuousSet")
# What turns each other kind of component into ordinary constraints.
_TRANSFORMATIONS = {
    "DerivativeVar": ("dae.finite_difference", "dae.collocation"),
    "Integral": ("dae.finite_difference", "dae.collocation"),
    "Arc": ("network.expand_arcs",),
    "Connector": ("core.expand_connectors",),
    "Disjunct": ("gdp.bigm", "gdp.hull"),
    "Disjunction": ("gdp.bigm", "gdp.hull"),
    "LogicalConstraint": ("core.logical_to_linear",),
    "Complementarity": ("mpec.simple_nonlinear", "mpec.simple_disjunction"),
}


@dataclass(eq=False)
class Structure:
    model: Any = None
    constraints: list[Any] = field(default_factory=list)
    relations: list[Any] = field(default_factory=list)  # each constraint's expression
    objectives: list[Any] = field(default_factory=list)
    embeddings: list[Embedding] = field(default_factory=list)
    # Pyomo replaces an expression that is edited, so these objects show whether anything changed.
    identity: list[Any] = field(default_factory=list)

    def matches(self, other: "Structure") -> bool:
        return same_objects(self.identity, other.identity)


def active(model: Any, ctype: Any) -> list[Any]:
    """Each active entry of this type once, however many references lead to it.

    Of the blocks, the model itself comes first.
    """
    blocks = list(_blocks(model, model, set())) if model.active else []
    if ctype is pyo.Block:
        return blocks
    return _each_once(data for block in blocks for data in _own(block, ctype, model))


def _blocks(block: Any, model: Any, seen: set[int]) -> Iterator[Any]:
    if id(block) not in seen:
        seen.add(id(block))
        yield block
        for child in _own(block, pyo.Block, model):
            yield from _blocks(child, model, seen)


def _own(block: Any, ctype: Any, model: Any) -> list[Any]:
    components = block.component_objects(ctype, active=True, descend_into=False)
    return [data for component in components for data in _members(component, model)]


def _members(component: Any, model: Any) -> list[Any]:
    """A reference adds only what lies outside the model: the rest counts where it is declared."""
    members = [data for data in component.values() if data.active]
    if is_reference(component):
        return [data for data in members if not _lies_in(data, model)]
    return members


def is_reference(component: Any) -> bool:
    """Pyomo's own method says yes for a matrix constraint too, which owns its rows."""
    return hasattr(component, "referent")


def _lies_in(data: Any, model: Any) -> bool:
    while data is not None and data is not model:
        data = data.parent_block()
    return data is model


def _each_once(objects: Iterable[Any]) -> list[Any]:
    return list({id(each): each for each in objects}.values())


def read_structure(model: Any, as_matrices: bool) -> Structure:
    """With `as_matrices`, a neural network that nobody has edited stands in for its constraints."""
    found = Structure(model)
    blocks = [model]
    seen = set()
    for block in blocks:
        if id(block) in seen:
            continue
        seen.add(id(block))
        embedding = embedding_of(block)
        if as_matrices and embedding is not None and embedding.is_untouched(block):
            found.embeddings.append(embedding)
            continue
        if embedding is not None:
            block.build()
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype
            if kind is pyo.Constraint:
                found.constraints += _members(component, model)
            elif kind is pyo.Objective:
                found.objectives += _members(component, model)
            elif kind is pyo.Block:
                blocks += _members(component, model)
            else:
                _require_smooth(component, model)
    found.constraints, found.objectives = map(_each_once, (found.constraints, found.objectives))
    require_one_objective(found.objectives)
    found.relations = [_relation(constraint) for constraint in found.constraints]
    found.identity = [
        *found.constraints,
        *found.relations,
        *found.objectives,
        *[part for objective in found.objectives for part in (objective.arg(0), objective.sense)],
        *[each.links for each in found.embeddings],  # a new list once it is built
    ]
    return found


def _relation(constraint: Any) -> Any:
    """A row of a matrix constraint keeps no expression, so it gets a new one for each solve."""
    try:
        return constraint.expr
    except AttributeError:
        return RangedExpression((constraint.lower, constraint.body, constraint.upper), False)


def _require_smooth(component: Any, model: Any) -> None:
    kind = component.ctype
    if kind is pyo.Suffix:
        if component.local_name != "sosno" or not any(component.values()):
            return
        kind = pyo.SOSConstraint  # declared in the .nl format's own way
    elif (
        kind in _SMOOTH_KINDS
        or kind.__name__ in _PASSIVE_KINDS
        or _has_no_active_entry(component, model)
    ):
        return
    if names := _TRANSFORMATIONS.get(kind.__name__):
        raise InputError(
            f"the {kind.__name__} {component.name} has not been turned into constraints; first "
            f"apply Pyomo's transformation {' or '.join(names)}"
        )
    advice = ""
    if kind is pyo.SOSConstraint:
        advice = (
            "; use a solver that takes special ordered sets, or write it with binaries, as "
            'Piecewise does with pw_repn="INC"'
        )
    raise InputError(
        f"IPOPT takes smooth models only, but {component.name} is a {kind.__name__}{advice}"
    )


def _has_no_active_entry(component: Any, model: Any) -> bool:
    return hasattr(component, "values") and not _members(component, model)


def require_one_objective(objectives: list[Any]) -> None:
    if len(objectives) > 1:
        raise InputError(
            f"the model has {len(objectives)} active objectives "
            f"({listing((each.name for each in objectives), 3)}); give the blocks objective=False "
            "and write one, or deactivate the others"
        )


def refuse_integers(names: list[str]) -> None:
    if names:
        raise InputError(
            f"IPOPT cannot handle integer or binary variables ({listing(names, 3)}); "
            'fix or relax them, or call rpf.solve with its default, solver="auto"'
        )
