"""Build MATPOWER's cost matrices from a net's `poly_cost` and `pwl_cost`.

pandapower's converter puts a cost on another unit if one is out of service, and mirrors a
consumer's wrongly. So the costs follow the tables' documentation, and not runopp.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.grid import columns as c

# The highest power first, as in MATPOWER.
_COEFFICIENTS = {
    "p": ["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"],
    "q": ["cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"],
}


def cost_matrix(
    net: Any, origins: Sequence[tuple[str, int]], signs: Sequence[float], quantities: str = "pq"
) -> np.ndarray:
    """A row for each unit's P, and then one for its Q if any unit has a cost of that.

    A sign is -1 for a unit whose own power is what it draws, such as a load.
    """
    rows = []
    for quantity in quantities:
        polynomials, curves = _polynomials(net, quantity), _curves(net, quantity)
        own = [
            _row(origin, sign, polynomials.get(origin, np.zeros(3)), curves.get(origin))
            for origin, sign in zip(origins, signs, strict=True)
        ]
        if quantity == "p" or any(any(row[c.COST :]) for row in own):
            rows += own
    width = max(map(len, rows))
    return np.array([row + [0.0] * (width - len(row)) for row in rows])


def _polynomials(net: Any, quantity: str) -> dict[tuple[str, int], np.ndarray]:
    """An element with several rows pays them all."""
    table = net.poly_cost
    found: dict[tuple[str, int], Any] = {}
    values = np.nan_to_num(table.reindex(columns=_COEFFICIENTS[quantity]).to_numpy(float))
    for kind, index, coefficients in zip(table.et, table.element, values, strict=True):
        found[kind, int(index)] = found.get((kind, int(index)), 0.0) + coefficients
    return found


def _curves(net: Any, quantity: str) -> dict[tuple[str, int], Any]:
    table = net.pwl_cost[net.pwl_cost.power_type.fillna("p") == quantity]
    found = {}
    for kind, index, segments in zip(table.et, table.element, table.points, strict=True):
        if (kind, int(index)) in found:
            raise InputError(f"{kind} {index} has two piecewise linear costs; keep one of them")
        found[kind, int(index)] = segments
    return found


def _row(
    origin: tuple[str, int], sign: float, polynomial: np.ndarray, segments: Any
) -> list[float]:
    if segments is None:
        return [c.POLYNOMIAL, 0, 0, 3, *(polynomial * [1, sign, 1]).tolist()]
    name = f"the piecewise linear cost of {origin[0]} {origin[1]}"
    if polynomial[0]:
        raise InputError(f"{name} stands beside a quadratic one; keep one of them")
    powers, costs = _corners(name, segments)
    points = np.column_stack([sign * powers, costs + np.polyval(polynomial, powers)])
    return [c.PIECEWISE, 0, 0, len(points), *points[:: int(sign)].ravel().tolist()]


def _corners(name: str, segments: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each segment is [from, to, slope], and the line of the first one goes through the origin."""
    try:
        starts, ends, slopes = np.array([list(each) for each in segments], dtype=float).T
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of [from, to, slope]") from None
    if not np.allclose(starts[1:], ends[:-1]) or not (ends > starts).all():
        raise InputError(f"each segment of {name} must start where the one before it ends")
    costs = starts[0] * slopes[0] + np.cumsum(np.r_[0.0, slopes * (ends - starts)])
    return np.r_[starts[0], ends], costs
