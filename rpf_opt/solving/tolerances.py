"""IPOPT's options for a model with grids."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import layout
from rpf_opt.grid.case import Case
from rpf_opt.nlp.routes import ACCEPTED_VIOLATION, DEFAULT_OPTIONS

# What rounding leaves in a sum of currents, as a share of the largest admittance: about two eps.
_ROUNDING = 4e-16


def default_options(blocks: Sequence[Any], cases: Sequence[Case] = ()) -> dict[str, Any]:
    """`cases` are all the model's grids, if it has more than those of the plain `blocks`."""
    options = dict(DEFAULT_OPTIONS)
    tasks = {layout(block).task for block in blocks}
    if len(tasks) == 1 and len(cases) <= len(blocks):
        options |= tasks.pop().ipopt_options
    admittances = (case.branches.admittance for case in cases or [layout(b).case for b in blocks])
    largest = max((float(np.abs(each).max(initial=0.0)) for each in admittances), default=0.0)
    reachable = min(_ROUNDING * largest, ACCEPTED_VIOLATION)
    for name in ("constr_viol_tol", "acceptable_constr_viol_tol"):
        options[name] = max(options[name], reachable)
    return options
