"""Check every limit of some copies, and choose the few that the next round needs."""

from collections.abc import Iterator

import numpy as np

from rpf_opt.exact.pattern import pattern_of
from rpf_opt.exact.reduced_space import Sensitivities
from rpf_opt.grid.template import Template
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.solving.engine.reach import largest_flows

# These two are in p.u. of voltage, or for a power in multiples of the grid's `power_scale`.
USUAL_WIDTH = 0.1  # of a limit with one end, or with both at one value
_WIDTH_RANGE = (1e-3, 10.0)  # a narrower or a wider limit gives way as one of this width does
_NEAR = 0.03  # a limit is near if the decisions reach it within this share of their ranges
_NEAR_RATING = 0.8  # in the full space, a rating is near from this loading on
_PARALLEL = 0.97  # the cosine between two gradients above which one limit stands in for the other
_NO_FLOW = 1e-9  # p.u.: keeps the gradient of an idle branch's flow finite
_VALUES_AT_ONCE = 400_000  # bounds the working memory


def groups(iterate: Iterate, first: int = 0) -> Iterator[np.ndarray]:
    step = max(1, _VALUES_AT_ONCE // iterate.template.row_count)
    return (np.arange(k, min(k + step, len(iterate))) for k in range(first, len(iterate), step))


def ratings_among(template: Template) -> slice:
    """Their span among the limits."""
    rows, first = template.rows["flow_limit"], template.limits.start
    return slice(rows.start - first, rows.stop - first)


def limit_bounds(iterate: Iterate, some: np.ndarray) -> tuple[np.ndarray, ...]:
    """Lower, then upper, with a column to a limit. A rating is that of the flow, not its square."""
    template = iterate.template
    usual = template.row_bounds[:, template.limits.start : template.rows["bound"].start].copy()
    usual[1, ratings_among(template)] **= 0.5
    ends = (each[some].take(template.dependent, axis=1) for each in (iterate.lower, iterate.upper))
    return tuple(
        np.hstack([np.tile(a, (len(some), 1)), b]) for a, b in zip(usual, ends, strict=True)
    )


def widths(lower: np.ndarray, upper: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """How far limits give way for each unit of their slack."""
    width = (upper - lower) / scales
    has_width = np.isfinite(width) & (width > 0)
    return scales * np.where(has_width, width.clip(*_WIDTH_RANGE), USUAL_WIDTH)


def limit_levels(iterate: Iterate, some: np.ndarray) -> np.ndarray:
    """The value of what each limit bounds, laid out as `limit_bounds` are."""
    template, values = iterate.template, iterate.values[some]
    rows, ratings = (
        np.arange(template.limits.start, template.rows["bound"].start),
        ratings_among(template),
    )
    levels = np.hstack(
        [pattern_of(template, rows).values(values), values.take(template.dependent, axis=1)]
    )
    np.sqrt(levels[:, ratings], out=levels[:, ratings])
    return levels


def limit_jacobian(model: Sensitivities, iterate: Iterate, copy: int) -> np.ndarray:
    """Of one copy's `limit_levels` by the decisions, as shares of the template's `limit_scales`."""
    template, values = iterate.template, iterate.values
    is_limit = np.arange(template.row_count) >= template.limits.start
    every = np.broadcast_to(is_limit, iterate.on.shape)
    try:
        jacobian = model.linearise(values, np.array([copy]), every, None)[0]
    except RuntimeError:  # the Jacobian is singular
        jacobian = np.zeros((is_limit.sum(), len(model.decided)))
    squares = pattern_of(template, np.r_[template.rows["flow_limit"]]).values(values[[copy]])
    jacobian[ratings_among(template)] /= 2 * np.sqrt(squares.T + _NO_FLOW**2)
    return np.nan_to_num(jacobian / template.limit_scales[:, None], copy=False)


def excess(
    iterate: Iterate, some: np.ndarray, needs: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """By how much each limit is exceeded, and whether at its lower end. Below 0 it has room.

    It is a share of the template's `limit_scales`, so that it is the same on any base power. With
    `needs`, each copy's limits have given way by that share of their widths.
    """
    template, (lower, upper) = iterate.template, limit_bounds(iterate, some)
    levels, ratings = limit_levels(iterate, some), ratings_among(template)
    below, above = lower - levels, levels - upper
    found = np.maximum(below, above)
    if needs is not None:
        give = widths(lower, upper, template.limit_scales)
        give[:, ratings] = upper[:, ratings]
        if not template.is_corrective:  # There, the slack is what the moves cannot make up.
            give[:, -len(template.keys["slack"]) :] = 0.0
        found -= needs[some, None] * give
    found[~iterate.on[some, template.limits]] = -np.inf
    return found / template.limit_scales, below > above


def use_near_ratings(iterate: Iterate, some: np.ndarray, found: np.ndarray) -> None:
    """For copies in the full space, whose rows are sparse and cost little."""
    rows = iterate.template.rows["flow_limit"]
    room = (1 - _NEAR_RATING) * np.sqrt(iterate.template.row_bounds[1, rows])
    room /= iterate.template.limit_scales[ratings_among(iterate.template)]
    iterate.used[some, rows] |= found[:, ratings_among(iterate.template)] > -room


def use_reachable_ratings(iterate: Iterate) -> None:
    """For periods in the full space: those that the decisions may bring near, from any start."""
    ratings = iterate.template.case.branches.rating
    is_near = (largest_flows(iterate) > _NEAR_RATING * ratings)[:, np.isfinite(ratings)]
    iterate.used[:, iterate.template.rows["flow_limit"]] |= np.repeat(is_near, 2, axis=1)


class Screen:
    """Knows each limit's change in one copy, as each decision crosses its range, `scale`."""

    def __init__(
        self, model: Sensitivities, iterate: Iterate, copy: int, scale: np.ndarray
    ) -> None:
        jacobian = scale * limit_jacobian(model, iterate, copy)
        self._steepness = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-9)
        self._directions = (jacobian / self._steepness[:, None]).astype(np.float32)

    def use_worst(
        self, iterate: Iterate, some: np.ndarray, found: np.ndarray, is_lower: np.ndarray
    ) -> None:
        """One of each nearly parallel group. Near limits come along: a step would run into them."""
        first, distance = iterate.template.limits.start, found / self._steepness
        # A limit in use is met by the next round, but stands in for no violated one that is not.
        distance[iterate.used[some, first:]] = -np.inf
        limits = np.flatnonzero((distance > -_NEAR).any(axis=0))
        distance, directions = distance[:, limits], self._directions[limits]
        sign = np.where(is_lower[:, limits], -1, 1).astype(np.float32)
        # First the limit that is exceeded most, and then the one that is furthest to reach.
        order = distance * self._steepness[limits]
        for count in range(max(10, 2 * directions.shape[1]) if len(limits) else 0):
            worst = (distance if count else order).argmax(axis=1)
            going = distance[np.arange(len(some)), worst] > -_NEAR
            if not going.any():
                break
            some, distance, sign, worst = (a[going] for a in (some, distance, sign, worst))
            each = np.arange(len(some))
            iterate.used[some, first + limits[worst]] = True
            cosines = (sign[each, worst, None] * directions[worst]) @ directions.T * sign
            distance[cosines > _PARALLEL] = -np.inf
            distance[each, worst] = -np.inf
