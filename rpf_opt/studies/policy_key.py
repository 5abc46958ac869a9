"""Describe a user's control policy, so that a checkpoint can tell it from any other.

A function's name, address or source says too little, since it may read a gain from anywhere. What
counts is the equations that it has put into the block.
"""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables


def policy_key(block: Any) -> list[Any]:
    """The block's equations as text, with the values of the parameters and variables in them."""
    key: list[Any] = []
    for row in _rows_without_physics(block):
        key.append(str(row.expr))
        key.append([pyo.value(each) for each in identify_mutable_parameters(row.expr)])
        key.append([(v.value, v.fixed, v.bounds) for v in identify_variables(row.expr)])
    return key


def _rows_without_physics(block: Any) -> Iterator[Any]:
    """The grid's own equations are left out, since the case and the surrogate determine them."""
    kinds = (pyo.Constraint, pyo.Objective)
    yield from block.component_data_objects(kinds, active=True, descend_into=False)
    for part in block.component_data_objects(pyo.Block, active=True, descend_into=False):
        if part.local_name not in ("exact", "learned"):
            yield from part.component_data_objects(kinds, active=True)
