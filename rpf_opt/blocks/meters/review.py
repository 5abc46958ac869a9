"""Judge an estimate after its solve, and drop a bad meter if the user has asked for that."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.meters.fit import Fit
from rpf_opt.blocks.meters.linearised import Jacobian
from rpf_opt.blocks.meters.observability import island_without_voltage
from rpf_opt.blocks.task import Review
from rpf_opt.errors import InputError, listing
from rpf_opt.exact.collapse import has_overvoltage
from rpf_opt.nlp.components import read, same_objects
from rpf_opt.nlp.values import value_of
from rpf_opt.tables.measurements import Measurement

_LOWEST_VM = 0.3  # p.u. No grid runs below this, so such an estimate comes from a gross error.


class Meters:
    """A block's measurements, and which of them its last solve has dropped.

    `weights` are the parameters that switch each meter's term of the misfit, if any may be dropped.
    """

    def __init__(self, measurements: list[Measurement], weights: Sequence[Any]) -> None:
        self.measurements = measurements
        self.weights = list(weights)
        self.dropped: dict[int, float] = {}
        self.dropped_names: list[str] = []
        self._rows: list[Any] = []
        self._jacobian: Jacobian | None = None

    def jacobian(self, block: Any) -> Jacobian:
        """Of the exact equations and then the errors. It is made again after a user's edit."""
        named = [*layout(block).residuals, *block.error.values()]
        rates = [law.body for law in block.at_rest.values()]
        rows = [each.arg(0) for each in named]
        if self._jacobian is None or not same_objects(rows, self._rows):
            self._rows, self._jacobian = rows, Jacobian([*rates, *named])
        return self._jacobian

    def fit(self, block: Any) -> Fit:
        own, jacobian = layout(block), self.jacobian(block)
        given = {id(own.controls[k]) for k, tied in own.tied.items() if not tied.has_variables}
        is_free = np.array([not (v.fixed or id(v) in given) for v in jacobian.variables])
        matrix = sparse.csr_array(jacobian.at(read(jacobian.variables))[:, is_free])
        errors = np.array([value_of(error) for error in block.error.values()])
        count = len(errors)
        return Fit(self.measurements, errors, matrix[:-count], matrix[-count:], dict(self.dropped))


def meters_of(block: Any) -> Meters:
    return block._rpf_meters


def prepare(block: Any) -> None:
    """Each solve begins with all the meters."""
    meters = meters_of(block)
    lack, has_hints = island_without_voltage(block, meters.measurements)
    if lack and not has_hints:
        raise InputError(f"the state is unobservable: {lack}")
    for position in meters.dropped:
        meters.weights[position].set_value(1.0)
    meters.dropped, meters.dropped_names = {}, []


def review(block: Any) -> Review:
    meters, case = meters_of(block), layout(block).case
    fit = meters.fit(block)
    if meters.weights and not fit.passes and (suspects := fit.suspects()):
        meters.weights[suspects[0]].set_value(0.0)
        meters.dropped[suspects[0]] = float(fit.normalised_residuals[suspects[0]])
        meters.dropped_names.append(fit.name(suspects))
        return Review(solve_again=True)
    remark = fit.verdict()
    if meters.dropped:
        remark = f"{listing(meters.dropped_names)} is dropped as bad data; now {remark}"
    elif not fit.passes and fit.suspects():
        remark += ', and bad_data="drop" or --bad-data drop removes it'
    vm = read(list(block.vm.values()))
    if has_overvoltage(case, vm) or vm.min() < _LOWEST_VM:
        return Review(
            refusal=f"the estimate has voltages from {vm.min():.3g} to {vm.max():.3g} p.u., at "
            f"which no grid runs, so check the meters' units; {remark}"
        )
    if not fit.passes:
        warnings.warn(f"{case.name}: {remark}", stacklevel=2)
    return Review(remark, tables={"measurements": fit.table})
