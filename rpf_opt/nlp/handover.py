"""Prepare a model for a solver that reads it through Pyomo, and put it back afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import OptSolver
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from rpf_opt.nlp.components import switched, variables_in
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.structure import active, is_reference, read_structure, refuse_integers


def require_smooth(model: Any) -> None:
    """IPOPT's executable would relax integers and drop special ordered sets without a word."""
    read_structure(model, as_matrices=True)
    refuse_integers([variable.name for variable in free_integers(model)])


def free_integers(model: Any) -> list[Any]:
    """Those that an active constraint, objective or network reads."""
    declared = model.model() or model  # a block may read variables from outside itself
    groups = {id(g): g for each in (declared, model) for g in each.component_objects(pyo.Var)}
    variables = (variable for group in groups.values() for variable in group.values())
    if all(variable.fixed or variable.is_continuous() for variable in variables):
        return []
    parts = [constraint.body for constraint in active(model, pyo.Constraint)]
    parts += [objective.expr for objective in active(model, pyo.Objective)]
    parts += [
        v for e in filter(None, map(embedding_of, active(model, pyo.Block))) for v in e.inputs
    ]
    used = (variable for part in parts for variable in variables_in(part) if not variable.fixed)
    return list(
        {id(variable): variable for variable in used if not variable.is_continuous()}.values()
    )


@contextmanager
def handed_over(model: Any, solver: Any) -> Iterator[dict[str, Any]]:
    """Yields the suffixes where the duals will be, by name, since prices need them."""
    if not hasattr(model, "solutions"):  # a block, which only some of Pyomo's writers provide for
        model.solutions = ModelSolutions(model)
    with ExitStack() as stack:
        for part in _revived_by_references(model):
            stack.enter_context(switched(part, False))
        # Pyomo's older interfaces leave out what the solver does not give. The newer ones raise.
        if not isinstance(solver, OptSolver) and free_integers(model):
            for name in ("dual", "rc"):
                stack.enter_context(_not_imported(model.component(name)))
            yield {}
        else:
            names = ["dual", *("ipopt_zL_out", "ipopt_zU_out") * isinstance(solver, IPOPT)]
            yield {name: stack.enter_context(_suffix(model, name)) for name in names}


def _revived_by_references(model: Any) -> Iterator[Any]:
    """Pyomo's writers would take a deactivated block's constraint if a reference leads to it."""
    kinds = (pyo.Block, pyo.Constraint, pyo.Objective)
    if any(map(is_reference, model.component_objects(kinds, active=True))):
        for kind in kinds[1:]:
            meant = set(map(id, active(model, kind)))
            seen = list(model.component_data_objects(kind, active=True))
            yield from (part for part in seen if id(part) not in meant)


@contextmanager
def _not_imported(suffix: Any) -> Iterator[None]:
    if not (isinstance(suffix, pyo.Suffix) and suffix.import_enabled()):
        yield
        return
    direction, suffix.direction = suffix.direction, pyo.Suffix.LOCAL
    suffix.clear()
    try:
        yield
    finally:
        suffix.direction = direction


@contextmanager
def _suffix(model: Any, name: str) -> Iterator[Any]:
    """The model's own, or one lent for this solve."""
    if hasattr(model, name):
        own = getattr(model, name)
        yield own if isinstance(own, pyo.Suffix) else {}
        return
    model.add_component(name, lent := pyo.Suffix(direction=pyo.Suffix.IMPORT))
    try:
        yield lent
    finally:
        model.del_component(name)
