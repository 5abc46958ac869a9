"""`Program`, a nonlinear program in arrays, and how one is stacked from a Pyomo model and parts.

A row is a constraint. Sparse derivatives come as values, whose rows and columns are the `entries`.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rpf_opt.nlp.problem import Data, Problem
from rpf_opt.nlp.scaling import Scaling


class Part(Protocol):
    """Some rows in a program's variables. Entries that come several times are summed."""

    count: int  # of rows
    jacobian_entries: Any
    hessian_entries: Any  # each pair of variables once, in either order

    def move(self, x: np.ndarray) -> None: ...

    def values(self) -> np.ndarray: ...

    def jacobian(self) -> np.ndarray: ...

    def hessian(self, multipliers: np.ndarray) -> np.ndarray: ...


class Program(Protocol):
    """Minimise `objective`. `move` sets the point at which the other methods are evaluated.

    `values` are those of the rows. `hessian` is that of `weight * objective + multipliers @ rows`.
    """

    size: int  # the number of variables
    count: int  # the number of rows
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
    """A compiled Pyomo model, followed by further variables and by the rows of the `parts`.

    Each part comes with the number of its first row. `linear @ x` is added to all rows.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: np.ndarray,
        parts: Sequence[tuple[Part, int]],
        linear: sparse.coo_array,
    ) -> None:
        self._problem = problem
        self._model_size = len(problem.free)
        self._linear = linear
        self._parts = [(part, slice(k, k + part.count)) for part, k in parts if part.count]
        self.count, self.size = linear.shape
        self._parameters = parameters
        functions = problem.functions
        self._calls = {name: BufferedCall(function) for name, function in functions.items()}
        self._rows = slice(0, len(problem.constraints))
        jacobian_entries = [entries_of(functions["nlp_jac_g"], 1), np.array(linear.coords)]
        for part, rows in self._parts:
            jacobian_entries.append(
                np.array([rows.start + part.jacobian_entries[0], part.jacobian_entries[1]])
            )
        # A large schedule has millions of entries, so their indices take half the usual memory.
        self.jacobian_entries = np.hstack(jacobian_entries, dtype=np.int32)
        self.hessian_entries = np.hstack(
            [
                entries_of(functions["nlp_hess_l"], 0),
                *(part.hessian_entries for part, _ in self._parts),
            ],
            dtype=np.int32,
        )

    def move(self, x: np.ndarray) -> None:
        self._x = x
        self._at = x[: self._model_size], self._parameters
        for part, _ in self._parts:
            part.move(x)

    def objective(self) -> float:
        return float(self._calls["nlp_f"](*self._at).sum())

    def gradient(self) -> np.ndarray:
        return np.concatenate(
            [self._calls["nlp_grad_f"](*self._at), np.zeros(self.size - self._model_size)]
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

    def linear_rows_of_the_model(self, data: Data) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix and the offsets of the Pyomo model's rows. A nonlinear row is left empty."""
        rows, columns = entries_of(self._problem.functions["nlp_jac_g"], 1)
        at = data.start[: self._model_size], self._parameters
        is_curved = np.isin(rows, self._problem.curved_rows)
        entries = np.where(is_curved, 0.0, self._calls["nlp_jac_g"](*at))
        matrix = sparse.csr_array((entries, (rows, columns)), (self._rows.stop, self.size))
        matrix.eliminate_zeros()
        return matrix, self._calls["nlp_g"](*at) - matrix @ data.start


class WithQuadraticTerm:
    """A program whose objective gains `d' matrix d / 2`, where d is the distance from `centre`.

    `matrix` holds one triangle. It and `centre` cover only the program's first variables.
    """

    def __init__(self, program: Program, matrix: sparse.coo_array, centre: np.ndarray) -> None:
        self._program = program
        self._hessian_values = matrix.data
        self._centre = centre
        self._matrix = sparse.csr_array(matrix + matrix.T - sparse.diags_array(matrix.diagonal()))
        self.size, self.count = program.size, program.count
        self.values, self.jacobian = program.values, program.jacobian
        self.jacobian_entries = program.jacobian_entries
        self.hessian_entries = np.hstack([program.hessian_entries, matrix.coords])

    def move(self, x: np.ndarray) -> None:
        self._program.move(x)
        self._distance = x[: len(self._centre)] - self._centre
        self._term_gradient = self._matrix @ self._distance

    def objective(self) -> float:
        return self._program.objective() + 0.5 * float(self._distance @ self._term_gradient)

    def gradient(self) -> np.ndarray:
        return self._program.gradient() + np.pad(
            self._term_gradient, (0, self.size - len(self._term_gradient))
        )

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        return np.append(self._program.hessian(weight, multipliers), weight * self._hessian_values)

    def user_scaling(self) -> Scaling:
        return self._program.user_scaling()


class WithLinearRows:
    """A program, followed by the rows `matrix @ x`."""

    def __init__(self, program: Program, matrix: sparse.coo_array) -> None:
        self._program, self._matrix = program, matrix
        self.size, self.count = program.size, program.count + matrix.shape[0]
        self.objective, self.gradient = program.objective, program.gradient
        rows, columns = matrix.coords
        self.jacobian_entries = np.hstack(
            [program.jacobian_entries, [program.count + rows, columns]]
        )
        self.hessian_entries = program.hessian_entries

    def move(self, x: np.ndarray) -> None:
        self._program.move(x)
        self._x = x

    def values(self) -> np.ndarray:
        return np.append(self._program.values(), self._matrix @ self._x)

    def jacobian(self) -> np.ndarray:
        return np.append(self._program.jacobian(), self._matrix.data)

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        return self._program.hessian(weight, multipliers[: self._program.count])

    def user_scaling(self) -> Scaling:
        return self._program.user_scaling().padded(self.size, self.count)


def entries_of(function: Any, output: int) -> np.ndarray:
    return np.array(function.sparsity_out(output).get_triplet(), dtype=np.int64).reshape(2, -1)


class BufferedCall:
    """Gives the non-zeros of a casadi function's last output, without making casadi's matrices."""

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
