"""The preventive N-1 OPF."""

from collections.abc import Iterable
from typing import Annotated, Any

import pyomo.environ as pyo

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.blocks.outages import BlockCopy, OutageCopies
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.template import Template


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
        super().__init__(case, **options)
        own = layout(self)
        template = Template(own.case, own.on_current, power_slack(own.case, "distributed"))
        intact = BlockCopy(template, [*own.variables, *self.gen_q.values()])
        OutageCopies(intact, outages, rating_factor, voltage_margin).add_to(self)
