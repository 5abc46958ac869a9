"""The active parts of a Pyomo model, and whether they are those of an earlier solve."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from rpf_opt.errors import InputError, listing
from rpf_opt.nlp.components import same_objects
from rpf_opt.nlp.embedding import Embedding, embedding_of

_UNDERSTOOD = (
    *(pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Param, pyo.Expression, pyo.Suffix),
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction),
)
_PASSIVE = ("Port", "BooleanVar", "ContinuousSet")


@dataclass(eq=False)
class Structure:
    constraints: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    embeddings: list[Embedding] = field(default_factory=list)
    identity: list[Any] = field(default_factory=list)  # Pyomo replaces what it edits

    def matches(self, other: "Structure") -> bool:
        return same_objects(self.identity, other.identity)


def active(model: Any, ctype: Any) -> list[Any]:
    """Each active data object once, however many references lead to it. Blocks: the model first."""
    if ctype is pyo.Block:
        return _each_once(model.block_data_objects(active=True))
    return _each_once(model.component_data_objects(ctype, active=True))


def _each_once(objects: Iterable[Any]) -> list[Any]:
    return list({id(each): each for each in objects}.values())


def read_structure(model: Any, as_matrices: bool) -> Structure:
    """With `as_matrices`, an untouched network stands in for its constraints."""
    found, blocks = Structure(), [model]
    for block in blocks:
        embedding = embedding_of(block)
        if as_matrices and embedding is not None and embedding.is_untouched(block):
            found.embeddings.append(embedding)
            continue
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype
            if kind is pyo.Constraint:
                found.constraints += [data for data in component.values() if data.active]
            elif kind is pyo.Objective:
                found.objectives += [data for data in component.values() if data.active]
            elif kind is pyo.Block:
                blocks += [data for data in component.values() if data.active]
            elif kind not in _UNDERSTOOD and kind.__name__ not in _PASSIVE:
                raise InputError(
                    f"IPOPT takes smooth models only, but {component.name} is a {kind.__name__}"
                )
    require_one_objective(found.objectives)
    found.identity = [
        *found.constraints,
        *[constraint.expr for constraint in found.constraints],
        *found.objectives,
        *[part for goal in found.objectives for part in (goal.arg(0), goal.sense)],
        *found.embeddings,
    ]
    return found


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
            "fix or relax them, or use a MINLP solver"
        )
