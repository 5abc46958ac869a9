"""How one slack variable per island moves the controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, require_finite, require_positive
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import USUAL_BASE_MVA
from rpf_opt.grid.vectors import control_buses, control_slices

# A governor's droop, in p.u. of frequency for a change of the unit's whole rated power. Governors
# are usually set to 4 or 5%.
DEFAULT_DROOP = 0.04


@dataclass(frozen=True, eq=False)
class Slack:
    """Control k becomes `u[k] + (shift[k] + gain[k] * u[k]) * s[island[k]]`."""

    shift: np.ndarray
    gain: np.ndarray
    island: np.ndarray

    @property
    def moved(self) -> np.ndarray:
        """The indices of the controls that the slack moves."""
        return np.flatnonzero((self.shift != 0) | (self.gain != 0))

    def apply(self, controls: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Return the controls after the slack has acted. `slack` has a value for each island."""
        k, result = self.moved, controls.copy()
        result[..., k] = move(
            controls[..., k], slack[..., self.island[k]], self.shift[k], self.gain[k]
        )
        return result


def move(control: Any, slack: Any, shift: Any, gain: Any) -> Any:
    return control + (shift + gain * control) * slack


def rated_power(case: Case) -> np.ndarray:
    """Return each generator's Pmax, in p.u.

    A generator without that limit counts as able to carry the whole load, and at least 100 MW.
    """
    gens = case.generators
    everything = max(
        np.abs(case.loads.p).sum(), np.abs(gens.p).max(), USUAL_BASE_MVA / case.base_mva
    )
    return np.where(np.isfinite(gens.p_max), np.maximum(gens.p_max, 0.0), everything)


def power_slack(case: Case, slack: Any) -> Slack:
    """Make the slack that a user asked for.

    `slack` is a generator's number, "distributed" or `{generator: weight}`. None and "default" take
    the generator that MATPOWER would.
    """
    weights = np.zeros(len(case.generators))
    if isinstance(slack, Mapping):
        for generator, weight in slack.items():
            if require_finite(f"the slack weight of generator {generator}", weight) < 0:
                raise InputError(
                    f"the slack weight of generator {generator} is negative; give 0 or more"
                )
            weights[case.require("generator", generator)] = weight
        if not weights.any():
            raise InputError("the slack weights must not all be zero")
    elif isinstance(slack, str):
        if slack not in ("distributed", "default"):
            raise InputError(
                f'slack must be a generator\'s number, "distributed", "default" or '
                f"{{generator: weight}}, not {slack!r}"
            )
        if slack == "distributed":
            weights = rated_power(case)
    elif slack is not None:
        weights[case.require("generator", slack)] = 1.0
    return weighted_slack(case, weights)


def weighted_slack(case: Case, weights: np.ndarray) -> Slack:
    """Share each island's added power among its generators, in proportion to the weights.

    In an island whose weights are all 0, the default slack generator takes all of it.
    """
    island = case.islands.of_bus[control_buses(case)]
    of_generator = island[: len(weights)]
    weights = weights.copy()
    weights[case.islands.slack_generator[np.bincount(of_generator, weights) == 0]] = 1.0
    shift = np.zeros(len(island))
    shift[: len(weights)] = weights / np.bincount(of_generator, weights)[of_generator]
    return Slack(shift, np.zeros(len(island)), island)


def frequency_slack(case: Case, droop: Any = DEFAULT_DROOP) -> Slack:
    """Make a slack that is `frequency - 1`, to which governors and loads respond.

    `droop` is one value for all generators, `{generator: droop}`, or None for no governors.
    """
    island = case.islands.of_bus[control_buses(case)]
    parts = control_slices(case)
    rated = rated_power(case)
    shift, gain = np.zeros(len(island)), np.zeros(len(island))
    if isinstance(droop, Mapping):
        for generator, value in droop.items():
            k = case.require("generator", generator)
            shift[k] = -rated[k] / require_positive(f"the droop of generator {generator}", value)
    elif droop is not None:
        shift[parts.gen_p] = -rated / require_positive("droop", droop)
    gain[parts.load_p], gain[parts.load_q] = case.loads.frequency_gain.T
    return Slack(shift, gain, island)
