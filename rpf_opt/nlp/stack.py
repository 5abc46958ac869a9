"""A compiled Pyomo model with further variables and rows, as one program in arrays."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rpf_opt.nlp.problem import Problem
from rpf_opt.nlp.scaling import Scaling


class Part(Protocol):
    """Rows in the program's variables. An entry may come several times, and is then summed."""

    count: int
    jacobian_entries: Any
    hessian_entries: Any  # each pair of variables once, in either order

    def move(self, x: np.ndarray) -> None: ...

    def values(self) -> np.ndarray: ...

    def jacobian(self) -> np.ndarray: ...

    def hessian(self, multipliers: np.ndarray) -> np.ndarray: ...


class Program(Protocol):
    """Minimise `objective`. After `move`, the other methods answer for that point."""

    size: int
    count: int
    jacobian_entries: Any
    hessian_entries: Any

    def move(self, x: np.ndarray) -> None: ...

    def objective(self) -> float: ...

    def gradient(self) -> np.ndarray: ...

    def values(self) -> np.ndarray: ...

    def jacobian(self) -> np.ndarray: ...

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray: ...

    def user_scaling(self) -> Scaling:
        """The factors of the model's `scaling_factor` suffix, and 1 for all that it lacks."""


class Stack:
    """The problem's variables and rows come first. `linear @ x` is added to the rows.

    Each part comes with the number of its first row.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: np.ndarray,
        parts: Sequence[tuple[Part, int]],
        linear: sparse.coo_array,
    ) -> None:
        self._problem = problem
        self._own, self._linear = len(problem.free), linear
        self._parts = [(part, slice(k, k + part.count)) for part, k in parts if part.count]
        self.count, self.size = linear.shape
        self._parameters, functions = parameters, problem.functions
        self._calls = {name: _Call(function) for name, function in functions.items()}
        self._rows = slice(0, len(problem.constraints))
        slopes = [_entries(functions["nlp_jac_g"], 1), np.array(linear.coords)]
        for part, rows in self._parts:
            slopes.append(
                np.array([rows.start + part.jacobian_entries[0], part.jacobian_entries[1]])
            )
        self.jacobian_entries = np.hstack(slopes)
        self.hessian_entries = np.hstack(
            [
                _entries(functions["nlp_hess_l"], 0),
                *(part.hessian_entries for part, _ in self._parts),
            ]
        )

    def move(self, x: np.ndarray) -> None:
        self._x, self._at = x, (x[: self._own], self._parameters)
        for part, _ in self._parts:
            part.move(x)

    def objective(self) -> float:
        return float(self._calls["nlp_f"](*self._at).sum())

    def gradient(self) -> np.ndarray:
        return np.concatenate(
            [self._calls["nlp_grad_f"](*self._at), np.zeros(self.size - self._own)]
        )

    def values(self) -> np.ndarray:
        values = np.atleast_1d(self._linear @ self._x)
        values[self._rows] += self._calls["nlp_g"](*self._at)
        for part, rows in self._parts:
            values[rows] += part.values()
        return values

    def jacobian(self) -> np.ndarray:
        own = self._calls["nlp_jac_g"](*self._at)
        return np.concatenate([own, self._linear.data, *(p.jacobian() for p, _ in self._parts)])

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        own = self._calls["nlp_hess_l"](*self._at, np.array([weight]), multipliers[self._rows])
        return np.concatenate([own, *(p.hessian(multipliers[rows]) for p, rows in self._parts)])

    def user_scaling(self) -> Scaling:
        return self._problem.user_scaling().padded(self.size, self.count)


class WithQuadraticTerm:
    """A program whose objective gains `d' matrix d / 2`, where d is the distance from `centre`.

    `matrix` has one triangle. Both are for the program's first variables.
    """

    def __init__(self, program: Program, matrix: sparse.coo_array, centre: np.ndarray) -> None:
        self._program, self._curvatures, self._centre = program, matrix.data, centre
        self._matrix = sparse.csr_array(matrix + matrix.T - sparse.diags_array(matrix.diagonal()))
        self.size, self.count = program.size, program.count
        self.values, self.jacobian = program.values, program.jacobian
        self.jacobian_entries = program.jacobian_entries
        self.hessian_entries = np.hstack([program.hessian_entries, matrix.coords])

    def move(self, x: np.ndarray) -> None:
        self._program.move(x)
        self._away = x[: len(self._centre)] - self._centre
        self._pull = self._matrix @ self._away

    def objective(self) -> float:
        return self._program.objective() + 0.5 * float(self._away @ self._pull)

    def gradient(self) -> np.ndarray:
        return self._program.gradient() + np.pad(self._pull, (0, self.size - len(self._pull)))

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        return np.append(self._program.hessian(weight, multipliers), weight * self._curvatures)

    def user_scaling(self) -> Scaling:
        return self._program.user_scaling()


def _entries(function: Any, output: int) -> np.ndarray:
    return np.array(function.sparsity_out(output).get_triplet(), dtype=np.int64).reshape(2, -1)


class _Call:
    """The non-zeros of a casadi function's last output, without casadi's own matrices."""

    def __init__(self, function: Any) -> None:
        self._last = function.n_out() - 1
        self._size = function.nnz_out(self._last)
        self._buffer, self._evaluate = function.buffer()

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        result = np.empty(self._size)
        for k, argument in enumerate(arguments):
            self._buffer.set_arg(k, argument.data)
        self._buffer.set_res(self._last, result.data)
        self._evaluate()
        return result
