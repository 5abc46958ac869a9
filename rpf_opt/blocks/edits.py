"""The few edits of our blocks that a solve could not follow. Each is refused by name."""

from typing import Any

import pyomo.environ as pyo

from rpf_opt.blocks.copies.contingencies import outages_of
from rpf_opt.blocks.copies.entries import EXPRESSIONS
from rpf_opt.blocks.copies.periods import PeriodCopies, periods_of
from rpf_opt.blocks.copies.periods import schedules as schedules_in
from rpf_opt.blocks.layout import grid_blocks, is_learned, layout
from rpf_opt.errors import InputError, listing
from rpf_opt.grid.case import Case
from rpf_opt.grid.template import KIRCHHOFF
from rpf_opt.nlp.components import read, variables_in
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.roles import Role, is_as_built, role_of, users_constraints
from rpf_opt.nlp.structure import active
from rpf_opt.surrogate.topologies import require_known


def refuse_edits(model: Any, blocks: list[Any], schedules: list[Any], polish: bool = False) -> None:
    """Call it inside `sparse_view`."""
    if blocks or schedules:
        _refuse_substitutions(model)
    for block in blocks:
        _require_flows(block)
        if is_learned(block) and not polish:
            _require_learned_topology(block)
    for block in (*blocks, *schedules):
        for name, component, size in block._rpf_needed:
            if block.component(name) is not component or len(component) < size:
                raise InputError(
                    f"{block.name}.{name} has been removed or emptied, but it is needed"
                )
        if outages := outages_of(block):
            for entries in outages.entries():
                _require_expressions(entries.components)
    for block in (each for each in blocks if layout(each).task.keeps_limits):
        _require_steps(block, layout(block).case)
    for block in schedules:
        periods = periods_of(block)
        if list(block.periods) != list(range(len(periods.hours))):
            raise InputError(f"{block.periods.name} has changed; make a Schedule of another table")
        _require_expressions(periods.own.components)
        _require_steps(block, periods.template.case)
        if periods.is_learned:
            _require_networks(model, periods)
    for block in (*blocks, *schedules):
        if not polish and (ignored := ignored_edits(block)):
            raise InputError(
                f"{ignored}; solve with polish=True or without a surrogate, or give a power at a "
                "bus as injections=, which a surrogate follows"
            )


def _refuse_substitutions(model: Any) -> None:
    """These transformations replace the variables that the tables read, or drop the equations."""
    holders = [model.model(), *active(model, pyo.Block)]
    if any(hasattr(block, "component_scaling_factor_map") for block in holders):
        raise InputError(
            "core.scale_model has put scaled values in place of the grid's own; solve the model "
            'as it was, with options={"nlp_scaling_method": "user-scaling"} for its scaling_factor'
        )
    if any(block.component("_var_aggregator_info") is not None for block in holders):
        raise InputError(
            "contrib.aggregate_vars has rewritten the grid's equations in other variables, which "
            "its tables cannot follow; solve the model as it was"
        )
    projected = (b for b in holders if b.component("_pyomo_contrib_fme_transformation") is not None)
    if any(grid_blocks(block) or schedules_in(block) for block in projected):
        raise InputError(
            "contrib.fourier_motzkin_elimination is for linear models, and has dropped the grid's "
            "equations; apply it only to a block that holds no grid"
        )


def _require_learned_topology(block: Any) -> None:
    """Where switches are free, the search keeps to the topologies that the surrogate knows."""
    own = layout(block)
    if own.case.equipment.of("closed") and all(each.fixed for each in block.closed.values()):
        assert own.surrogate is not None
        require_known(own.surrogate.trained, read(list(block.closed.values()))[None])


def _require_flows(block: Any) -> None:
    """Kirchhoff's laws and the tables do not read these expressions, so an edit would be lost."""
    for flow, first in layout(block).flows_as_built:
        if flow.arg(0) is not first:
            raise InputError(
                f"{flow.name} has been given another expression, which the grid's equations cannot "
                "follow; change the branch by with_switch or with_impedance, or write an "
                "Expression of your own"
            )


def ignored_edits(block: Any) -> str:
    """Says which edits of the exact equations the block's surrogate passes over, if any."""
    if not is_learned(block):
        return ""
    if hasattr(block, "_rpf_periods") and block.exact.active:
        return ""  # the rounds then follow each edit, and the surrogate only starts them
    if not (edited := edited_equations(block)):
        return ""
    return (
        "the surrogate has learned the grid's own equations, and ignores the edit of "
        f"{listing(edited, 3)}"
    )


def edited_equations(block: Any) -> list[str]:
    """The names of Kirchhoff's rows and sums that are no longer as built, and of added rows."""
    if block.component("exact") is None:
        return [f"{block.name}.exact"]
    names: list[str] = []
    holders: list[tuple[Any, tuple[str, ...]]] = [(block.exact, KIRCHHOFF)]
    if hasattr(block, "_rpf_layout"):
        own = layout(block)
        sums = zip(own.residuals, own.residuals_as_built, strict=True)
        names += [residual.name for residual, first in sums if residual.arg(0) is not first]
        if own.task.minimises_residual:
            holders = [(block.exact, ()), (block.relaxed, ("kirchhoff",))]
    for holder, ours in holders:
        for name in ours:
            names += _edited_rows(holder, name)
        # Pyomo's own walk passes over a block that is not active, as `exact` now is.
        for name, added in holder.component_map(pyo.Constraint, active=True).items():
            if name not in ours:
                names += [row.name for row in added.values() if row.active]
        for inner in holder.component_map(pyo.Block, active=True).values():
            names += [row.name for each in inner.values() for row in users_constraints(each)]
    return names


def _edited_rows(holder: Any, name: str) -> list[str]:
    component = holder.component(name)
    first = getattr(component, "as_made", None)
    if first is None:  # it has been deleted, or replaced by the user's own
        return [f"{holder.name}.{name}"]
    if hasattr(component, "made"):  # a schedule makes a row only when it is asked for
        rows, is_whole = component.made(), component.is_dense and component.unmade_are_active
    else:
        rows = dict(component.items())
        is_whole = rows.keys() >= first.keys()
    if not is_whole:
        return [component.name]
    return [row.name for row in rows.values() if not is_as_built(row)]


def _require_expressions(components: dict[str, Any]) -> None:
    for name, component in components.items():
        if name in EXPRESSIONS and (rewritten := component.rewritten()):
            raise InputError(
                f"{component[rewritten[0]].name} has been given another expression, which periods "
                "and outages cannot follow; write an Expression of your own"
            )
        if component.ctype is pyo.Var and component.parent_block() is None:
            raise InputError(
                f"the variable {name} has been removed from its block, but it is needed"
            )


def _require_steps(block: Any, case: Case) -> None:
    decided = {key[-2:] for key in getattr(block, "position", ())}
    for each in (s for s in case.settings if s.step and (s.kind, s.number) not in decided):
        for index, variable in block.component(each.kind).items():
            if (
                not variable.fixed
                and (index[-1] if isinstance(index, tuple) else index) == each.number
            ):
                raise InputError(
                    f"{variable.name} moves in steps, so unfixing it is not enough; "
                    f"name {each.name} in decide"
                )


def _require_networks(model: Any, periods: PeriodCopies) -> None:
    """`solve` makes its own use of the surrogate, and never sees these blocks."""
    inner = set()
    for block in periods.learned.made().values():
        if not _is_as_made(block):
            raise InputError(
                f"{block.name} has been edited, but rpf.solve does not use that block; put your "
                "constraints on the schedule's own variables, anywhere else in the model"
            )
        inner |= set(map(id, getattr(embedding_of(block.network), "inner", ())))
    if not inner:
        return
    for part in active(model, pyo.Constraint) + active(model, pyo.Objective):
        for variable in (each for each in variables_in(part.expr) if id(each) in inner):
            raise InputError(f"{part.name} reads {variable.name}, which rpf.solve does not use")


def _is_as_made(learned: Any) -> bool:
    if set(learned.component_map()) != {"network", "balance"}:
        return False
    rows, embedding = list(learned.balance.values()), embedding_of(learned.network)
    return (
        all(each.active for each in (learned, learned.network, *rows))
        and [role_of(row) for row in rows] == [Role.BALANCE] * len(learned.balance.index_set())
        and (embedding is None or embedding.is_untouched(learned.network))
    )
