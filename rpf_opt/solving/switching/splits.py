"""Notice open switches that split a grid."""

import numpy as np

from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.blocks.layout import layout
from rpf_opt.grid.connectivity import split_in_words, splits_the_grid
from rpf_opt.nlp.components import read
from rpf_opt.solving.engine.workspace import Workspace
from rpf_opt.tables.period_names import named_periods


def split_by_switches(workspace: Workspace, counts_free_ones: bool) -> str:
    """Say how the first split grid is split, or return "". Uncounted switches are closed."""
    for block in workspace.blocks:
        case = layout(block).case
        if not case.equipment.of("closed"):
            continue
        switches = list(block.closed.values())
        counts = [counts_free_ones or switch.fixed for switch in switches]
        if split := split_in_words(case, np.where(counts, read(switches), 1.0)):
            return split if len(workspace.blocks) == 1 else f"in {block.name}, {split}"
    for schedule, grid in workspace.periods.items():
        case, iterate = grid.template.case, grid.iterate
        if (span := grid.template.columns.get("closed")) is None:
            continue
        states = np.where(counts_free_ones | iterate.fixed[:, span], iterate.values[:, span], 1.0)
        if len(periods := np.flatnonzero(splits_the_grid(case, states))):
            where = named_periods(periods_of(schedule).table, periods[:1])
            return f"in {where}, {split_in_words(case, states[periods[0]])}"
    return ""
