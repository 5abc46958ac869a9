"""Whether the meters determine the state, and which further meters would."""

import warnings
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.meters.linearised import Jacobian, equilibrated
from rpf_opt.errors import InputError, listing
from rpf_opt.grid.vectors import control_buses
from rpf_opt.nlp.components import read
from rpf_opt.tables.measurements import Measurement

_DAMPING = 1e-13  # a direction with a smaller squared singular value counts as unobservable
_INVERSE_ITERATIONS = 8
_IN_THE_NULL_SPACE = 1e-5  # the part of a random vector of size 1 that is left after those
_MOST_METERS_NAMED = 12
_AWAY_FROM_FLAT = 0.01  # p.u. At a flat start, some derivatives vanish by chance.
# In p.u. of voltage: a shunt admittance over the series one. With less, no power depends enough on
# the voltage level to show it.
_LEAST_SHUNT_SHARE = 1e-9


def require_observable(block: Any, jacobian: Jacobian, meters: list[Measurement]) -> None:
    """No direction may leave both the exact equations and the measurements unchanged.

    The last rows of the Jacobian are the meters'.
    """
    own, rng = layout(block), np.random.default_rng(0)
    # An injection follows the user's own equations, so the meters need not show it.
    tied = {id(own.controls[k]) for k in own.tied}
    is_free = np.array([not (v.fixed or id(v) in tied) for v in jacobian.variables])
    point = read(jacobian.variables) + _AWAY_FROM_FLAT * rng.standard_normal(len(is_free))
    matrix = sparse.csr_array(jacobian.at(point)[:, is_free])
    directions, is_hidden = _null_space(matrix, rng)
    free = [variable for variable, each in zip(jacobian.variables, is_free, strict=True) if each]
    if is_hidden.any():
        buses = _buses_of(block, [free[k] for k in np.flatnonzero(is_hidden)])
        missing = _meters_that_would_help(block, dict(zip(map(id, free), directions, strict=True)))
        raise InputError(
            f"the measurements leave {own.case.name} unobservable at bus "
            f"{listing(buses, _MOST_METERS_NAMED)}; add {missing}"
        )
    is_current = np.array([meter.type.startswith("i_") for meter in meters])
    if is_current.any():
        others = np.append(np.ones(matrix.shape[0] - len(meters), dtype=bool), ~is_current)
        is_hidden = _null_space(matrix[others], rng)[1]
        if buses := _buses_of(block, [free[k] for k in np.flatnonzero(is_hidden)]):
            warnings.warn(
                f"{own.case.name}: only meters of current show the state at bus {listing(buses)}, "
                "and they give no direction, so the estimate is the one nearest to the case's own "
                "flow; a meter of power there would settle it",
                stacklevel=3,
            )


def _null_space(
    matrix: sparse.csr_array, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return random directions in it, by inverse iteration, and which variables they move."""
    scaled, factors = equilibrated(matrix)
    size = scaled.shape[1]
    normal = splu(sparse.csc_array(scaled.T @ scaled + _DAMPING * sparse.eye_array(size)))
    probes = rng.standard_normal((size, _MOST_METERS_NAMED + 1))
    for _ in range(_INVERSE_ITERATIONS):
        probes = _DAMPING * normal.solve(probes)
    return factors[:, None] * probes, np.abs(probes).max(axis=1) > _IN_THE_NULL_SPACE


def _buses_of(block: Any, variables: list[Any]) -> list[int]:
    own, ids = layout(block), set(map(id, variables))
    places = [*range(len(own.case.buses)), *control_buses(own.case).tolist()]
    pairs = zip(places, [*block.vm.values(), *own.controls], strict=True)
    return own.case.buses.number[sorted({at for at, v in pairs if id(v) in ids})].tolist()


def _meters_that_would_help(block: Any, directions: dict[int, np.ndarray]) -> str:
    """Choose one meter at a bus for each unobservable direction, by QR with pivoting."""
    quantities = {"p_mw": block.p_injected, "q_mvar": block.q_injected, "vm_pu": block.vm}
    names = [f"{kind} at bus {bus}" for kind in quantities for bus in block.buses]
    jacobian = Jacobian([each for quantity in quantities.values() for each in quantity.values()])
    at_rest = np.zeros(_MOST_METERS_NAMED + 1)
    moves = np.array([directions.get(id(variable), at_rest) for variable in jacobian.variables])
    triangle, order = linalg.qr(
        (jacobian.at(read(jacobian.variables)) @ moves).T, mode="r", pivoting=True
    )
    sizes = np.abs(np.diag(triangle))
    count = int(np.sum(sizes > _IN_THE_NULL_SPACE * sizes[0]))
    if count > _MOST_METERS_NAMED:
        first = listing(names[k] for k in order[:3])
        return f"more than {_MOST_METERS_NAMED} measurements there, beginning with {first}"
    needed = listing((names[k] for k in sorted(order[:count])), count)
    return f"at least {max(count, 1)} more, such as {needed or 'a flow there'}"


def island_without_voltage(block: Any, meters: list[Measurement]) -> tuple[str, bool]:
    """Describe an island in which no voltage is metered or fixed, or return "".

    Also say whether shunts or charging give some hint of its voltage level.
    """
    case = layout(block).case
    known = [case.require("bus", meter.element) for meter in meters if meter.type == "vm_pu"]
    known += [k for k, vm in enumerate(block.vm.values()) if vm.fixed]
    lacking = np.setdiff1d(np.arange(len(case.islands)), case.islands.of_bus[known])
    if not len(lacking):
        return "", False
    admittance = case.branches.admittance
    shunts = np.hypot(*(admittance[:, 0:2] + admittance[:, 2:4]).T)
    has_shunts = (shunts > _LEAST_SHUNT_SHARE * np.hypot(*admittance[:, 2:4].T)).any()
    has_shunts |= case.buses.shunt_b.any() or any(m.type.startswith("i_") for m in meters)
    bus = case.buses.number[case.islands.reference_bus[lacking[0]]]
    return (
        f"no voltage is metered in the part of {case.name} that bus {bus} supplies, and powers "
        "alone hardly show its voltage level; add a vm_pu there",
        bool(has_shunts),
    )
