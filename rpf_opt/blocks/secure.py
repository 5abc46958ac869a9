"""The preventive N-1 OPF."""

from collections.abc import Iterable
from typing import Annotated, Any

import pyomo.environ as pyo

from rpf_opt.blocks.copies.contingencies import BlockCopy, OutageCopies
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.template import Template


class SecureOptimalPowerFlow(OptimalPowerFlow):
    """An `OptimalPowerFlow` whose limits also hold after the loss of any one branch.

    After an outage each `gen_vref` stays, and the generators share the change in losses by Pmax.
    Reactive limits hold; those on active power and on angles do not.

    Args:
        case: The grid, from `load_case`.
        outages: The branches' numbers; None is all. One whose loss splits the grid is screened but
            not secured. A transformer's idle tertiary does not count as a split.
        rating_factor: Multiplies the ratings after an outage.
        voltage_margin: Widens the voltage limits after an outage, in p.u.
        **options: Those of `OptimalPowerFlow`.

    Examples:
        >>> opf = rpf.SecureOptimalPowerFlow(rpf.load_case("case9"), voltage_margin=0.02)
        >>> rpf.solve(opf).outages.status.value_counts().to_dict()
        {'solved': 6, 'split': 3}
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
