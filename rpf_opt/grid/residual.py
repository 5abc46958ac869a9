"""The Kirchhoff residual and the powers at given voltages, on NumPy arrays."""

import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from rpf_opt.errors import InputError
from rpf_opt.grid import currents, tensors
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.formula import record_with_derivatives
from rpf_opt.grid.pyomo_residual import has_pyomo, listed, pyomo_residual
from rpf_opt.grid.terms import Term, branch_order, wiring
from rpf_opt.grid.vectors import as_rows, unequal_rows

# The number of residuals that are evaluated at once. Fewer keep the intermediate arrays in the
# processor's cache, and more spread NumPy's overhead for each call.
_VALUES_PER_CHUNK = 100_000
# Newton's method on an injector's states gives up after this many iterations. It needs room,
# because its steps are shortened.
_STEADY_STATE_ITERATIONS = 50
# In a state's own unit per second: a state whose time derivative is below this is steady. It is a
# hundredth of the power flow's usual tolerance, so that the states add no error to a solution.
STEADY_STATE_TOLERANCE = 1e-11
_NO_STEADY_STATE = (
    "a dynamic injector has no steady state at these voltages; check its controls, and the first "
    "guess in its `states`"
)
_derivatives = lru_cache(maxsize=64)(record_with_derivatives)


def residual(case: Case, voltages: Any, controls: Any) -> Any:
    """The Kirchhoff residual, which is zero where the AC power flow holds.

    If either array is a torch tensor, so is the residual, and gradients flow to both, also through
    a dynamic injector's steady state. It computes in float64, and returns the tensor's type.

    If either holds Pyomo variables, parameters or expressions, the residual is a NumPy array of
    Pyomo expressions. Give a list or an array, which may hold numbers too, or an indexed component,
    such as an `OmltBlock`'s `outputs`. A component is read in the order of its index, or by name if
    the names are its index. With two indices, the first is the row. A dynamic injector is then
    refused, since its states are not arguments.

    Args:
        case: The grid, from `load_case`.
        voltages: `vm` in p.u., then `phi` in radians: one vector, or a row for each condition.
        controls: Likewise, in p.u. and in the order of `case.control_names`.

    Returns:
        Re KCL of each bus, Im KCL of each bus, then KVL of each cycle, in p.u. of current. `0.5 *
        (r**2).sum(axis=-1)` is `rho`.

    Examples:
        >>> flow = rpf.solve(rpf.PowerFlow(rpf.load_case("case9")))
        >>> print(abs(rpf.residual(flow.case, flow.voltages, flow.controls)).max() < 1e-9)
        True
        >>> m = pyo.ConcreteModel()
        >>> m.v = pyo.Var(range(18), initialize=dict(enumerate([1.0] * 9 + [0.0] * 9)))
        >>> r = rpf.residual(flow.case, m.v, flow.controls)
        >>> m.rho = pyo.Objective(expr=0.5 * (r**2).sum(axis=-1))
        >>> rpf.solve(m).objective < 1e-12
        True
    """
    require_case(case)
    voltages, controls = listed(voltages), listed(controls)
    if has_pyomo(voltages) or has_pyomo(controls):
        return pyomo_residual(case, voltages, controls)
    if tensors.is_tensor(voltages) or tensors.is_tensor(controls):
        return _tensor_residual(case, voltages, controls)
    v = as_rows(voltages, case.voltage_names, "voltages")
    u = as_rows(controls, case.control_names, "controls")
    if v.ndim == u.ndim == 2 and len(v) != len(u):
        raise unequal_rows(len(v), len(u))
    if v.size and v[..., : len(case.buses)].min() <= 0:
        raise InputError("voltage magnitudes must be above 0")
    count = len(v) if v.ndim == 2 else len(np.atleast_2d(u))
    vs, us = (np.broadcast_to(a, (count, a.shape[-1])) for a in (v, u))
    size = wiring(case).residuals
    result = np.empty((count, size))
    step = max(1, _VALUES_PER_CHUNK // size)
    for first in range(0, count, step):
        part = slice(first, first + step)
        states = steady_states(case, vs[part], us[part])
        if np.isnan(states).any():
            raise InputError(_NO_STEADY_STATE)
        result[part] = equations(case, np.hstack([vs[part], states, us[part]]))[:, :size]
    return result if 2 in (v.ndim, u.ndim) else result[0]


def _tensor_residual(case: Case, voltages: Any, controls: Any) -> Any:
    """Compute the residual on tensors.

    The values are not checked, because an untrained neural network may give any voltages.
    """
    v, u = tensors.as_tensors(case, voltages, controls)
    states = steady_states(case, *(each.detach().cpu().double().numpy() for each in (v, u)))
    if np.isnan(states).any():
        raise InputError(_NO_STEADY_STATE)
    values = sys.modules["torch"].hstack([v, tensors.differentiable_states(case, v, states, u), u])
    found = tensors.tensor_equations(case, values)[:, : wiring(case).residuals]
    like = voltages if tensors.is_tensor(voltages) else controls
    if like.is_floating_point():
        found = found.to(like.dtype)
    return found if 2 in (np.ndim(voltages), np.ndim(controls)) else found[0]


def term_outputs(term: Term, values: np.ndarray) -> Sequence[Any]:
    """Evaluate a term's law. Each output has the term's elements along its last axis."""
    return term.law(*(values[..., column] for column in term.inputs.T), *term.parameters.T)


def equations(case: Case, values: np.ndarray) -> np.ndarray:
    """Evaluate the residual and the states' derivatives at rows of (voltages, states, controls)."""
    parts = []
    for term in wiring(case).terms:
        shape = (len(values), len(term.rows))
        parts += [np.broadcast_to(output, shape) for output in term_outputs(term, values)]
    return (_summation(case) @ np.hstack(parts).T).T


@lru_cache(maxsize=32)
def _summation(case: Case) -> sparse.csr_array:
    """Return the matrix that adds each output of each term to its equation."""
    wires = wiring(case)
    rows = np.concatenate([term.rows.T.ravel() for term in wires.terms])
    shape = (wires.residuals + wires.states, len(rows))
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=shape)


def steady_states(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Find the injectors' steady states by Newton's method. A row that fails gets NaN."""
    wires = wiring(case)
    if not wires.states:
        return np.zeros((len(voltages), 0))
    values = np.hstack([voltages, np.tile(wires.state_guess, (len(voltages), 1)), controls])
    for term in wires.terms:
        count = term.rows.shape[1] - 2  # an injector has two currents, then a row for each state
        if term.kind == "injector" and count > 0:
            arguments = values[:, term.inputs[0]]
            values[:, term.inputs[0, 1 : 1 + count]] = _solve_steady_state(term, arguments, count)
    return values[:, wires.voltages : wires.voltages + wires.states]


def start_states(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Return one condition's steady states, or their first guesses where there are none."""
    states = steady_states(case, voltages[None], controls[None])[0]
    return np.where(np.isnan(states), wiring(case).state_guess, states)


def _solve_steady_state(term: Term, arguments: np.ndarray, count: int) -> np.ndarray:
    """Solve for one injector's `count` states, from rows of (vm, states, controls)."""
    formula, entries = _derivatives(term.law, arguments.shape[1], range(1, 1 + count))
    states = arguments[:, 1 : 1 + count]
    with np.errstate(all="ignore"):
        for _ in range(_STEADY_STATE_ITERATIONS):
            outputs = np.broadcast_arrays(arguments[:, 0], *formula(*arguments.T))[1:]
            rates = np.column_stack(outputs[2 : 2 + count])
            is_steady = np.abs(rates).max(axis=1) < STEADY_STATE_TOLERANCE
            if is_steady.all():
                break
            jacobian = np.zeros((len(arguments), count, count))
            for (row, column), value in zip(entries, outputs[2 + count :], strict=True):
                if row >= 2:
                    jacobian[:, row - 2, column - 1] = value
            jacobian[~(np.abs(np.linalg.det(jacobian)) > 0)] = np.eye(count)
            step = np.linalg.solve(jacobian, rates[:, :, None])[:, :, 0]
            # Short steps keep a rotor angle on the side of the power-angle curve where it began.
            allowed = np.maximum(0.5, 0.5 * np.abs(states))
            states -= step / np.maximum(1, np.abs(step / allowed).max(axis=1, keepdims=True))
    return np.where(is_steady[:, None], states, np.nan)


def generator_q(case: Case, values: np.ndarray) -> np.ndarray:
    injected = term_outputs(wiring(case).of_kind("generator")[0], values)
    return currents.injected_power(values[..., case.generators.bus], *injected)[1]


def flows(case: Case, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return p_from, q_from, p_to and q_to.

    `values` may hold only the voltages, unless some branch has a control.
    """
    ends = (values[..., case.branches.from_bus], values[..., case.branches.to_bus])
    terms = wiring(case).of_kind("branch")
    found, *others = (term_outputs(term, values) for term in terms)
    if others:
        order = branch_order(terms)
        found = [np.concatenate(each, -1)[..., order] for each in zip(found, *others, strict=True)]
    return currents.branch_flows(*ends, found)
