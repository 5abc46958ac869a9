"""A secure block's surrogate screens its outages first, where it has learned them."""

from typing import Any

import numpy as np

from rpf_opt.blocks.copies.contingencies import OutageCopies
from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.grid.residual import generator_q
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.surrogate.connected import ConnectedSurrogate
from rpf_opt.surrogate.outages import OutagePredictor, knows_outages


class PredictedOutages:
    """`count` is the number of power flows that it has stood in for."""

    def __init__(self, surrogate: ConnectedSurrogate, copies: OutageCopies) -> None:
        self._surrogate, self._copies, self.count = surrogate, copies, 0
        self._predictor = OutagePredictor(
            surrogate.source, surrogate.trained, copies.template.slack
        )

    def fill(self, iterate: Iterate) -> np.ndarray:
        """Write the predictions into the copies' values, and return the copies that have none."""
        template, values = iterate.template, iterate.values
        inputs = self._surrogate.inputs(values[:, template.controls])
        found = self._predictor.after(inputs, self._copies.lost(iterate.numbers))
        is_predicted = ~np.isnan(found.rho)
        values[is_predicted, template.voltages] = found.voltages[is_predicted]
        values[is_predicted, template.columns["slack"]] = found.slacks[is_predicted]
        switches = self._copies.table.generators(iterate.numbers)
        q = switches.droops * generator_q(template.case, values) + switches.held_q
        values[:, template.columns["gen_q"]] = q
        self.count += int(is_predicted.sum())
        return np.flatnonzero(~is_predicted)


def predicted_outages(block: Any, copies: OutageCopies) -> PredictedOutages | None:
    if not is_learned(block) or copies.template.is_corrective or copies.after_generator is not None:
        return None
    surrogate = (layout(block) if copies.periods is None else periods_of(block)).surrogate
    assert surrogate is not None
    return PredictedOutages(surrogate, copies) if knows_outages(surrogate.source) else None
