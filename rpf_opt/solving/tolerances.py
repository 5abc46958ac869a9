"""IPOPT's options for a model with grids."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import layout
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.nlp.routes import ACCEPTED_VIOLATION, DEFAULT_OPTIONS

# What rounding leaves in a sum of currents, as a share of the largest admittance: about two eps.
_ROUNDING = 4e-16
# IPOPT widens each bound a little. That of a squared flow may widen by this share at most.
_RELAXATION_OF_A_RATING = 1e-7
# IPOPT's barrier leaves up to `compl_inf_tol` in the cost for each limit that binds. Its default of
# 1e-4 $/h suits a load of 100 MVA. We shrink it with a smaller load, as far as rounding allows.
_COMPLEMENTARITY_PER_MVA = 1e-6
_COMPLEMENTARITY_RANGE = (1e-8, 1e-4)


def default_options(blocks: Sequence[Any], cases: Sequence[Case] = ()) -> dict[str, Any]:
    """`cases` are all the model's grids, if it has more than those of the plain `blocks`."""
    options = dict(DEFAULT_OPTIONS)
    tasks = {layout(block).task for block in blocks}
    if len(tasks) == 1 and len(cases) <= len(blocks):
        options |= tasks.pop().ipopt_options
    grids = cases or [layout(block).case for block in blocks]
    if grids:
        _fit_to_the_grids(options, grids)
    return options


def _fit_to_the_grids(options: dict[str, Any], cases: Sequence[Case]) -> None:
    """IPOPT's tolerances are absolute, so they shrink for what is small in per unit."""
    scale = min(1.0, *map(power_scale, cases))
    rating = min(float(case.branches.rating.min(initial=np.inf)) for case in cases)
    relaxation = scale * options["bound_relax_factor"]
    options["bound_relax_factor"] = min(relaxation, _RELAXATION_OF_A_RATING * rating**2)
    load = min(np.hypot(case.loads.p, case.loads.q).sum() * case.base_mva for case in cases)
    if 0 < (complementarity := float(_COMPLEMENTARITY_PER_MVA * load)) < _COMPLEMENTARITY_RANGE[1]:
        options["compl_inf_tol"] = max(complementarity, _COMPLEMENTARITY_RANGE[0])
    admittance = max(float(np.abs(case.branches.admittance).max(initial=0.0)) for case in cases)
    reachable = min(_ROUNDING * admittance, ACCEPTED_VIOLATION)
    for name in ("constr_viol_tol", "acceptable_constr_viol_tol"):
        options[name] = max(scale * options[name], reachable)
