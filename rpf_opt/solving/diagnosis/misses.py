"""By how much the least infeasible point misses the limits of each period."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rpf_opt.grid.equipment import unit_of
from rpf_opt.solving.diagnosis.clashes import Clash
from rpf_opt.solving.diagnosis.elastic import ElasticRounds
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.screening import USUAL_WIDTH

_UNITS = {"": "", "_pu": " p.u.", "_deg": " degrees", "_mw": " MW", "_mvar": " Mvar"}
_IN_THE_UNIT_OF = {"vm": "gen_vref", "phi": "shift", "angle_limit": "shift", "slack": "gen_p"}
_IN_THE_UNIT_OF |= dict.fromkeys(("move", "output"), "gen_p")


class Miss(NamedTuple):
    """The largest miss of one copy, or that of one of the model's own constraints."""

    grid: GridModel  # the intact one
    period: int
    size: float  # in p.u. or radians, or in a constraint's own unit
    severity: float  # the share of its limits' widths by which they gave way
    words: str


def misses(rounds: ElasticRounds, clashes: list[Clash]) -> list[Miss]:
    found = [miss for grid in rounds.elastic for miss in _of_copies(rounds, grid)]
    for each in clashes:
        if each.grid is not None and each.miss:
            words = f"{each.limit} is missed by {each.miss:.2g} in its own unit"
            found.append(Miss(each.grid, each.period or 0, each.miss, each.share, words))
    return found


def by_period(found: list[Miss], grids: list[GridModel]) -> dict[GridModel, np.ndarray]:
    """The size of each period's largest."""
    sizes = {grid: np.zeros(len(grid.iterate)) for grid in grids}
    for miss in found:
        sizes[miss.grid][miss.period] = max(sizes[miss.grid][miss.period], miss.size)
    return sizes


def _of_copies(rounds: ElasticRounds, grid: GridModel) -> Iterator[Miss]:
    iterate, template, needs = grid.iterate, grid.template, rounds.needs_of(grid)
    of_rows, rows = grid.check_limits(np.full(len(iterate), np.inf))
    row_sizes = grid.in_own_unit(of_rows, rows)
    for copy in np.flatnonzero(needs > rounds.floor).tolist():
        values = iterate.values[copy]
        beyond = np.maximum(iterate.lower[copy] - values, values - iterate.upper[copy])
        column = int((beyond / template.column_scales).argmax())
        of_column = beyond[column] / template.column_scales[column]
        if max(of_column, of_rows[copy]) <= TOLERANCE:  # Kirchhoff's laws have given way instead
            size = USUAL_WIDTH * needs[copy] * template.power_scale
            words = f"a bus lacks up to {size * template.case.base_mva:.3g} MVA"
        elif of_column >= of_rows[copy] - TOLERANCE:
            size, name = beyond[column], iterate.variable_name(copy, column)
            words = f"{name} is missed by {_in_words(grid, template.column_key(column)[0], size)}"
        else:
            size, name = row_sizes[copy], iterate.row_name(copy, rows[copy])
            words = f"{name} is missed by {_in_words(grid, template.row_key(rows[copy])[0], size)}"
        yield Miss(grid.intact or grid, int(iterate.period[copy]), size, needs[copy], words)


def _in_words(grid: GridModel, quantity: str, size: float) -> str:
    """With the unit in which a user's tables have this variable or this row."""
    base = grid.template.case.base_mva
    if quantity == "flow_limit":
        return f"{size * base:.3g} MVA"
    if quantity in ("injector_state", "injector_control"):
        return f"{size:.3g} p.u."
    ending, factor = unit_of(_IN_THE_UNIT_OF.get(quantity, quantity), base)
    return f"{size * factor:.3g}{_UNITS[ending]}"
