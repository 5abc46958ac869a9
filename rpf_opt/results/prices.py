"""The prices of power and of limits, from the multipliers of one block or of a schedule."""

from typing import NamedTuple

import numpy as np

# In p.u. Further from a limit than this, its dual is only what the solver's barrier has left.
AT_A_LIMIT = 1e-4

Prices = dict[str, np.ndarray]  # in $/h per p.u., as `Point.prices` describes them


class BoundMultipliers(NamedTuple):
    """Of some variables, with their values and their bounds."""

    duals: np.ndarray
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Multipliers(NamedTuple):
    """Those of the minimised objective. For a schedule, each array has the period as first axis.

    Attributes:
        loads: Of the P and of the Q drawn at each bus, with what they cost after outages.
        bounds: By the variables' name.
        flow_limits: Of the squared flow, for each branch's from end and to end.
        ratings: Those limits' ratings, which are infinite where there is none.
        weight: By how much the objective grows with each $/h of the grid's cost.
    """

    loads: np.ndarray
    bounds: dict[str, BoundMultipliers]
    flow_limits: np.ndarray
    ratings: np.ndarray
    weight: np.ndarray | float

    def of_period(self, period: int) -> "Multipliers":
        bounds = {
            name: BoundMultipliers(*(array[period] for array in each))
            for name, each in self.bounds.items()
        }
        weight = np.asarray(self.weight)[period]
        return Multipliers(
            self.loads[period], bounds, self.flow_limits[period], self.ratings[period], weight
        )


def prices_from(multipliers: Multipliers) -> Prices:
    """A limit's price is what raising it would save."""
    prices = {"load": multipliers.loads}
    for name, (duals, values, low, high) in multipliers.bounds.items():
        is_at_a_limit = np.minimum(values - low, high - values) < AT_A_LIMIT
        prices[name] = np.where(is_at_a_limit, -duals, 0.0)
    ratings = np.where(np.isfinite(multipliers.ratings), multipliers.ratings, 0.0)
    prices["flow"] = (-2 * ratings * multipliers.flow_limits).sum(axis=-2)  # d(r^2)/dr = 2r
    # Adding 0.0 turns -0.0 into 0.0.
    return {name: (each.T / multipliers.weight).T + 0.0 for name, each in prices.items()}


def load_multipliers(current_duals: np.ndarray, vm: np.ndarray) -> np.ndarray:
    """From the duals of the real and imaginary currents, those of P and Q drawn at each bus."""
    buses = vm.shape[-1]
    currents = current_duals[..., : 2 * buses].reshape(*vm.shape[:-1], 2, buses)
    return currents * [[1.0], [-1.0]] / vm[..., None, :]
