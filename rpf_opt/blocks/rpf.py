"""The Residual Power Flow itself."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.task import Task
from rpf_opt.errors import InputError, require_choice
from rpf_opt.grid.case import Case
from rpf_opt.nlp.components import is_positive_definite, total
from rpf_opt.nlp.roles import Role, constraints

# The residual is so small that with its usual tolerance IPOPT would stop some digits early.
_TASK = Task(minimises_residual=True, ipopt_options={"tol": 1e-10})


class ResidualPowerFlow(GridBlock):
    """A Pyomo block that minimises `rho = r' W r / 2` over the voltages, with every control fixed.

    On a surrogate the voltages are its prediction, which the check compares with the exact RPF.

    Args:
        case: The grid, from `load_case`.
        surrogate: A `Surrogate`, a shipped name or an `.onnx` path. None is the exact equations.
        controls: A vector or `{name: value}` in p.u., in place of the case's values.
        injections: Your own powers into buses, as `{bus: p}` or `{bus: (p, q)}`. Each is a number
            or a Pyomo expression, in p.u.
        weights: W: its diagonal, or a symmetric positive definite matrix, in the order of
            `residual`. By default the identity. A surrogate takes none.
        objective: False adds no objective.
        formulation: OMLT's "full" or "reduced" space, on a surrogate.

    Examples:
        >>> heavy = rpf.load_case("case9").scale_loads(1.2)  # and no generator makes up for it
        >>> rpf.solve(rpf.ResidualPowerFlow(heavy)).rho > 0.01
        True
    """

    def __init__(
        self,
        case: Case,
        *,
        surrogate: Any = None,
        controls: Any = None,
        injections: Any = None,
        weights: Any = None,
        objective: bool = True,
        formulation: str = "full",
    ) -> None:
        require_choice("formulation", formulation, ("full", "reduced"))
        if surrogate is not None and weights is not None:
            raise InputError("a surrogate has learned the RPF without weights; leave out one")
        super().__init__(_TASK, case, surrogate, controls, injections)
        matrix = _weight_matrix(weights, len(layout(self).residuals))
        entries = zip(*(a.tolist() for a in (*matrix.coords, matrix.data)), strict=True)
        self.relaxed = _relaxed_equations(self)
        r = list(self.relaxed.mismatch.values())
        self.rho.set_value(total([0.5 * w * r[i] * r[j] for i, j, w in entries]))
        self.penalty = pyo.Expression(expr=0.0)
        self.exact = pyo.Block()  # on exact physics, only the objective moves the voltages
        if surrogate is not None:
            self._add_network(formulation)
        self._finish(objective, self.rho)


def _relaxed_equations(block: Any) -> Any:
    """A block that names each residual `mismatch[k]`. Squaring these keeps the Hessian sparse."""
    residuals, relaxed = layout(block).residuals, pyo.Block(concrete=True)
    relaxed.rows = pyo.Set(initialize=range(len(residuals)))
    relaxed.mismatch = pyo.Var(relaxed.rows, initialize=0.0)
    laws = [r - relaxed.mismatch[k] == 0 for k, r in enumerate(residuals)]
    relaxed.kirchhoff = constraints(Role.LAW, laws, relaxed.rows)
    return relaxed


def _weight_matrix(weights: Any, size: int) -> sparse.coo_array:
    if weights is None:
        return sparse.eye_array(size, format="coo")
    try:
        given = weights if sparse.issparse(weights) else np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise InputError("weights must be numbers") from None
    if given.shape not in ((size,), (size, size)):
        raise InputError(
            f"weights must have shape ({size},) or ({size}, {size}), not {given.shape}"
        )
    matrix = sparse.csc_array(sparse.diags_array(given) if given.ndim == 1 else given, dtype=float)
    if not np.isfinite(matrix.data).all() or not is_positive_definite(matrix):
        raise InputError("weights must be finite, symmetric and positive definite")
    return matrix.tocoo()
