"""Rows that are differentiated once, and evaluated for many instances."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from rpf_opt.nlp.symbolic import Graph

_CHUNK = 256  # instances in one call


class Pattern:
    """Pyomo expressions as functions of a matrix, with a row for each instance.

    The matrix has a column for each of `columns`: the positions, in order, of the variables that
    the rows read. Derivatives are taken where `varied` is true, and their entries count in those
    columns. The curvature is that of `multipliers . rows`, above the diagonal and on it.
    """

    def __init__(self, bodies: Sequence[Any], position: dict[int, int], varied: np.ndarray) -> None:
        graph = Graph()
        numbers = [graph.add(body) for body in bodies]
        variables = sorted(graph.variables, key=lambda each: position[id(each)])
        self.columns = np.array([position[id(each)] for each in variables], dtype=np.int64)
        z, multipliers = casadi.SX.sym("z", len(variables)), casadi.SX.sym("m", len(bodies))
        rows = graph.build(variables, z)(numbers)
        chosen = np.flatnonzero(varied[self.columns])
        x = casadi.vec(z[chosen.tolist()])
        jacobian = casadi.jacobian(rows, x)
        hessian = casadi.triu(casadi.hessian(casadi.dot(multipliers, rows), x)[0])
        row, column = _entries(jacobian)
        self.slope_entries = row, chosen[column]
        self.curvature_entries = tuple(chosen[each] for each in _entries(hessian))
        self.values = _Mapped([z], rows)
        self.slopes = _Mapped([z], jacobian.nz[:])
        self.curvatures = _Mapped([z, multipliers], hessian.nz[:])


def _entries(matrix: Any) -> np.ndarray:
    return np.array(matrix.sparsity().get_triplet(), dtype=np.int64).reshape(2, -1)


class _Mapped:
    def __init__(self, inputs: list[Any], output: Any) -> None:
        self._function = casadi.Function("pattern", inputs, [casadi.densify(casadi.vec(output))])
        self._by_count: dict[int, Any] = {}

    def __call__(self, *matrices: np.ndarray) -> np.ndarray:
        matrices = tuple(np.ascontiguousarray(each, dtype=float) for each in matrices)
        result = np.empty((len(matrices[0]), self._function.numel_out(0)))
        for first in range(0, len(result) if result.size else 0, _CHUNK):
            target = result[first : first + _CHUNK]
            if len(target) not in self._by_count:
                self._by_count[len(target)] = self._function.map(len(target)).buffer()
            buffer, evaluate = self._by_count[len(target)]
            for k, matrix in enumerate(matrices):
                buffer.set_arg(k, matrix[first : first + _CHUNK].reshape(-1).data)
            buffer.set_res(0, target.reshape(-1).data)
            evaluate()
        return result
