"""Complete the duals of a grid's copies after the last round."""

import numpy as np

from rpf_opt.exact.pattern import pattern_of
from rpf_opt.exact.reduced_space import lagrangian_gradient
from rpf_opt.solving.engine import screening
from rpf_opt.solving.engine.grid_model import GridModel


def complete_duals(grid: GridModel) -> None:
    """Fill in those of the equations that the solver did not see, and of each variable's bounds."""
    iterate, template, duals = grid.iterate, grid.template, grid.iterate.duals
    grid.exact.complete(iterate.values, grid.reduced, iterate.used, duals)
    is_link = (iterate.is_read & iterate.movable)[:, template.dependent]
    iterate.bound_duals[:, template.dependent] += ~is_link * duals[:, template.rows["bound"]]
    _add_duals_of_pinned_variables(grid)
    laws, q = np.r_[template.rows["reactive_law"]], np.r_[template.columns["gen_q"]]
    duals[:, laws[template.without_q]] = -iterate.bound_duals[:, q[template.without_q]]


def _add_duals_of_pinned_variables(grid: GridModel) -> None:
    """A variable whose bounds meet was a constant in the rows, so stationarity gives its dual."""
    iterate, template = grid.iterate, grid.template
    is_pinned = ~iterate.movable & ~iterate.fixed
    is_pinned[:, template.columns["slack"]] = False
    if not is_pinned.any():
        return
    rows = np.flatnonzero(iterate.duals.any(axis=0))
    pattern = pattern_of(template, rows, np.any(is_pinned, axis=0))
    for some in screening.groups(iterate):
        gradient = lagrangian_gradient(pattern, iterate.values[some], iterate.duals[some])
        gradient *= is_pinned[some]
        iterate.bound_duals[some] -= gradient
        if iterate.intact is not None:
            of_controls = iterate.intact.bound_duals[:, template.controls]
            np.subtract.at(of_controls, iterate.period[some], gradient[:, template.controls])
