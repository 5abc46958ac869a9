"""Find errors in costs and limits. They stop an OPF, but not a task that does not need them."""

import warnings
from collections.abc import Iterator

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import limits_cross, live_bus_rows

# As a share of a cost curve's steepest slope. Files round their points, so a slope may fall by this
# much before the curve counts as not convex.
_SLOPE_ROUNDING = 1e-4


def require_opf_data(case: Case, with_costs: bool) -> None:
    """Refuse invalid limits, and invalid costs too if the OPF minimises them."""
    if flaw := limit_flaw(case):
        raise InputError(f"{case.name}: {flaw}")
    if flaw := cost_flaw(case):
        if with_costs:
            raise InputError(f"{case.name}: {flaw}")
        message = f"the costs are left out, so the block's cost is 0: {flaw}"
        warnings.warn(f"{case.name}: {message}", CaseWarning, stacklevel=3)
        return
    concave = [row + 1 for row in _cost_rows(case) if _is_concave(case.data.gencost[row])]
    if concave:
        warnings.warn(
            f"{case.name}: gencost row {listing(concave)} is not convex; "
            "as in MATPOWER, the highest of its lines is taken",
            CaseWarning,
            stacklevel=3,
        )


def limit_flaw(case: Case) -> str:
    """Describe the first invalid limit in service and how to correct it, or return ""."""
    return next(_limit_flaws(case), "")


def cost_flaw(case: Case) -> str:
    """Describe the first invalid cost in service and how to correct it, or return ""."""
    gencost, count = case.data.gencost, len(case.data.gen)
    if case.data.unread_costs or not len(gencost):
        return case.data.unread_costs
    if len(gencost) not in (count, 2 * count):
        return (
            f"gencost has {len(gencost)} rows for {count} generators; "
            "it needs one for each, or two with reactive costs"
        )
    if gencost.shape[1] < c.COST:
        return f"gencost has {gencost.shape[1]} columns; it needs {c.COST}, and then the costs"
    for row in _cost_rows(case):
        if flaw := _cost_row_flaw(gencost[row]):
            return f"gencost row {row + 1} (generator {row % count + 1}) {flaw}"
    return _dc_cost_flaw(case)


def _dc_cost_flaw(case: Case) -> str:
    matrix, count = case.data.dclinecost, len(case.data.dcline)
    if not (len(matrix) and len(case.dc_lines)):
        return ""
    if len(matrix) != count or matrix.shape[1] < c.COST:
        return f"dclinecost needs a row like those of gencost for each of the {count} DC lines"
    for number in case.dc_lines.number:
        if flaw := _cost_row_flaw(matrix[number - 1]):
            return f"dclinecost row {number} {flaw}"
    return ""


def cost_points(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the MW and $/h of a piecewise linear cost's points.

    Files repeat a point to fill up a row, and such repeats are dropped.
    """
    power, cost = row[c.COST : c.COST + 2 * int(row[c.NCOST])].reshape(-1, 2).T
    repeated = (np.diff(power) == 0) & np.isclose(cost[1:], cost[:-1], rtol=1e-9)
    kept = np.append(True, ~repeated)
    return power[kept], cost[kept]


def _cost_rows(case: Case) -> list[int]:
    """Return the rows of gencost that belong to generators in service."""
    starts = range(0, len(case.data.gencost), len(case.data.gen))
    return [start + number - 1 for start in starts for number in case.generators.number.tolist()]


def _cost_row_flaw(row: np.ndarray) -> str:
    model, count = row[c.MODEL], float(row[c.NCOST])
    if model not in (c.PIECEWISE, c.POLYNOMIAL):
        return f"has model {model:g}; use 1 for piecewise linear, or 2 for a polynomial"
    piecewise = model == c.PIECEWISE
    least, width = (2, 2 * count) if piecewise else (0, count)
    if not count.is_integer() or count < least or c.COST + width > len(row):
        wanted = "its points, at least 2" if piecewise else "its coefficients"
        return f"does not hold the NCOST = {count:g} that it states; NCOST counts {wanted}"
    if not np.isfinite(row[c.COST : c.COST + int(width)]).all():
        return "has NaN or Inf; give it finite costs"
    if piecewise:
        power, _ = cost_points(row)
        if (np.diff(power) < 0).any():
            return "has points out of order; sort them by power"
        jump = np.diff(power) == 0
        if jump.any():
            return f"has two costs at {power[np.argmax(jump)]:g} MW; keep one"
    return ""


def _is_concave(row: np.ndarray) -> bool:
    if row[c.MODEL] != c.PIECEWISE:
        return False
    power, cost = cost_points(row)
    slopes = np.diff(cost) / np.diff(power)
    return bool((np.diff(slopes) < -_SLOPE_ROUNDING * np.abs(slopes).max(initial=0)).any())


def _limit_flaws(case: Case) -> Iterator[str]:
    buses, gens, branches = case.buses.number, case.generators.number, case.branches.number
    bus = case.data.bus[live_bus_rows(case.data)]
    gen, branch = case.data.gen[gens - 1], case.data.branch[branches - 1]
    for element, numbers, name, pairs in (
        ("bus", buses, "V", bus[:, [c.VMIN, c.VMAX]]),
        ("generator", gens, "P", gen[:, [c.PMIN, c.PMAX]]),
        ("generator", gens, "Q", gen[:, [c.QMIN, c.QMAX]]),
        ("branch", branches, "ang", branch[:, [c.ANGMIN, c.ANGMAX]]),
    ):
        for k, side in np.argwhere(np.isnan(pairs)):
            limit, none = (f"{name}max", "Inf") if side else (f"{name}min", "-Inf")
            yield f"{element} {numbers[k]} has NaN for {limit}; give a number, or {none} for none"
        for k in np.flatnonzero(limits_cross(*pairs.T)):
            yield (
                f"{element} {numbers[k]} has {name}min {pairs[k, 0]:.10g} above "
                f"{name}max {pairs[k, 1]:.10g}; correct one of them"
            )
    for k in np.flatnonzero(~(branch[:, c.RATE_A] >= 0)):
        rating = branch[k, c.RATE_A]
        what = "NaN for its rating" if np.isnan(rating) else f"the negative rating {rating:.10g}"
        yield f"branch {branches[k]} has {what}; give it in MVA, or 0 for none"
    broken = ~np.isfinite(gen[:, c.PC1 : c.QC2MAX + 1]).all(axis=1)
    for bad, what in ((broken, "NaN or Inf"), (gen[:, c.PC1] > gen[:, c.PC2], "Pc1 above Pc2")):
        for number in gens[bad]:
            yield (
                f"generator {number} has a capability curve with {what}; "
                "correct columns 11 to 16, or set them to 0 for none"
            )
