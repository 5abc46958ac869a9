"""The Jacobian of a state estimation's equations and meters."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from rpf_opt.nlp.components import read
from rpf_opt.nlp.symbolic import Graph


class Jacobian:
    """Of some expressions, by all the variables in them, whether those are fixed or free."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        graph = Graph()
        rows = [graph.add(expression) for expression in expressions]
        self.variables, self._parameters = graph.variables, graph.parameters
        leaves = [*self.variables, *self._parameters]
        x = casadi.SX.sym("x", len(leaves))
        derivative = casadi.jacobian(graph.build(leaves, x)(rows), x[: len(self.variables)])
        self._function = casadi.Function("jacobian", [x], [derivative])

    def at(self, values: np.ndarray) -> sparse.csc_array:
        """`values` are those of `variables`."""
        point = np.concatenate([values, read(self._parameters)])
        return sparse.csc_array(self._function(point).sparse())


def equilibrated(matrix: sparse.sparray) -> tuple[sparse.csr_array, np.ndarray]:
    """Scale the rows, the columns and the rows again to length 1. Return the columns' factors."""
    scaled = with_unit_rows(matrix)
    factors = 1 / _lengths(scaled, axis=0)
    return with_unit_rows(scaled @ sparse.diags_array(factors)), factors


def with_unit_rows(matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(1 / _lengths(matrix, axis=1)) @ matrix)


def _lengths(matrix: sparse.sparray, axis: int) -> np.ndarray:
    lengths = np.sqrt(matrix.power(2).sum(axis=axis))
    return np.where(lengths > 0, lengths, 1.0)
