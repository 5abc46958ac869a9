"""What a message must add about the point that it describes."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import layout
from rpf_opt.errors import listing
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.nlp.components import read
from rpf_opt.results.point import Point

MOST_REMARKS = 3  # of one kind, in a model of many blocks


def splits(cases: Iterable[Case]) -> list[str]:
    """An island without a reference bus was not meant to be one."""
    found: dict[str, None] = {}
    for case in dict.fromkeys(cases):
        island = case.islands.of_bus
        if len(case.islands) > 1:
            meant = island[case.buses.kind == c.REF]
            apart = ~np.isin(island, meant if len(meant) else np.bincount(island).argmax())
            if apart.any():
                found[listing(case.buses.number[apart])] = None
    return [
        f"the grid has split: bus {buses} is cut off, and only its own generators balance it"
        for buses in list(found)[:MOST_REMARKS]
    ]


def collapse(block: Any) -> str:
    vm = read(list(block.vm.values()))
    return (
        f"but the voltages of {block.name} have collapsed ({vm.min():.3g} p.u. at bus "
        f"{list(block.buses)[vm.argmin()]}): the point is on the low branch of the nose "
        "curve or at its tip, and a sound start found no other"
    )


def absurd_root(block: Any) -> str:
    vm = read(list(block.vm.values()))
    cause = ""
    if layout(block).q_limits:
        cause = "; within their reactive limits the generators cannot hold the voltage"
    return (
        f"no operating point: the only root found for {block.name} has {vm.max():.3g} p.u. at bus "
        f"{list(block.buses)[vm.argmax()]}, far above any limit{cause}"
    )


def at_reactive_limit(generators: np.ndarray, block: str = "") -> str:
    owner = f" of {block}" if block else ""
    return f"with generator {listing(generators, 12)}{owner} at a reactive limit"


def reactive_limits(points: dict[str, Point]) -> list[str]:
    return [
        at_reactive_limit(
            point.case.generators.number[point.at_limit != 0], name if len(points) > 1 else ""
        )
        for name, point in points.items()
        if point.at_limit is not None and point.at_limit.any()
    ][:MOST_REMARKS]
