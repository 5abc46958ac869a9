"""Hold a surrogate to the exact power flow, at the controls that each round returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.blocks.schedule import slack_generators
from rpf_opt.errors import InputError, listing
from rpf_opt.exact.many import power_flows
from rpf_opt.exact.system import system_of
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.slack import rated_power, weighted_slack
from rpf_opt.nlp.pattern import Pattern
from rpf_opt.solving.schedules.draft import Draft
from rpf_opt.solving.schedules.screening import Screen
from rpf_opt.surrogate.folding import fold, live_inputs

_REACH = 1.0  # of a training range's width: how far beyond it a decision may go


@dataclass(frozen=True, eq=False)
class Review:
    """What the exact power flow says about one round."""

    unsolved: np.ndarray  # the periods that have none
    excess: np.ndarray  # each period's largest violation, in p.u.
    worst: str  # the limit that is violated most
    errors: np.ndarray  # each period's largest change in a voltage or in the balance
    added: int  # violated limits that the round did not have
    drift: float  # the largest change in a voltage that the round relied on
    regret: float  # what those changes are worth in the objective, by their duals
    slack: float  # the most power that a period lacked or had to spare
    vm_error: float
    change: np.ndarray  # each period's exact voltages, less the predicted ones


class Corrector:
    """`network` is the surrogate with each period's fixed controls and correction folded in."""

    def __init__(self, draft: Draft) -> None:
        self.draft, template, surrogate = draft, draft.template, draft.horizon.surrogate
        assert surrogate is not None
        controls, self._surrogate = template.controls, surrogate
        free: Any = (draft.lower[:, controls] < draft.upper[:, controls]).any(axis=0)
        self.slacks = slack_generators(draft.case, surrogate)
        self._require_learned(free)
        inputs = np.flatnonzero(free & live_inputs(surrogate.network))
        self.columns = controls.start + inputs
        low, high = surrogate.low[inputs], surrogate.high[inputs]
        self.reach = low - _REACH * (high - low), high + _REACH * (high - low)
        lower, upper = draft.lower[:, self.columns], draft.upper[:, self.columns]
        draft.values[:, self.columns] = draft.values[:, self.columns].clip(low, high)
        np.clip(draft.values, draft.lower, draft.upper, out=draft.values)
        self.reach = np.minimum(self.reach[0], upper), np.maximum(self.reach[1], lower)
        self.network = fold(surrogate.network, draft.values[:, controls], inputs)

        weights = np.isin(np.arange(len(draft.case.generators)), self.slacks) * 1.0
        if not self.slacks:
            weights = rated_power(draft.case) * free[: len(weights)]
        self.system = system_of(draft.case, weighted_slack(draft.case, weights))
        self._curves = np.r_[template.rows["capability"], template.rows["power_factor"]]
        bodies = [template.body(row) for row in self._curves.tolist()]
        self._curve_values = Pattern(bodies, template.position, np.zeros_like(template.fixed))

        self.predict()
        draft.values[:, template.columns["gen_q"]] = generator_q(draft.case, draft.values)
        heaviest = int(np.abs(draft.values[:, template.columns["load_p"]]).sum(axis=1).argmax())
        one = self.network.network(heaviest, np.arange(template.voltages.stop))
        at, widths = draft.values[heaviest, self.columns], np.diag(high - low)
        moves = np.zeros((len(inputs), draft.values.shape[1]))
        moves[:, template.voltages] = (one(at + 0.05 * widths) - one(at - 0.05 * widths)) / 0.1
        moves[:, self.columns] = widths
        self.screen = Screen(draft, draft.values[heaviest], moves)

    def _require_learned(self, free: np.ndarray) -> None:
        surrogate = self._surrogate
        unseen = free & ~(surrogate.high > surrogate.low)
        unseen[self.slacks] = False
        if unseen.any():
            names = listing(surrogate.control_names[k] for k in np.flatnonzero(unseen))
            raise InputError(
                f"{self.draft.block.name} decides {names}, which never varied when the surrogate "
                "was trained; train it with the same decide=, or use exact physics"
            )

    def narrow(self, share: float) -> None:
        """Keep each decision within this share of its training range from where it is now."""
        inputs, now = self.network.inputs, self.draft.values[:, self.columns]
        radius = share * (self._surrogate.high - self._surrogate.low)[inputs]
        now = now.clip(self.draft.lower[:, self.columns], self.draft.upper[:, self.columns])
        self.reach = now - radius, now + radius

    def predict(self) -> None:
        values = self.draft.values
        values[:, self.draft.template.voltages] = self.network.at(values[:, self.columns]).outputs

    def review(self, allowed: np.ndarray | float, tolerance: float) -> Review:
        """Move the draft to the exact power flow, correct the network, and add violated limits.

        A period may exceed its limits by what it is `allowed`.
        """
        draft, template = self.draft, self.draft.template
        voltages, powers, values = template.voltages, template.columns["gen_p"], draft.values
        self.predict()
        exact = power_flows(self.system, values[:, : template.controls.stop])
        unsolved = np.flatnonzero(np.isnan(exact[:, 0]))
        exact[unsolved] = values[unsolved, : template.controls.stop]
        change = exact[:, voltages] - values[:, voltages]
        slack = (exact[:, powers] - values[:, powers]).sum(axis=1)
        values[:, : template.controls.stop] = exact
        values[:, template.columns["gen_q"]] = generator_q(draft.case, values)
        # A slack that the network reads has moved its outputs too.
        moved = slack.any() and not self.slacks
        predicted = self.network.at(values[:, self.columns]).outputs if moved else None
        self.network.offset[:] += change if predicted is None else exact[:, voltages] - predicted

        limits = self.screen.excess()
        excess, worst = self._excess(limits)
        return Review(
            unsolved,
            excess,
            worst,
            np.maximum(np.abs(change[:, : len(draft.case.buses)]).max(axis=1), np.abs(slack)),
            self.screen.add(limits - np.reshape(allowed, (-1, 1)), tolerance),
            float(np.abs(change).max(initial=0.0, where=draft.voltage_duals != 0)),
            float(np.abs((change * draft.voltage_duals).sum(axis=1)).sum()),
            float(slack[np.abs(slack).argmax()]),
            float(np.abs(change[:, : len(draft.case.buses)]).max()),
            change,
        )

    def _excess(self, limits: np.ndarray) -> tuple[np.ndarray, str]:
        draft, first = self.draft, self.draft.template.voltages.stop
        values, lower, upper = (a[:, first:] for a in (draft.values, draft.lower, draft.upper))
        levels = self._curve_values.values(draft.values[:, self._curve_values.columns])
        curves = np.abs(levels - levels.clip(*draft.template.row_bounds[:, self._curves]))
        rows = np.hstack([limits, curves * draft.on[:, self._curves]])
        bounds = np.maximum(lower - values, values - upper)
        excess = np.maximum(rows.max(axis=1), bounds.max(axis=1))
        period = int(excess.argmax())
        if bounds[period].max() == excess[period]:
            return excess.clip(0), draft.variable_name(period, first + bounds[period].argmax())
        row = np.r_[self.screen.rows, self._curves][rows[period].argmax()]
        return excess.clip(0), draft.row_name(period, row)

    def outside_range(self) -> np.ndarray:
        """For each period, the controls that lie outside the surrogate's training range."""
        controls, surrogate = self.draft.values[:, self.draft.template.controls], self._surrogate
        outside = (controls < surrogate.low - 1e-6) | (controls > surrogate.high + 1e-6)
        outside[:, self.slacks] = False
        return outside

    def held_back(self) -> list[str]:
        """The decisions that stand at the end of the surrogate's reach, and not at a limit."""
        draft, (low, high) = self.draft, self.reach
        values, lower, upper = (
            a[:, self.columns] for a in (draft.values, draft.lower, draft.upper)
        )
        near = 1e-3 * (high - low)
        held = ((values < low + near) & (lower < low)) | ((values > high - near) & (upper > high))
        return [draft.variable_name(t, self.columns[k]) for t, k in np.argwhere(held)[:20].tolist()]
