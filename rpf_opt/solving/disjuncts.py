"""Grids that stand in a `Disjunct`.

A transformation such as `gdp.bigm` deactivates a grid's rows and adds relaxed copies of them. Those
copies serve the search. The tables, the prices and the check need the grid's own rows, so the
chosen grids get them back for one last solve.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.util import get_transformed_constraints

from rpf_opt.nlp.components import switched
from rpf_opt.nlp.structure import active


def chosen_grids(model: Any) -> list[tuple[Any, list[Any]]]:
    """Each grid in transformed disjuncts that are all true now, with those disjuncts."""
    return list(_chosen_in(model, []))


def _chosen_in(holder: Any, disjuncts: list[Any]) -> Iterator[tuple[Any, list[Any]]]:
    for block in _blocks_of(holder):
        if disjuncts and (hasattr(block, "_rpf_layout") or hasattr(block, "_rpf_periods")):
            yield block, disjuncts
        for disjunct in block.component_data_objects(Disjunct, descend_into=False):
            is_true = (disjunct.binary_indicator_var.value or 0.0) > 0.5
            if is_true and disjunct.transformation_block is not None:
                yield from _chosen_in(disjunct, [*disjuncts, disjunct])


def _blocks_of(holder: Any) -> list[Any]:
    """The holder, which need not be active, and the active blocks in it."""
    inner = holder.component_map(pyo.Block, active=True).values()
    tops = (block for component in inner for block in component.values())
    return [holder, *(block for top in tops for block in active(top, pyo.Block))]


@contextmanager
def on_their_own_rows(chosen: list[tuple[Any, list[Any]]]) -> Iterator[None]:
    """In this block, the chosen grids are ordinary active blocks of the model."""
    with ExitStack() as stack:
        for grid, _ in chosen:
            for row in list(grid.component_data_objects(pyo.Constraint)):
                _restore(row, stack)
        for disjunct in dict.fromkeys(each for _, disjuncts in chosen for each in disjuncts):
            _open_as_a_block(disjunct, stack)
        yield


def _restore(row: Any, stack: ExitStack) -> None:
    try:
        copies = get_transformed_constraints(row)
    except GDP_Error:  # it was not active when the model was transformed
        return
    component = row.parent_component()
    if not component.active:
        stack.callback(component.deactivate)
    stack.enter_context(switched(row, True))
    for copy in copies:
        stack.enter_context(switched(copy, False))


def _open_as_a_block(disjunct: Any, stack: ExitStack) -> None:
    """A disjunct's own `activate` and `deactivate` would change its indicator, so use a block's."""
    component, parent = disjunct.parent_component(), disjunct.parent_block()
    if component.ctype is Disjunct:
        parent.reclassify_component_type(component, pyo.Block)
        stack.callback(parent.reclassify_component_type, component, Disjunct)
    stack.callback(BlockData.deactivate, disjunct)
    BlockData.activate(disjunct)
