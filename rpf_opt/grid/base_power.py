"""The size of a grid's powers, so that no tolerance depends on the base power that a file chose."""

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import size_of_loads

_SMALL_RATING = 0.01  # as a share of `power_scale`


def power_scale(case: Case) -> float:
    """Return the power against which tolerances on powers and currents are measured, in p.u.

    It is the grid's total load, but at least 1 MVA and at most 100 MVA. It is therefore the same
    number of MVA on any base, and exactly 1 p.u. for a transmission grid on the usual base.
    """
    return size_of_loads(case.loads, case.base_mva)


def violation_scale(case: Case, quantity: str) -> float:
    """Return what a violation of this quantity's limit is measured against, in p.u. or radians."""
    return 1.0 if quantity in ("vm", "phi") else power_scale(case)


def rating_scale(case: Case, ratings: np.ndarray) -> np.ndarray:
    """Return what a violation of each rating is measured against, in p.u.

    A rating that is small beside the grid is measured against its own size, so that it holds to the
    same number of digits as any other.
    """
    return np.minimum(power_scale(case), ratings / _SMALL_RATING)
