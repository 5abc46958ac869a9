"""The N-1 OPF, with preventive or corrective security."""

from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.contingencies import BlockCopy, OutageCopies
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.grid.case import Case
from rpf_opt.grid.security import security_margins
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.template import Template


class SecureOptimalPowerFlow(OptimalPowerFlow):
    """An `OptimalPowerFlow` whose limits also hold after the loss of any one element.

    After an outage each `gen_vref` stays, and the generators share the change in losses by Pmax.
    Reactive limits hold; those on active power and on angles do not. With `corrective`, the
    generators are dispatched again after each outage instead, at no cost and within their limits.

    Args:
        case: The grid, from `load_case`.
        outages: The branches' numbers; None is all. One whose loss splits the grid is screened but
            not secured. A transformer's idle tertiary does not count as a split.
        rating_factor: Multiplies the ratings after an outage.
        voltage_margin: Widens the voltage limits after an outage, in p.u.
        corrective: The share of its Pmax by which a generator may move after an outage: one value
            for the decided generators, or `{generator: share}`.
        generator_outages: The generators that may be lost; None is all. Without `corrective`, the
            others make up for one as they do for the losses.
        **options: Those of `OptimalPowerFlow`.

    Examples:
        >>> opf = rpf.SecureOptimalPowerFlow(rpf.load_case("case9"), voltage_margin=0.02)
        >>> rpf.solve(opf).outages.status.value_counts().to_dict()
        {'solved': 6, 'split': 3}
    """

    after: Annotated[pyo.Block, "outage", "without that branch: vm, phi, gen_p, gen_q, slack"]
    after_generator: Annotated[pyo.Block, "generator", "likewise, without that generator"]
    outages: Annotated[pyo.Set, "", "the branches whose loss is secured"]

    def __init__(
        self,
        case: Case,
        *,
        outages: Iterable[int] | None = None,
        rating_factor: float = 1.0,
        voltage_margin: float = 0.0,
        corrective: Any = 0.0,
        generator_outages: Iterable[int] | None = (),
        **options: Any,
    ) -> None:
        super().__init__(case, **options)
        own = layout(self)
        template = Template(own.case, own.on_current, power_slack(own.case, "distributed"))
        intact = BlockCopy(template, [*own.variables, *self.gen_q.values()])
        is_decided = np.array([not power.fixed for power in self.gen_p.values()])
        margins = security_margins(own.case, rating_factor, voltage_margin, corrective, is_decided)
        OutageCopies(intact, outages, generator_outages, margins).add_to(self)
