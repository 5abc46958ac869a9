"""Add up a case's terms as Pyomo expressions, for the blocks and for `residual`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import SumExpression

from rpf_opt.grid.terms import Term, Wiring, branch_order


def element_outputs(term: Term, variables: list[Any]) -> list[Sequence[Any]]:
    """Evaluate the term's law for each of its elements."""
    elements = zip(term.inputs.tolist(), term.parameters.tolist(), strict=True)
    return [term.law(*(variables[k] for k in inputs), *given) for inputs, given in elements]


def assemble(wires: Wiring, variables: list[Any]) -> tuple[list[Any], dict[str, list[Any]]]:
    """Build the equations from a list of variables: the voltages, states and controls.

    It also returns each element's currents, in a list for each kind of element.
    """
    sums: list[list[Any]] = [[] for _ in range(wires.residuals + wires.states)]
    outputs: dict[str, list[Any]] = {}
    for term in wires.terms:
        found = element_outputs(term, variables)
        for rows, results in zip(term.rows.tolist(), found, strict=True):
            for row, result in zip(rows, results, strict=True):
                sums[row].append(result)
        outputs.setdefault(term.kind, []).extend(found)
    order = np.arange(len(outputs["branch"]))[branch_order(wires.of_kind("branch"))]
    outputs["branch"] = [outputs["branch"][k] for k in order.tolist()]
    return [SumExpression(terms) if terms else 0.0 for terms in sums], outputs
