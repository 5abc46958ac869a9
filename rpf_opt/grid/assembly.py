"""A case's terms, added up as Pyomo expressions. The blocks and `residual` both use them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import SumExpression

from rpf_opt.grid.terms import Term, Wiring, branch_order


def element_outputs(term: Term, variables: list[Any]) -> list[Sequence[Any]]:
    """The law's outputs for each of the term's elements."""
    elements = zip(term.inputs.tolist(), term.parameters.tolist(), strict=True)
    return [term.law(*(variables[k] for k in inputs), *given) for inputs, given in elements]


def assemble(wires: Wiring, variables: list[Any]) -> tuple[list[Any], dict[str, list[Any]]]:
    """The equations at (voltages, states, controls), and by kind each element's outputs."""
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
