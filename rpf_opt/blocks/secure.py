"""The preventive N-1 OPF."""

import warnings
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.layout import Layout, layout
from rpf_opt.blocks.lazy import LazyBlocks
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.blocks.outage import Security
from rpf_opt.errors import CaseWarning, InputError, listing, require_finite, require_positive
from rpf_opt.grid.bridges import bridges_of
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.limits import Limit, Limits, case_limits
from rpf_opt.grid.vectors import element_positions


class SecureOptimalPowerFlow(OptimalPowerFlow):
    """An OPF whose limits also hold after the loss of any one of the branches `outages`.

    None is every branch whose loss does not split the grid. After an outage each gen_vref stays,
    and the generators share the change in losses by Pmax. Ratings are multiplied by
    `rating_factor`, and voltage limits are widened by `voltage_margin`. Reactive limits hold; those
    on active power and on angles do not. The other options are the OPF's.
    """

    after: Annotated[pyo.Block, "outage", "the grid without that branch: vm, phi, gen_q, slack"]
    outages: Annotated[pyo.Set, "", "the branches whose loss is secured"]

    def __init__(
        self,
        case: Case,
        *,
        outages: Iterable[int] | None = None,
        rating_factor: float = 1.0,
        voltage_margin: float = 0.0,
        **options: Any,
    ) -> None:
        require_case(case)
        factor = require_positive("rating_factor", rating_factor)
        if require_finite("voltage_margin", voltage_margin) < 0:
            raise InputError(f"voltage_margin must not be negative, not {voltage_margin}")
        listed = np.array(element_positions(case, "branch", outages), dtype=np.int64)
        splits, numbers = bridges_of(case).splits[listed], case.branches.number[listed]
        if outages is not None and splits.any():
            warnings.warn(
                f"{case.name}: the loss of branch {listing(numbers[splits])} splits the grid, so "
                "it is screened but not secured",
                CaseWarning,
                stacklevel=2,
            )
        super().__init__(case, **options)
        own = layout(self)
        limits = _limits_after(own, factor, float(voltage_margin))
        self._rpf_security = Security(own, listed, limits)
        self.outages = pyo.Set(initialize=numbers[~splits].tolist())
        self.after = LazyBlocks(self._rpf_security, "after", self.outages, dense=False)
        own.components = frozenset(self.component_map())


def _limits_after(own: Layout, factor: float, margin: float) -> Limits:
    limits = case_limits(own.case, own.on_current)
    vm, flow = limits.bounds["vm"], limits.bounds["flow"]
    limits.bounds["vm"] = Limit(vm.low - margin, vm.high + margin)
    limits.bounds["flow"] = Limit(flow.low, factor * flow.high)
    for name in ("phi", "gen_p"):
        none = np.full(len(limits.bounds[name].low), np.inf)
        limits.bounds[name] = Limit(-none, none)
    return limits


def security_of(block: Any) -> Security | None:
    return getattr(block, "_rpf_security", None)
