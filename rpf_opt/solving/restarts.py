"""Notice a root that is no operating point, and start again from sound voltages."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.exact.collapse import has_overvoltage, is_collapsed, looks_healthy
from rpf_opt.exact.system import system_of
from rpf_opt.grid.regulation import regulating
from rpf_opt.grid.residual import generator_q, start_states
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.starts import estimated_voltages
from rpf_opt.nlp.components import read, write


def is_on_a_high_root(block: Any) -> bool:
    """Only a power flow's voltages follow from its equations alone."""
    own = layout(block)
    return (
        own.slack is not None
        and not is_learned(block)
        and bool(has_overvoltage(own.case, read(own.voltages)))
    )


def has_collapsed(block: Any) -> bool:
    own = layout(block)
    voltages = read(own.voltages)
    if is_learned(block) or looks_healthy(own.case, voltages, read(own.controls)):
        return False
    system = system_of(own.case, own.slack or power_slack(own.case, "distributed"))
    holds = own.holds_voltage or not all(vref.fixed for vref in block.gen_vref.values())
    held = np.array(list(regulating(own.case))) if holds else None
    return is_collapsed(system, system.point(voltages, read(own.states), read(own.controls)), held)


def start_from_estimate(blocks: Sequence[Any]) -> bool:
    """Move the free voltages and what follows from them. False if they were there already."""
    moved = False
    for block in (each for each in blocks if not is_learned(each)):
        own = layout(block)
        voltages, controls = estimated_voltages(own.case), np.nan_to_num(read(own.controls))
        values = np.concatenate([voltages, start_states(own.case, voltages, controls), controls])
        variables = [*own.variables, *block.gen_q.values()]
        values = np.concatenate([values, generator_q(own.case, values)])
        free = [k for k, variable in enumerate(variables) if not variable.fixed]
        free_voltages = [k for k in free if k < len(voltages)]
        before = read(own.voltages)[free_voltages]
        moved |= not np.allclose(before, voltages[free_voltages], rtol=0, atol=0.02)
        write([variables[k] for k in free], values[free])
    return moved
