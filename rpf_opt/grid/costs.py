"""Costs in $/h, as functions of power in p.u."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.grid.flaws import cost_flaw, cost_points


@dataclass(frozen=True)
class Cost:
    """A cost that is the largest of some polynomials.

    A polynomial cost has one piece, and a piecewise linear cost has a line for each segment.
    """

    quantity: str  # "gen_p", "gen_q" or "dc_p"
    position: int
    number: int
    pieces: tuple[tuple[float, ...], ...]  # coefficients, the constant first

    @property
    def is_constant(self) -> bool:
        return len(self.pieces) == 1 and not any(self.pieces[0][1:])

    def piece_values(self, power: Any, status: Any = 1.0) -> list[Any]:
        """Evaluate each polynomial at this power. Its constant is paid while `status` is 1.

        Either may be a number or an expression.
        """
        values = []
        for constant, *coefficients in self.pieces:
            terms = [
                coefficient * (power if degree == 1 else power**degree)
                for degree, coefficient in enumerate(coefficients, start=1)
                if coefficient != 0
            ]
            values.append(sum(terms) + constant * status)
        return values


@lru_cache(maxsize=32)
def costs(case: Case) -> tuple[Cost, ...]:
    """Return the case's costs, or none if they are missing or invalid.

    `require_opf_data` says what is wrong with invalid ones.
    """
    if cost_flaw(case) or not len(case.data.gencost):
        return ()
    gencost, rows = case.data.gencost, len(case.data.gen)
    matrices = (
        ("gen_p", case.generators, gencost[:rows]),
        ("gen_q", case.generators, gencost[rows:]),
        ("dc_p", case.dc_lines, case.data.dclinecost),
    )
    return tuple(
        Cost(quantity, position, number, _pieces(matrix[number - 1], case.base_mva))
        for quantity, elements, matrix in matrices
        if len(matrix)
        for position, number in enumerate(elements.number.tolist())
    )


def total_cost(case: Case, controls: np.ndarray, gen_q: np.ndarray) -> float:
    power = {"gen_p": controls, "gen_q": gen_q, "dc_p": controls[case.equipment.places("dc_p")[1]]}
    return float(sum(max(k.piece_values(power[k.quantity][k.position])) for k in costs(case)))


def _pieces(row: np.ndarray, base_mva: float) -> tuple[tuple[float, ...], ...]:
    """Convert a row of gencost, which is in MW, to polynomials in p.u."""
    count = int(row[c.NCOST])
    if row[c.MODEL] == c.POLYNOMIAL:
        coefficients = row[c.COST : c.COST + count][::-1] * base_mva ** np.arange(count)
        return (tuple(coefficients.tolist()) or (0.0,),)
    power, cost = cost_points(row)
    if len(power) == 1:
        return ((float(cost[0]),),)
    slopes = np.diff(cost) / np.diff(power)
    offsets = cost[:-1] - slopes * power[:-1]
    return tuple(zip(offsets.tolist(), (slopes * base_mva).tolist(), strict=True))
