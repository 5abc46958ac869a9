"""IPOPT's options for a model with grids."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import layout
from rpf_opt.grid.case import Case
from rpf_opt.nlp.routes import ACCEPTED_VIOLATION, DEFAULT_OPTIONS

# IPOPT scales a cost's gradient to 100, but starts its barrier and its multipliers for one of 1.
# It then runs into the limits early, and creeps along them: on large grids for hundreds of steps.
COLD_DISPATCH = {"mu_init": 1.0, "bound_mult_init_val": 10.0}


def default_options(blocks: Sequence[Any], cases: Sequence[Case] = ()) -> dict[str, Any]:
    """`cases` are all the model's grids, if it has more than those of the plain `blocks`."""
    options = dict(DEFAULT_OPTIONS)
    if {layout(block).task for block in blocks} == {"rpf"} and len(cases) <= len(blocks):
        options["tol"] = 1e-10  # rho is so small that IPOPT would stop some digits early
    # Rounding leaves about eps times the largest admittance in a residual.
    admittances = (case.branches.admittance for case in cases or [layout(b).case for b in blocks])
    stiffest = max((float(np.abs(each).max(initial=0.0)) for each in admittances), default=0.0)
    floor = min(4e-16 * stiffest, ACCEPTED_VIOLATION)
    for name in ("constr_viol_tol", "acceptable_constr_viol_tol"):
        options[name] = max(options[name], floor)
    return options
