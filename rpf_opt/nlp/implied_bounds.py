"""The bounds that linear constraints put on a variable, given the bounds of the others."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from rpf_opt.nlp.components import as_bounds, read, read_bounds, variables_in


def implied_bounds(variables: Sequence[Any], constraints: Iterable[Any]) -> np.ndarray:
    """A row of lower bounds and a row of upper bounds. A fixed variable has its value as both.

    It makes one pass, in which each constraint is taken alone. Pyomo's own `fbbt` would do more,
    but it writes what it finds into the user's model.
    """
    is_fixed = [variable.fixed for variable in variables]
    bounds = np.where(is_fixed, read(variables), read_bounds(variables))
    position = {id(variable): k for k, variable in enumerate(variables) if not variable.fixed}
    for constraint in constraints:
        if not any(id(variable) in position for variable in variables_in(constraint.expr)):
            continue
        body = generate_standard_repn(constraint.body, quadratic=False)
        if not body.is_linear() or not body.linear_vars:
            continue
        low, high = as_bounds([(constraint.lb, constraint.ub)])[:, 0] - body.constant
        least, most = np.sort(body.linear_coefs * read_bounds(body.linear_vars), axis=0)
        for term, variable in enumerate(body.linear_vars):
            if (k := position.get(id(variable))) is not None:
                room = [low - np.delete(most, term).sum(), high - np.delete(least, term).sum()]
                lower, upper = np.sort(np.divide(room, body.linear_coefs[term]))
                bounds[:, k] = max(bounds[0, k], lower), min(bounds[1, k], upper)
    return bounds
