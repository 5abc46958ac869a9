"""The IPOPT back end for a program in arrays, whose functions it calls back in Python."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi
import numpy as np

from rpf_opt.nlp.compressed_columns import compressed_columns
from rpf_opt.nlp.ipopt import Answer, run_ipopt
from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.scaling import Scaling
from rpf_opt.nlp.stack import Program

Multipliers = Mapping[str, np.ndarray]  # "rows" and "bounds", with IPOPT's signs


def run_program(
    program: Program,
    data: Data,
    options: Mapping[str, Any],
    tee: bool,
    multipliers: Multipliers | None = None,
) -> Answer:
    """Minimise the program, from a warm start if `multipliers` are given."""
    adapter = Adapter(program, multipliers)
    try:
        return adapter.checked(run_ipopt(adapter, data, options, tee))
    finally:
        adapter.solvers.clear()  # IPOPT's factorisations are the largest thing in memory.
        adapter.functions.clear()


class Adapter:
    """Presents a `Program` as an `IpoptProblem`."""

    sign = 1.0

    def __init__(self, program: Program, multipliers: Multipliers | None = None) -> None:
        self._program = program
        self.solvers: dict[Any, Any] = {}
        self.start(multipliers)
        self.functions: dict[str, Any] = {
            name: _Callback(self, name, inputs, outputs)
            for name, (inputs, outputs) in _signatures(program).items()
        }

    def start(self, multipliers: Multipliers | None) -> None:
        """Get ready for a run. The program's numbers may have changed since the last."""
        self._x = np.full(self._program.size, np.nan)
        self.multipliers = multipliers
        self.raised: list[BaseException] = []

    def checked(self, answer: Answer) -> Answer:
        """Raise what one of the program's functions has raised during the run."""
        if self.raised:
            raise self.raised[0]
        return answer

    def user_scaling(self) -> Scaling:
        return self._program.user_scaling()

    def move(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self._x):
            self._x = x.copy()
            self._program.move(self._x)


def _signatures(program: Program) -> dict[str, Any]:
    """For each of casadi's functions: its inputs' patterns, and its outputs' with their sources."""
    size, count = program.size, program.count
    jacobian_pattern, sum_jacobian = _summed(program.jacobian_entries, (count, size))
    first, second = program.hessian_entries
    upper_triangle = np.minimum(first, second), np.maximum(first, second)
    hessian_pattern, sum_hessian = _summed(upper_triangle, (size, size))

    def jacobian() -> np.ndarray:
        return sum_jacobian(program.jacobian())

    def hessian(weight: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return sum_hessian(program.hessian(weight[0], multipliers))

    x, rows, one = (casadi.Sparsity.dense(each) for each in (size, count, 1))
    point = {"x": x, "p": casadi.Sparsity.dense(0)}
    f = {"f": (one, program.objective)}
    g = {"g": (rows, program.values)}
    return {
        "nlp_f": (point, f),
        "nlp_g": (point, g),
        "nlp_grad_f": (point, f | {"grad_f_x": (x, program.gradient)}),
        "nlp_jac_g": (point, g | {"jac_g_x": (jacobian_pattern, jacobian)}),
        "nlp_hess_l": (
            point | {"lam_f": one, "lam_g": rows},
            {"triu_hess_gamma_x_x": (hessian_pattern, hessian)},
        ),
    }


def _summed(entries: Any, shape: tuple[int, int]) -> tuple[Any, Callable[[np.ndarray], np.ndarray]]:
    """casadi's pattern for these entries, and a function that sums values into its order."""
    rows, starts, places = compressed_columns(entries[0], entries[1], shape)
    pattern, count = casadi.Sparsity(*shape, starts.tolist(), rows.tolist()), len(rows)
    return pattern, lambda values: np.bincount(places, values, count)


class _Callback(casadi.Callback):
    """One of the program's functions, in the form in which casadi can call it."""

    def __init__(
        self, adapter: Adapter, name: str, inputs: dict[str, Any], outputs: dict[str, Any]
    ) -> None:
        super().__init__()
        self._adapter = adapter
        self._in = list(inputs.items())
        self._out = list(outputs.items())
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._in)

    def get_n_out(self) -> int:
        return len(self._out)

    def get_name_in(self, k: int) -> str:
        return self._in[k][0]

    def get_name_out(self, k: int) -> str:
        return self._out[k][0]

    def get_sparsity_in(self, k: int) -> Any:
        return self._in[k][1]

    def get_sparsity_out(self, k: int) -> Any:
        return self._out[k][1][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        """casadi would swallow an exception, so keep it, and fail until IPOPT gives up."""
        try:
            if not self._adapter.raised:
                x, _, *others = (np.frombuffer(each or b"") for each in arguments)
                with np.errstate(all="ignore"):
                    self._adapter.move(x)
                    for (_, (_, compute)), result in zip(self._out, results, strict=True):
                        if result is not None:
                            np.frombuffer(result)[:] = compute(*others)
        except BaseException as error:
            self._adapter.raised.append(error)
        return len(self._adapter.raised)
