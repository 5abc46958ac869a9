"""One round on a solver that reads the model through Pyomo. The rows in use are written out."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from rpf_opt.nlp import routes
from rpf_opt.nlp.components import between, switched, total
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.structure import active
from rpf_opt.solving.engine.backend import RoundRequest
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.local_model import row_values
from rpf_opt.solving.engine.settings import Settings
from rpf_opt.surrogate.omlt_block import embed_outputs
from rpf_opt.surrogate.reduced_space import NetworkSensitivities

# Of a ReLU, in the unit of its input. Exact rounds follow, so the network need only be near.
_KINK_WIDTH = 0.01


class ThroughPyomo:
    """The back end of any solver that Pyomo can call. The rows last for one round."""

    def __init__(self, model: Any, settings: Settings) -> None:
        self._model, self._settings = model, settings

    def solve(self, grids: Sequence[GridModel], request: RoundRequest) -> routes.Outcome:
        model, settings = self._model, self._settings
        objective = next(iter(active(model, pyo.Objective)), None)
        sense = 1.0 if objective is None else float(objective.sense)
        with ExitStack() as stack:
            name = unique_component_name(model, "in_use")
            model.add_component(name, holder := pyo.Block(range(len(grids))))
            stack.callback(model.del_component, name)
            stack.callback(_forget, model, holder)
            written = {grid: _WrittenRows(holder[k], grid) for k, grid in enumerate(grids)}
            if with_local_model := [written[grid] for grid in grids if grid.local.is_used]:
                for each in with_local_model:
                    each.add_trust_region(request.trust_radius)
                goal = sense * total([each.quadratic_term() for each in with_local_model])
                if objective is not None:
                    goal += objective.expr
                    stack.enter_context(switched(objective, False))
                holder[0].objective = pyo.Objective(expr=goal, sense=int(sense))
            for grid in grids:
                grid.iterate.load()
            outcome = routes.run(
                settings.solver, model, settings.options_for_a_run, settings.tee, request.defaults
            )
            if outcome.solved:
                for each in written.values():
                    each.take(outcome, sense)
        return outcome

    def fill_suffixes(self) -> None:
        """The solver has filled them itself."""


def _forget(model: Any, holder: Any) -> None:
    """The model's suffixes must not keep this round's components alive."""
    kinds = (pyo.Constraint, pyo.Var)
    parts = [part for each in holder.values() for part in each.component_data_objects(kinds)]
    for suffix in model.component_objects(pyo.Suffix, descend_into=False):
        for part in parts:
            suffix.pop(part, None)


class _WrittenRows:
    """One grid's rows in use, as Pyomo constraints on `block`."""

    def __init__(self, block: Any, grid: GridModel) -> None:
        self._block, self._grid, self._iterate = block, grid, grid.iterate
        iterate, template, self._movable = grid.iterate, grid.template, grid.iterate.movable
        used = iterate.used & iterate.in_full_space[:, None]
        used[:, template.equations] = (
            iterate.on[:, template.equations] & iterate.in_full_space[:, None]
        )
        used[:, template.rows["bound"]] = False  # their variables have the bounds
        rows, (lower, upper) = {}, template.row_bounds
        for copy, row in np.argwhere(used).tolist():
            body = self._body(row, partial(self._variable, copy))
            rows[copy, row] = between(lower[row], body, upper[row])
        rows |= self._linear_rows()
        self._rows = {key: row for key, row in rows.items() if row is not True}
        block.row = pyo.Constraint(list(self._rows), rule=self._rows)

    def _variable(self, copy: int, column: int) -> Any:
        """One that cannot move is a constant."""
        if self._movable[copy, column]:
            return self._iterate.copies.variable(int(self._iterate.numbers[copy]), column)
        return float(self._iterate.lower[copy, column])

    def _body(self, row: int, variable: Callable[..., Any]) -> Any:
        return total(self._grid.template.summands(row, variable))

    def _moves(self, copy: int) -> list[Any]:
        now = zip(self._grid.decided.tolist(), self._grid.decisions[copy].tolist(), strict=True)
        return [self._variable(copy, column) - value for column, value in now]

    def _linear_rows(self) -> dict[tuple[int, int], Any]:
        """While the rounds are on a surrogate, a row reads its period's OMLT block instead."""
        iterate, (copies, rows, levels, jacobian) = self._iterate, self._grid.local.rows
        bodies: dict[int, Any] = {}
        if isinstance(network := self._grid.sensitivities, NetworkSensitivities) and len(rows):
            some, jacobian = self._grid.reduced, np.zeros_like(jacobian)
            levels = levels - row_values(self._grid.template, iterate.values, copies, rows)
            self._block.period = pyo.Block(some.tolist())
            for copy in some.tolist():
                own = np.flatnonzero(copies == copy)
                found = self._on_network(network, copy, rows[own])
                bodies |= dict(zip(own.tolist(), found, strict=True))
        written, (lower, upper) = {}, iterate.row_bounds(copies, rows)
        moves = {copy: self._moves(copy) for copy in np.unique(copies).tolist()}
        for k, (copy, column) in enumerate(np.c_[copies, iterate.column_of(rows)].tolist()):
            terms = [
                a * move for a, move in zip(jacobian[k].tolist(), moves[copy], strict=True) if a
            ]
            body = total([bodies.get(k, 0.0), float(levels[k]), *terms])
            if column >= 0 and iterate.is_read[copy, column] and self._movable[copy, column]:
                written[copy, int(rows[k])] = body - self._variable(copy, column) == 0
            else:
                written[copy, int(rows[k])] = between(lower[k], body, upper[k])
        return written

    def _on_network(self, network: NetworkSensitivities, copy: int, rows: np.ndarray) -> list[Any]:
        block, template = self._block.period[copy], self._grid.template
        block.voltage = pyo.Var(range(template.voltages.stop), dense=False)
        formulas = dict(
            zip(network.explicit_columns.tolist(), network.explicit_rows.tolist(), strict=True)
        )

        def variable(column: int, unknown: int = -1) -> Any:
            if column < template.voltages.stop:
                block.voltage[column].set_value(float(self._iterate.values[copy, column]))
                return block.voltage[column]
            if column in formulas and column != unknown:
                return -self._body(formulas[column], lambda other: variable(other, column))
            if column < template.controls.start:
                return float(self._iterate.values[copy, column])
            return 0.0 if column == unknown else self._variable(copy, column)

        bodies, outputs = [self._body(row, variable) for row in rows.tolist()], list(block.voltage)
        controls = [self._iterate.copies.variable(copy, k) for k in network.decided.tolist()]
        folded = network.folded.network(copy, np.array(outputs, dtype=np.int64))
        block.network = embed_outputs(folded, controls, [block.voltage[k] for k in outputs])
        if (embedding := embedding_of(block.network)) and embedding.kink_width is not None:
            embedding.round_kinks(_KINK_WIDTH)
        return bodies

    def _movable_decisions(self, copy: int) -> list[int]:
        return np.flatnonzero(self._movable[copy, self._grid.decided]).tolist()

    def add_trust_region(self, radius: float) -> None:
        reach, rows = radius * self._grid.scale, {}
        for copy in range(len(self._iterate)):
            moves = self._moves(copy)
            for k in self._movable_decisions(copy):
                rows[copy, k] = (-reach[k], moves[k], reach[k])
        self._block.trust_region = pyo.Constraint(list(rows), rule=rows)

    def quadratic_term(self) -> Any:
        """The curvature that the linear rows leave out. An OMLT block brings its own."""
        local, terms = self._grid.local, []
        for copy in range(len(self._iterate)):
            hessian = np.diag(local.damping) if self._grid.is_on_network else local.hessian[copy]
            moves, movable = self._moves(copy), self._movable_decisions(copy)
            pairs = ((i, j) for i in movable for j in movable if hessian[i, j])
            terms += [0.5 * hessian[i, j].item() * moves[i] * moves[j] for i, j in pairs]
        return total(terms)

    def take(self, outcome: routes.Outcome, sense: float) -> None:
        iterate = self._iterate
        iterate.take(outcome.bound_dual, sense)
        for key, row in self._block.row.items():
            iterate.duals[key] = np.nan if (dual := outcome.dual(row)) is None else sense * dual
