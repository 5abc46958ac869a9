"""The gradient of a function of the exact voltages, with respect to the controls.

Each function takes a solution and that function's gradient in the voltages, and makes one solve
with the transposed equations. So the cost does not grow with the number of controls.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.exact.pattern import Pattern, pattern_of
from rpf_opt.exact.sensitivity import equation_jacobian
from rpf_opt.exact.system import System
from rpf_opt.grid.template import Template


def through_power_flow(system: System, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """`point` holds the solved unknowns, and the controls before the slack has acted."""
    factors = system.factorise(system.linearise(point)[1])
    adjoint = factors.solve(np.pad(gradient, (0, system.size - len(gradient))), trans="T")
    by_controls = equation_jacobian(system.case, system.values(point))[:, system.first_slack :]
    slacks = point[system.first_slack : system.size]
    return -(adjoint @ by_controls) * (1 + system.slack.gain * slacks[system.slack.island])


def through_rpf(system: System, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The RPF minimises rho with the injectors' states at rest, so differentiate its optimality.

    Where rho is above 0, the residual's own curvature counts, which Gauss-Newton leaves out.
    """
    template, pattern = _pattern(system)
    unknowns, residuals = system.first_slack, system.residuals
    row = np.pad(values, (0, template.size - len(values)))[None]
    shape = (len(pattern.rows), template.size)
    jacobian = sparse.csc_array((pattern.jacobian(row)[0], pattern.jacobian.entries), shape)

    multipliers = pattern.values(row)[0]  # those of the residual's rows are the residual itself
    if unknowns > system.voltages:
        by_states = jacobian[:, system.voltages : unknowns]
        pull = multipliers[:residuals] @ by_states[:residuals]
        multipliers[residuals:] = -splu(sparse.csc_array(by_states[residuals:].T)).solve(pull)
    entries = pattern.hessian(row, multipliers[None])[0], pattern.hessian.entries
    triangle = sparse.csr_array(entries, (template.size, template.size))
    hessian = triangle + triangle.T - sparse.diags_array(triangle.diagonal())

    softness = sparse.diags_array(-1.0 * (np.arange(len(multipliers)) < residuals))
    by_unknowns = jacobian[:, :unknowns]
    blocks = [[hessian[:unknowns, :unknowns], by_unknowns.T], [by_unknowns, softness]]
    conditions = sparse.block_array(blocks, format="csc")
    adjoint = splu(conditions).solve(np.pad(gradient, (0, conditions.shape[0] - len(gradient))))
    controls = template.controls
    return -adjoint @ sparse.vstack([hessian[:unknowns, controls], jacobian[:, controls]])


@lru_cache(maxsize=4)
def _pattern(system: System) -> tuple[Template, Pattern]:
    """Kirchhoff's laws and the states' derivatives, as functions of all but the slack."""
    template = Template(system.case, False, system.slack)
    varied = np.arange(template.size) < template.controls.stop
    return template, pattern_of(template, np.arange(system.size), varied)
