"""The constraints that a user has added to a model with grids."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import rating_limits
from rpf_opt.nlp.structure import is_reference


def users_constraints(model: Any) -> list[Any]:
    """An entry of `flow_limit` that has been given another body is among them."""
    return list(_constraints(model))


def _constraints(block: Any) -> Iterator[Any]:
    ours: frozenset[str] = frozenset()
    if hasattr(block, "_rpf_layout"):
        ours, ratings = layout(block).components, rating_limits(block)
        limits = getattr(block, "flow_limit", {}).items()
        yield from (limit for key, limit in limits if limit.active and key not in ratings)
    elif hasattr(block, "_rpf_horizon"):
        ours = frozenset(
            ("energy_balance", "power_split", "ramp_limit", "cost_segment", "stepping")
        )
    for part in block.component_objects((pyo.Constraint, pyo.Block), True, descend_into=False):
        if part.local_name in ours or is_reference(part):
            continue
        for data in (data for data in part.values() if data.active):
            if part.ctype is pyo.Block:
                yield from _constraints(data)
            else:
                yield data
