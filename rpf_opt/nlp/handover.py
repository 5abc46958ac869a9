"""Prepare a model for a solver that reads it through Pyomo, and put it back afterwards."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import OptSolver

from rpf_opt.nlp.components import ComputedBound, switched, variables_in
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.executable import is_ipopt
from rpf_opt.nlp.structure import active, is_reference, read_structure, refuse_integers
from rpf_opt.nlp.values import has_branches, value_of


def require_smooth(model: Any) -> None:
    """Refuse integers and special ordered sets, which IPOPT's executable would silently ignore."""
    read_structure(model, as_matrices=True)
    refuse_integers([variable.name for variable in free_integers(model)])


def free_integers(model: Any) -> list[Any]:
    """The free integer variables that an active constraint, objective or network reads."""
    return in_use(model, [each for each in free_variables(model) if not each.is_continuous()])


def free_variables(model: Any) -> list[Any]:
    """All variables that are not fixed, whether or not anything reads them."""
    declared = model.model() or model  # a block may read variables from outside itself
    groups = {id(g): g for each in (declared, model) for g in each.component_objects(pyo.Var)}
    return [each for group in groups.values() for each in group.values() if not each.fixed]


def in_use(model: Any, variables: list[Any]) -> list[Any]:
    """Those of the variables that an active constraint, objective or network reads."""
    if not variables:
        return []
    parts = [constraint.body for constraint in active(model, pyo.Constraint)]
    parts += [objective.expr for objective in active(model, pyo.Objective)]
    for embedding in filter(None, map(embedding_of, active(model, pyo.Block))):
        parts += embedding.inputs
    wanted = set(map(id, variables))
    used = {id(variable): variable for part in parts for variable in variables_in(part)}
    return [variable for key, variable in used.items() if key in wanted]


@contextmanager
def handed_over(model: Any) -> Iterator[None]:
    """In this block, the model is as Pyomo's writers need it."""
    if not hasattr(model, "solutions"):  # a block, which only some of Pyomo's writers provide for
        model.solutions = ModelSolutions(model)
    with ExitStack() as stack:
        for part in _revived_by_references(model):
            stack.enter_context(switched(part, False))
        yield


@contextmanager
def importing_suffixes(model: Any, solver: Any) -> Iterator[dict[str, Any]]:
    """Yields the suffixes where the duals will be, by name, since prices need them."""
    with ExitStack() as stack:
        # Pyomo's classic interfaces leave out what the solver does not give. Others may raise.
        if not isinstance(solver, OptSolver) and free_integers(model):
            for name in ("dual", "rc"):
                stack.enter_context(_not_imported(model.component(name)))
            yield {}
        else:
            names = ["dual", "ipopt_zL_out", "ipopt_zU_out"] if is_ipopt(solver) else ["dual"]
            yield {name: stack.enter_context(_suffix(model, name)) for name in names}


def fill_suffixes(model: Any, found: Mapping[str, Any]) -> None:
    """Fill the model's own importing suffixes from a solver's `dual`, `rc` and `slack`."""
    objectives = active(model, pyo.Objective)
    sense = float(objectives[0].sense) if objectives else 1.0
    entries = {name: list(found.get(name, {}).items()) for name in ("dual", "rc", "slack")}
    entries["ipopt_zL_out"] = [
        (variable, cost if sense * cost > 0 else 0.0)
        for variable, cost in entries["rc"]
        if variable.has_lb()
    ]
    entries["ipopt_zU_out"] = [
        (variable, cost if sense * cost < 0 else 0.0)
        for variable, cost in entries["rc"]
        if variable.has_ub()
    ]
    for name, pairs in entries.items():
        if _imports(suffix := model.component(name)):
            suffix.clear()
            suffix.update(pair for pair in pairs if pair[0].parent_block() is not None)


@contextmanager
def with_plain_objective(model: Any) -> Iterator[None]:
    """An objective that the newer interfaces to IPOPT can evaluate once it has solved.

    They use `pyo.value`, which fails on a branch that is not taken. And without any objective,
    APPSI gives no point.
    """
    objective = next(iter(active(model, pyo.Objective)), None)
    if objective is not None and not has_branches(objective.expr):
        yield
        return
    with ExitStack() as stack:
        block = pyo.Block()
        model.add_component(unique_component_name(model, "plain"), block)
        stack.callback(model.del_component, block)
        if objective is None:
            block.objective = pyo.Objective(expr=0.0)
        else:
            stack.enter_context(switched(objective, False))
            start = value_of(objective)
            block.level = pyo.Var(initialize=start if math.isfinite(start) else 0.0)
            block.definition = pyo.Constraint(expr=block.level == objective.expr)
            block.objective = pyo.Objective(expr=block.level, sense=objective.sense)
            for part in (block.level, block.definition):  # `fill_suffixes` skips what is deleted
                stack.callback(block.del_component, part)
        yield


@contextmanager
def with_plain_bounds(model: Any) -> Iterator[None]:
    """With a number in place of each `ComputedBound`, which APPSI does not know."""
    with ExitStack() as stack:
        for variable in model.component_data_objects(pyo.Var):
            for bound, put in ((variable.lower, variable.setlb), (variable.upper, variable.setub)):
                if isinstance(bound, ComputedBound):
                    stack.callback(put, bound)
                    put(bound())
        yield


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
    """Keep a suffix from importing for one solve, in which the solver cannot give its values."""
    if not (isinstance(suffix, pyo.Suffix) and suffix.import_enabled()):
        yield
        return
    direction = suffix.direction
    suffix.direction = pyo.Suffix.LOCAL
    suffix.clear()
    try:
        yield
    finally:
        suffix.direction = direction


def _imports(suffix: Any) -> bool:
    return isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled()


@contextmanager
def _suffix(model: Any, name: str) -> Iterator[Any]:
    """An importing suffix of this name: the model's own, or else one added for this solve."""
    own = model.component(name)
    if _imports(own):
        yield own
    elif isinstance(own, pyo.Suffix):
        with _borrowed(own):
            yield own
    elif own is None and hasattr(model, name):  # a plain attribute, which no suffix can replace
        yield {}
    else:
        with ExitStack() as stack:
            if own is not None:  # such as a variable that is called `dual`
                _rename(model, own, unique_component_name(model, name))
                stack.callback(_rename, model, own, name)
            lent = pyo.Suffix(direction=pyo.Suffix.IMPORT)
            model.add_component(name, lent)
            stack.callback(model.del_component, lent)
            yield lent


@contextmanager
def _borrowed(suffix: Any) -> Iterator[None]:
    """Let a suffix import for one solve. It still exports what it did, and keeps its values."""
    direction, values = suffix.direction, list(suffix.items())
    exports = suffix.active and suffix.export_enabled()
    suffix.direction = pyo.Suffix.IMPORT_EXPORT if exports else pyo.Suffix.IMPORT
    try:
        with switched(suffix, True):
            yield
    finally:
        suffix.direction = direction
        suffix.clear()
        suffix.update(values)


def _rename(model: Any, component: Any, name: str) -> None:
    model.del_component(component)
    model.add_component(name, component)
