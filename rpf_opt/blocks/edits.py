"""The few edits of our blocks that a solve could not follow. Each is refused by name."""

from typing import Any

import pyomo.environ as pyo

from rpf_opt.blocks.copies import EXPRESSIONS
from rpf_opt.blocks.outages import outages_of
from rpf_opt.blocks.periods import PeriodCopies, periods_of
from rpf_opt.blocks.roles import Role, role_of
from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.nlp.components import variables_in
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.structure import active


def refuse_edits(model: Any, blocks: list[Any], schedules: list[Any]) -> None:
    """Call it inside `sparse_view`."""
    if (blocks or schedules) and hasattr(model.model(), "component_scaling_factor_map"):
        raise InputError(
            "core.scale_model has put scaled values in place of the grid's own; solve the model "
            'as it was, with options={"nlp_scaling_method": "user-scaling"} for its scaling_factor'
        )
    for block in (*blocks, *schedules):
        for name, component, size in block._rpf_needed:
            if block.component(name) is not component or len(component) < size:
                raise InputError(
                    f"{block.name}.{name} has been removed or emptied, but it is needed"
                )
        for entries in outages.entries() if (outages := outages_of(block)) else ():
            _require_expressions(entries.components)
    for block in (each for each in blocks if each._rpf_layout.task == "opf"):
        _require_steps(block, block._rpf_layout.case)
    for block in schedules:
        periods = periods_of(block)
        if list(block.periods) != list(range(len(periods.hours))):
            raise InputError(f"{block.periods.name} has changed; make a Schedule of another table")
        _require_expressions(periods.own.components)
        _require_steps(block, periods.template.case)
        if periods.is_learned:
            _require_networks(model, periods)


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
    for part in active(model, pyo.Constraint) + active(model, pyo.Objective) if inner else ():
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
