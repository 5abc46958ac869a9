"""One round on a solver that reads the model through Pyomo, with OMLT blocks for a surrogate."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import identify_variables

from rpf_opt.blocks.grid import bound
from rpf_opt.nlp import routes
from rpf_opt.solving.schedules.correction import Corrector
from rpf_opt.solving.schedules.draft import Draft


class Handover:
    def __init__(
        self,
        model: Any,
        drafts: Sequence[Draft],
        correctors: dict[Draft, Corrector],
        run: Callable[[], routes.Outcome],
    ) -> None:
        self._model, self._drafts, self._correctors, self._run = model, drafts, correctors, run

    def solve(self, effort: object) -> routes.Outcome:
        with ExitStack() as stack:
            written = []
            for draft in self._drafts:
                name = unique_component_name(draft.block, "in_use")
                draft.block.add_component(name, block := pyo.Block())
                stack.callback(draft.block.del_component, name)
                written.append(_Written(block, draft, self._correctors.get(draft)))
                draft.load()
            outcome = self._run()
            if outcome.solved:
                for each in written:
                    each.take(outcome)
            for each in written:
                each.forget(self._model.component_objects(pyo.Suffix, descend_into=False))
        return outcome

    def finish(self) -> None:
        """The solver has filled the suffixes itself."""


class _Written:
    """The rows in use as Pyomo constraints, and an OMLT block for the voltages that they read."""

    def __init__(self, block: Any, draft: Draft, corrector: Corrector | None) -> None:
        self._block, self._draft = block, draft
        template, horizon = draft.template, draft.horizon
        used = draft.used.copy()
        used[:, template.voltage_rows] = False  # their variables have the bounds
        self._rows = [tuple(each) for each in np.argwhere(used).tolist()]
        bodies = {row: template.body(row) for row in np.flatnonzero(used.any(axis=0)).tolist()}
        rows = {}
        for period, row in self._rows:
            low, high = map(bound, template.row_bounds[:, row])
            body = horizon.in_period(bodies[row], period)
            rows[period, row] = body == low if low == high else (low, body, high)
        block.row = pyo.Constraint(self._rows, rule=rows)
        self._outputs: list[np.ndarray] = []
        if corrector is not None:
            self._add_networks(corrector, bodies)

    def _add_networks(self, corrector: Corrector, bodies: Mapping[int, Any]) -> None:
        block, draft, template = self._block, self._draft, self._draft.template
        needed = draft.used[:, template.voltage_rows].copy()
        for row, body in bodies.items():
            read = (template.position[id(variable)] for variable in identify_variables(body))
            columns = np.array([k for k in read if k < template.voltages.stop], dtype=np.int64)
            needed[np.ix_(draft.used[:, row], columns)] = True
        self._outputs = [np.flatnonzero(each) for each in needed]
        block.period = pyo.Block(range(draft.count))
        for t, outputs in enumerate(self._outputs):
            block.period[t].network = draft.horizon.embedded(corrector.network, t, t, outputs)
        low, high = corrector.reach
        narrower = low > draft.lower[:, corrector.columns]
        narrower |= high < draft.upper[:, corrector.columns]
        reach = {
            (t, k): (low[t, k], draft.horizon.variable(t, corrector.columns[k]), high[t, k])
            for t, k in np.argwhere(narrower & ~draft.fixed[:, corrector.columns]).tolist()
        }
        block.reach = pyo.Constraint(list(reach), rule=reach)

    def take(self, outcome: routes.Outcome) -> None:
        draft, block, dual = self._draft, self._block, outcome.dual
        draft.take()
        at_bounds = [outcome.bound_dual(variable) for variable in draft.horizon.made]
        draft.bound_duals[draft.made_at] = np.array(at_bounds, dtype=float)
        for index in self._rows:
            found = dual(block.row[index])
            draft.duals[index] = np.nan if found is None else found
        for t, outputs in enumerate(self._outputs):
            links = block.period[t].network.predict.values()
            draft.voltage_duals[t, outputs] = np.array([dual(each) for each in links], dtype=float)

    def forget(self, suffixes: Any) -> None:
        """The model's suffixes must not keep this round's components alive."""
        parts = list(self._block.component_data_objects((pyo.Constraint, pyo.Var)))
        for suffix in suffixes:
            for part in parts:
                suffix.pop(part, None)
