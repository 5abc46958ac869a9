"""A deadline that all the runs of one solve share.

`max_wall_time` limits one run. A solve may make many, for its retries and its diagnosis, and each
would otherwise get the whole time again.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Seconds. IPOPT refuses a `max_wall_time` of 0, so this one stands for "no time is left".
SHORTEST_LIMIT = 1e-3
# A run may pass the deadline by this many seconds, or by this share of its limit. A changed option
# means making a new casadi solver, so the first run of a solve keeps the user's own limit.
_GRACE_SECONDS = 0.1
_GRACE_SHARE = 0.02

_DEADLINE = ContextVar("deadline", default=math.inf)


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Runs that start in this block end after this time, or at an enclosing block's deadline."""
    token = _DEADLINE.set(min(_DEADLINE.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """Infinite if there is no deadline, and never 0."""
    return max(_DEADLINE.get() - time.monotonic(), SHORTEST_LIMIT)


def has_passed() -> bool:
    return time.monotonic() >= _DEADLINE.get()


def applied_to(settings: dict[str, Any]) -> dict[str, Any]:
    """IPOPT's options, with a `max_wall_time` that ends at the deadline."""
    left = seconds_left()
    own_limit = settings.get("max_wall_time", math.inf)
    if not isinstance(own_limit, int | float):
        return settings
    grace = max(_GRACE_SECONDS, _GRACE_SHARE * left)
    return settings | {"max_wall_time": left} if left + grace < own_limit else settings
