"""Run IPOPT on a program in arrays, whose functions it calls back in Python."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import casadi
import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.nlp.ipopt import Answer, run_ipopt
from rpf_opt.nlp.options import library_options
from rpf_opt.nlp.problem import Data, Problem
from rpf_opt.nlp.stack import Program

Multipliers = Mapping[str, np.ndarray]  # "rows" and "bounds", with IPOPT's signs


def run_program(
    program: Program,
    data: Data,
    options: Mapping[str, Any],
    tee: bool,
    multipliers: Multipliers | None = None,
) -> Answer:
    """The answer's duals are those of a minimisation, and its `problem` means nothing."""
    if library_options(options).get("nlp_scaling_method") == "user-scaling":
        raise InputError("a schedule takes user-scaling only from an IPOPT executable")
    adapter = _Adapter(program, data, multipliers)
    try:
        answer = run_ipopt(cast(Problem, adapter), options, tee)
    finally:
        adapter.solvers.clear()  # IPOPT's factors are the largest thing in memory
        adapter.functions.clear()
    if adapter.raised:
        raise adapter.raised[0]
    return answer


class _Adapter:
    """Has what `run_ipopt` reads of a `Problem`."""

    sign = 1.0

    def __init__(self, program: Program, data: Data, multipliers: Multipliers | None) -> None:
        self._program, self._data, self.multipliers = program, data, multipliers
        self.free, self.constraints = range(program.size), range(program.count)
        self.solvers: dict[Any, Any] = {}
        self.raised: list[BaseException] = []
        self._x = np.full(program.size, np.nan)
        size, count = program.size, program.count
        jacobian, slopes = _summed(program.jacobian_entries, (count, size))
        first, second = program.hessian_entries
        upper = np.minimum(first, second), np.maximum(first, second)
        hessian, curvatures = _summed(upper, (size, size))
        x, rows, one = (casadi.Sparsity.dense(each) for each in (size, count, 1))
        at = {"x": x, "p": casadi.Sparsity.dense(0)}
        f, g = {"f": (one, program.objective)}, {"g": (rows, program.values)}
        signatures: dict[str, Any] = {
            "nlp_f": (at, f),
            "nlp_g": (at, g),
            "nlp_grad_f": (at, f | {"grad_f_x": (x, program.gradient)}),
            "nlp_jac_g": (at, g | {"jac_g_x": (jacobian, lambda: slopes(program.jacobian()))}),
            "nlp_hess_l": (
                at | {"lam_f": one, "lam_g": rows},
                {
                    "triu_hess_gamma_x_x": (
                        hessian,
                        lambda weight, lam: curvatures(program.hessian(weight[0], lam)),
                    )
                },
            ),
        }
        self.functions = {name: _Callback(self, name, *each) for name, each in signatures.items()}

    def data(self) -> Data:
        return self._data

    def has_a_term_switched_off(self, data: Data) -> bool:
        return False

    def move(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self._x):
            self._x = x.copy()
            self._program.move(self._x)


def _summed(entries: Any, shape: tuple[int, int]) -> tuple[Any, Callable[[np.ndarray], np.ndarray]]:
    """casadi's pattern for these entries, and a function that sums values into its order."""
    rows, columns = entries
    keys, place = np.unique(columns * max(shape[0], 1) + rows, return_inverse=True)
    column, row = np.divmod(keys, max(shape[0], 1))
    starts = np.searchsorted(column, np.arange(shape[1] + 1))
    pattern = casadi.Sparsity(*shape, starts.tolist(), row.tolist())
    return pattern, lambda values: np.bincount(place, values, len(keys))


class _Callback(casadi.Callback):
    def __init__(
        self, adapter: _Adapter, name: str, inputs: dict[str, Any], outputs: dict[str, Any]
    ) -> None:
        super().__init__()
        self._adapter, self._in, self._out = adapter, list(inputs.items()), list(outputs.items())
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
