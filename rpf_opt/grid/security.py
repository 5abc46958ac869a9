"""What holds after an outage: how much wider the limits are, and how far generators may move."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing, require_finite, require_positive
from rpf_opt.grid.case import Case
from rpf_opt.grid.limits import Limit, Limits
from rpf_opt.grid.slack import rated_power
from rpf_opt.grid.vectors import element_positions


class Margins(NamedTuple):
    """With `moves`, security is corrective. They are each generator's largest, in p.u."""

    rating_factor: float
    voltage_margin: float
    moves: tuple[float, ...] = ()

    def applied_to(self, limits: Limits) -> Limits:
        """Return the limits after an outage, which leave active powers and angles free."""
        bounds, margin = dict(limits.bounds), self.voltage_margin
        bounds["vm"] = Limit(bounds["vm"].low - margin, bounds["vm"].high + margin)
        bounds["flow"] = Limit(bounds["flow"].low, self.rating_factor * bounds["flow"].high)
        for name in ("phi", "gen_p"):
            unlimited = np.full(len(bounds[name].low), np.inf)
            bounds[name] = Limit(-unlimited, unlimited)
        return Limits(bounds, limits.on_current)


def security_margins(
    case: Case, rating_factor: Any, voltage_margin: Any, corrective: Any, is_decided: np.ndarray
) -> Margins:
    """Check a user's options. One value of `corrective` applies to the decided generators."""
    factor = require_positive("rating_factor", rating_factor)
    if require_finite("voltage_margin", voltage_margin) < 0:
        raise InputError(f"voltage_margin must not be negative, not {voltage_margin}")
    shares = np.zeros(len(case.generators))
    if isinstance(corrective, Mapping) or hasattr(corrective, "items"):
        for generator, share in corrective.items():
            name = f"corrective for generator {generator}"
            shares[case.require("generator", generator)] = _share(name, share)
    else:
        shares[is_decided] = _share("corrective", corrective)
    moves = shares * rated_power(case)
    if not moves.any():
        return Margins(factor, float(voltage_margin))
    island = case.islands.of_bus[case.generators.bus]
    if len(stuck := np.setdiff1d(island, island[moves > 0])):
        bus = case.buses.number[case.islands.reference_bus[stuck[0]]]
        raise InputError(
            f"corrective lets no generator move in the island of bus {bus}, so nothing there could "
            "make up for a change in the losses; give one of them a share"
        )
    return Margins(factor, float(voltage_margin), tuple(moves.tolist()))


def _share(name: str, value: Any) -> float:
    if isinstance(value, bool) or require_finite(name, value) < 0:
        raise InputError(f"{name} must be a share of Pmax, such as 0.1, not {value}")
    return float(value)


def generators_to_lose(case: Case, numbers: Any) -> np.ndarray:
    """The positions of those that can be secured. An island needs another source of power."""
    positions = np.array(element_positions(case, "generator", numbers), dtype=np.int64)
    island = case.islands.of_bus[case.generators.bus]
    is_source = case.generators.p_max > 0
    others = np.bincount(island, is_source)[island] - is_source
    if len(sole := positions[others[positions] == 0]):
        warnings.warn(
            f"{case.name}: generator {listing(case.generators.number[sole])} is the only source of "
            "its island, so its loss is not secured",
            CaseWarning,
            stacklevel=4,
        )
    return positions[others[positions] > 0]
