"""The functions that IPOPT calls: values, gradient, Jacobian and Hessian.

The names are casadi's: x are the variables, p the parameters, f the objective and g the rows.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import casadi

from rpf_opt.nlp.embedding import Layers
from rpf_opt.nlp.network_derivatives import network_derivatives

_INPUT_NAMES = ["x", "p"]


class Link(NamedTuple):
    """`outputs == network(inputs)`, by positions in the variables followed by the parameters."""

    network: Layers
    inputs: list[int]
    outputs: list[int]
    kink_width: int | None  # the parameter by which its ReLUs are rounded, if it has any


def curved_rows(jacobian: Any, x: Any) -> list[int]:
    """Those that are not linear: some entry of theirs in the Jacobian depends on a variable."""
    if not jacobian.nnz():
        return []
    varies = casadi.which_depends(casadi.vec(jacobian.nz[:]), x, 1, True)
    return sorted(set(compress(jacobian.sparsity().row(), varies)))


def scalar_functions(
    x: Any, p: Any, f: Any, g: Any, jacobian: Any, curved: list[int]
) -> dict[str, Any]:
    """The functions of a model in casadi's scalar expressions. `curved` are its nonlinear rows."""
    weight, multipliers = casadi.SX.sym("weight"), casadi.SX.sym("multipliers", g.numel())
    hessian = casadi.hessian(weight * f + casadi.dot(multipliers[curved, 0], g[curved, 0]), x)[0]
    gradient = casadi.densify(casadi.gradient(f, x))
    return _functions(x, p, weight, multipliers, f, gradient, g, jacobian, casadi.triu(hessian))


def with_networks(scalar: dict[str, Any], links: Sequence[Link]) -> dict[str, Any]:
    """Append each network's rows, evaluated by matrix products."""
    x, p = (casadi.MX.sym(name, scalar["nlp_f"].numel_in(name)) for name in _INPUT_NAMES)
    count = scalar["nlp_g"].numel_out(0)
    weight = casadi.MX.sym("weight")
    multipliers = casadi.MX.sym("multipliers", count + sum(len(k.outputs) for k in links))
    rows, jacobians = [scalar["nlp_g"](x, p)], [scalar["nlp_jac_g"](x, p)[1]]
    hessians = [scalar["nlp_hess_l"](x, p, weight, multipliers[:count])]
    values = casadi.vertcat(x, p)
    for link in links:
        own = multipliers[count : count + len(link.outputs)]
        count += len(link.outputs)
        free = sorted((at, k) for k, at in enumerate(link.inputs) if at < x.numel())
        columns, varied = [at for at, _ in free], [k for _, k in free]
        width = None if link.kink_width is None else values[link.kink_width]
        output, jacobian, hessian = network_derivatives(
            link.network, values[link.inputs], varied, own, width
        )
        spread = _selection(columns, x.numel())
        rows.append(values[link.outputs] - output)
        jacobians.append(_selection(link.outputs, x.numel()) - casadi.mtimes(jacobian, spread))
        hessians.append(-casadi.mtimes([spread.T, casadi.triu(hessian), spread]))
    f, gradient = scalar["nlp_f"](x, p), scalar["nlp_grad_f"](x, p)[1]
    g, jacobian = casadi.vertcat(*rows), casadi.vertcat(*jacobians)
    return _functions(
        x, p, weight, multipliers, f, gradient, g, jacobian, sum(hessians[1:], hessians[0])
    )


def rescaled(plain: dict[str, Any], of_x: Any, of_g: Any, of_f: float) -> dict[str, Any]:
    """The same problem in the variables `of_x * x`, with `of_g * g` and `of_f * f`."""
    x, p = (casadi.MX.sym(name, plain["nlp_f"].numel_in(name)) for name in _INPUT_NAMES)
    weight, multipliers = casadi.MX.sym("weight"), casadi.MX.sym("multipliers", len(of_g))
    columns, rows = casadi.diag(casadi.DM(1 / of_x)), casadi.diag(casadi.DM(of_g))
    at = (casadi.mtimes(columns, x), p)
    f, g = of_f * plain["nlp_f"](*at), casadi.mtimes(rows, plain["nlp_g"](*at))
    gradient = of_f * casadi.mtimes(columns, plain["nlp_grad_f"](*at)[1])
    jacobian = casadi.mtimes([rows, plain["nlp_jac_g"](*at)[1], columns])
    unscaled = plain["nlp_hess_l"](*at, of_f * weight, casadi.mtimes(rows, multipliers))
    hessian = casadi.mtimes([columns, unscaled, columns])
    return _functions(x, p, weight, multipliers, f, gradient, g, jacobian, hessian)


def _functions(x: Any, p: Any, weight: Any, multipliers: Any, *outputs: Any) -> dict[str, Any]:
    """The five functions, under the names by which casadi's IPOPT interface looks for them."""
    f, gradient, g, jacobian, hessian = outputs
    signatures = {
        "nlp_f": ([x, p], [f], _INPUT_NAMES, ["f"]),
        "nlp_g": ([x, p], [g], _INPUT_NAMES, ["g"]),
        "nlp_grad_f": ([x, p], [f, gradient], _INPUT_NAMES, ["f", "grad_f_x"]),
        "nlp_jac_g": ([x, p], [g, jacobian], _INPUT_NAMES, ["g", "jac_g_x"]),
        "nlp_hess_l": (
            [x, p, weight, multipliers],
            [hessian],
            [*_INPUT_NAMES, "lam_f", "lam_g"],
            ["triu_hess_gamma_x_x"],
        ),
    }
    return {name: casadi.Function(name, *signature) for name, signature in signatures.items()}


def _selection(positions: list[int], size: int) -> Any:
    """A matrix that picks these variables. A parameter's position gives a row of zeros."""
    rows = [row for row, at in enumerate(positions) if at < size]
    pattern = casadi.Sparsity.triplet(len(positions), size, rows, [positions[k] for k in rows])
    return casadi.DM.ones(pattern)
