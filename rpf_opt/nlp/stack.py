"""A compiled Pyomo model with further variables and rows, as one program in arrays."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rpf_opt.nlp.problem import Problem


class Part(Protocol):
    """Rows in the program's variables. An entry may come several times, and is then summed."""

    count: int
    slope_entries: Any
    curvature_entries: Any  # each pair of variables once, in either order

    def move(self, x: np.ndarray) -> None: ...

    def values(self) -> np.ndarray: ...

    def slopes(self) -> np.ndarray: ...

    def curvatures(self, multipliers: np.ndarray) -> np.ndarray: ...


class Program(Protocol):
    """Minimise `objective`. After `move`, the other methods answer for that point."""

    size: int
    count: int
    slope_entries: Any
    curvature_entries: Any

    def move(self, x: np.ndarray) -> None: ...

    def objective(self) -> float: ...

    def gradient(self) -> np.ndarray: ...

    def values(self) -> np.ndarray: ...

    def slopes(self) -> np.ndarray: ...

    def curvatures(self, weight: float, multipliers: np.ndarray) -> np.ndarray: ...


class Stack:
    """The problem's variables and rows come first. `linear @ x` is added to the rows."""

    def __init__(
        self,
        problem: Problem,
        parameters: np.ndarray,
        parts: Sequence[Part],
        linear: sparse.coo_array,
    ) -> None:
        self._own, self._parts, self._linear = len(problem.free), parts, linear
        self.count, self.size = linear.shape
        self._parameters, functions = parameters, problem.functions
        self._calls = {name: _Call(function) for name, function in functions.items()}
        self._firsts = np.cumsum([len(problem.constraints), *(part.count for part in parts)])
        slopes = [_entries(functions["nlp_jac_g"], 1), np.array(linear.coords)]
        for first, part in zip(self._firsts, parts, strict=False):
            slopes.append(np.array([first + part.slope_entries[0], part.slope_entries[1]]))
        self.slope_entries = np.hstack(slopes)
        self.curvature_entries = np.hstack(
            [_entries(functions["nlp_hess_l"], 0), *(part.curvature_entries for part in parts)]
        )

    def move(self, x: np.ndarray) -> None:
        self._x, self._at = x, (x[: self._own], self._parameters)
        for part in self._parts:
            part.move(x)

    def objective(self) -> float:
        return float(self._calls["nlp_f"](*self._at).sum())

    def gradient(self) -> np.ndarray:
        return np.concatenate(
            [self._calls["nlp_grad_f"](*self._at), np.zeros(self.size - self._own)]
        )

    def values(self) -> np.ndarray:
        rows = [self._calls["nlp_g"](*self._at), *(part.values() for part in self._parts)]
        return np.concatenate(rows) + self._linear @ self._x

    def slopes(self) -> np.ndarray:
        own = self._calls["nlp_jac_g"](*self._at)
        return np.concatenate([own, self._linear.data, *(part.slopes() for part in self._parts)])

    def curvatures(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        own, *others = self.split(multipliers)
        found = [self._calls["nlp_hess_l"](*self._at, np.array([weight]), own)]
        found += [part.curvatures(each) for part, each in zip(self._parts, others, strict=True)]
        return np.concatenate(found)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """The problem's share of a value for each row, then each part's."""
        return np.split(rows, self._firsts[:-1])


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
