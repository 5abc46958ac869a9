"""A secure OPF in rounds: solve, screen every outage exactly, and add those that violate."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.secure import security_of
from rpf_opt.errors import listing
from rpf_opt.nlp import routes
from rpf_opt.nlp.options import with_defaults
from rpf_opt.nlp.plugin import InProcessIpopt, load_suffixes
from rpf_opt.solving.attempt import Attempt, Compiled
from rpf_opt.solving.outages.insecurity import Insecurity, Named
from rpf_opt.solving.outages.instances import Joint
from rpf_opt.solving.outages.result import with_outages
from rpf_opt.solving.outages.securing import Securing
from rpf_opt.solving.point import Point
from rpf_opt.solving.result import Result
from rpf_opt.solving.rounds import in_rounds
from rpf_opt.solving.tolerances import default_options

_MOST_ROUNDS = 100
_BINDS = 1e-6  # of the objective: the least dual of an outage that binds
# IPOPT is slow to prove infeasibility, and the least insecure point shows it sooner.
_IMPATIENT = {"max_resto_iter": 5, "expect_infeasible_problem": "yes"}


class SecureAttempt(Attempt):
    def __init__(
        self, model: Any, blocks: list[Any], solver: Any, options: Mapping[str, Any], tee: bool
    ) -> None:
        self.secured = [Securing(block) for block in blocks if security_of(block)]
        super().__init__(model, blocks, solver, options, tee)
        self._in_process, self._intact_solves = isinstance(solver, InProcessIpopt), False
        self._missed: Named = {}
        self._insecurity = Insecurity(self.secured, blocks)
        self._finding = routes.Outcome("", Ending.infeasible, "")

    def program(self) -> Compiled:
        joint = Joint(self.model, [each.instances for each in self.secured], self.tee)
        return self._compiled(*joint.program(), joint.variables)

    def _run(self) -> routes.Outcome:
        if self._missed:  # a second start would only repeat the finding
            return self._finding
        with self._without_blocks():
            outcome = super()._run()
        self._intact_solves = outcome.solved
        if not outcome.solved:
            return outcome
        for each in self.secured:
            each.start_blocks(list(each.after.shown))
            if self._in_process:
                each.instances.use([])
        if not (self._add_violated() or any(each.after.shown for each in self.secured)):
            return outcome
        outcome = self._rounds(_IMPATIENT)
        if outcome.solved or outcome.ending == Ending.maxEvaluations or self._cut_short(outcome):
            return outcome
        with self._without_blocks():
            self._missed = self._insecurity.find(self.model, self.tee)
        for each in () if self._in_process else self.secured:
            each.instances.use([])
        self._finding = replace(outcome, ending=Ending.infeasible)
        return self._finding if self._missed else self._rounds({})

    def _rounds(self, haste: Mapping[str, Any]) -> routes.Outcome:
        defaults = default_options(self.blocks) | dict(haste)
        if self._in_process:
            joint = Joint(self.model, [each.instances for each in self.secured], self.tee)
            options = with_defaults(defaults, self.solver.options, self.options)
            return in_rounds(lambda: joint.solve(options), self._add_violated, _MOST_ROUNDS)
        return in_rounds(
            lambda: routes.run(self.solver, self.model, self.options, self.tee, defaults),
            self._add_violated,
            _MOST_ROUNDS,
        )

    def _add_violated(self) -> str:
        left = [k for each in self.secured for k in each.add_violated(not self._in_process)]
        return f"the loss of branch {listing(left)} still violates a limit" * bool(left)

    @contextmanager
    def _without_blocks(self) -> Iterator[None]:
        shown = [each.after.shown for each in self.secured]
        for each in self.secured:
            each.after.shown = ()
        try:
            yield
        finally:
            for each, before in zip(self.secured, shown, strict=True):
                each.after.shown = before

    def _solved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> Result:
        tables, notes = {}, []
        for each in self.secured:
            duals = each.load_duals(outcome.dual)
            each.security.load_duals = sum(duals.values(), np.zeros((2, len(each.case.buses))))
            least = _BINDS * abs(outcome.objective or np.inf)
            binding = sorted(k for k, own in duals.items() if not np.abs(own).max() <= least)
            tables[each.block.name] = each.table.assign(binding=each.table.number.isin(binding))
            which = f"the loss of branch {listing(binding, 12)}" if binding else "none"
            notes.append(f"of {len(each.block.outages)} outages, {which} binds")
        result = super()._solved(outcome, checked)
        return with_outages(replace(result, message="; ".join([result.message, *notes])), tables)

    def _unsolved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> Result:
        if not self._intact_solves:
            with self._without_blocks():
                return with_outages(super()._unsolved(outcome, checked), {})
        self._restore()
        load_suffixes(self.model, None)
        if not self._missed:
            return with_outages(self._without_point(outcome, False, outcome.message), {})
        alone, together, tables = [], [], {}
        for each in self.secured:
            numbers = each.case.branches.number
            own = sorted(numbers[self._insecurity.alone[each]].tolist())
            alone += own
            others = sorted(set(numbers[self._missed.get(each, [])].tolist()) - set(own))
            together += others
            tables[each.block.name] = each.table.assign(
                securable=~each.table.number.isin(own or others)
            )
        causes = [f"the loss of branch {listing(alone, 12)} cannot be secured"] * bool(alone)
        if together:
            causes.append(
                f"the loss of branch {listing(together, 12)} conflicts with other outages"
            )
        if pinned := [bus for each in self.secured for bus in each.pinned_buses()]:
            causes.append(
                f"the limits of bus {listing(pinned)} leave its voltage no room to move after an "
                "outage, so give a voltage_margin"
            )
        points: dict[str, Point | None] = {**self._insecurity.nearest}
        message = f"no secure point: {'; '.join(causes)}"
        return with_outages(Result("infeasible", message, outcome.solver, _points=points), tables)
