"""Which limits of a model with schedules give way, and how far.

All of a period's limits are eased by one share of their widths. A user's constraint has a slack of
its own. A battery's ratings, and the bounds of variables outside the grid, do not give way.
"""

from collections.abc import Mapping

import numpy as np

from rpf_opt.blocks.template import KIRCHHOFF
from rpf_opt.nlp.elastic import Softness
from rpf_opt.nlp.problem import Data
from rpf_opt.solving.schedules.assembly import Assembly, Share
from rpf_opt.solving.schedules.draft import Draft

DEFINITIONS = ("energy_balance", "power_split", "cost_segment")
USUAL_WIDTH = 0.1  # p.u.: for a limit with one end, or with both at one value
_LAST_RESORT = 100.0  # the weight of easing a definition
_VM_RANGE = (0.2, 2.0)
_PULL, _PULL_PER_PERIOD = 1e-2, 4.0  # on one variable, and on all of a period's, per width


def soften(
    assembly: Assembly, data: Data, lost: Mapping[Draft, np.ndarray], pull: float
) -> Softness:
    """The periods are the first groups. `lost` marks those that have no power flow to start from.

    On exact physics the voltages' limits are now rows, so their bounds are widened in `data`.
    """
    own, first = assembly.problem.constraints, 0
    periods = sum(share.draft.count for share in assembly.shares)
    groups, bounds = [periods + np.arange(len(own))], np.full(len(data.start), -1)
    widths, bound_widths = [(data.row_upper - data.row_lower)[: len(own)]], data.upper - data.lower
    for share in assembly.shares:
        template, ramps = share.draft.template, share.draft.block.component("ramp_limit")
        for k in (k for k, each in enumerate(own) if each.parent_component() is ramps):
            groups[0][k] = first + own[k].index()[0]
        groups.append(np.where(_soft_rows(share, lost), first + share.period, -1))
        is_squared = _among(share.row, template.rows["flow_limit"])
        widths.append(np.where(is_squared, 2 * share.row_upper, share.row_upper - share.row_lower))
        period, column = np.divmod(share.places, share.draft.values.shape[1])
        soft = ~_among(column, template.columns["injector_control"])
        if share.corrector is None:
            soft &= ~_among(column, template.voltages)
            vm, phi = (share.numbers[_among(column, template.columns[k])] for k in ("vm", "phi"))
            data.lower[vm], data.upper[vm] = _VM_RANGE
            data.lower[phi], data.upper[phi] = data.start[phi] - np.pi, data.start[phi] + np.pi
        bounds[share.numbers[soft]] = first + period[soft]
        first += share.draft.count
    defines = [each.parent_component().local_name in DEFINITIONS for each in own]
    weights = np.concatenate([np.ones(periods), np.where(defines, _LAST_RESORT, 1.0)])
    width = np.concatenate([*widths, bound_widths])
    give = np.where(np.isfinite(width) & (width > 0), np.clip(width, 1e-3, 10.0), USUAL_WIDTH)
    strength = pull * min(_PULL, _PULL_PER_PERIOD * periods / len(bounds))
    pulls = strength / give[len(data.row_lower) :].clip(USUAL_WIDTH) ** 2
    pulls[: len(assembly.problem.free)] *= bounds[: len(assembly.problem.free)] >= 0
    return Softness(np.concatenate([*groups, bounds]), give, weights, pulls)


def _soft_rows(share: Share, lost: Mapping[Draft, np.ndarray]) -> np.ndarray:
    """Limits, and Kirchhoff's current law where the load may be more than the grid can carry."""
    template = share.draft.template
    is_voltage = _among(share.row, template.voltage_rows) & (share.link < 0)
    soft = (share.row_lower < share.row_upper) | is_voltage
    if share.corrector is None:
        real, imaginary, _ = (template.rows[name] for name in KIRCHHOFF)
        is_current = _among(share.row, slice(real.start, imaginary.stop))
        soft |= is_current & lost[share.draft][share.period]
    return soft


def _among(numbers: np.ndarray, span: slice) -> np.ndarray:
    return (numbers >= span.start) & (numbers < span.stop)
