"""A model with schedules as one program for the in-process IPOPT."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from rpf_opt.nlp.pattern import Pattern
from rpf_opt.nlp.problem import Data, Problem
from rpf_opt.nlp.repeated import Placing, Reduced, Repeated
from rpf_opt.nlp.stack import Stack
from rpf_opt.nlp.structure import refuse_integers
from rpf_opt.solving.schedules.correction import Corrector
from rpf_opt.solving.schedules.draft import Draft


class Share:
    """One schedule's variables and rows in the program.

    `column` has each variable's number, or -1. On a surrogate a voltage is a variable only where
    the rest of the model reads it, and its row then ties it to the network.
    """

    def __init__(
        self, draft: Draft, corrector: Corrector | None, known: dict[int, int], first: int
    ) -> None:
        self.draft, self.corrector, made = draft, corrector, draft.horizon.made
        refuse_integers([each.name for each in made if not (each.fixed or each.is_continuous())])
        self.column = np.full(draft.values.shape, -1)
        self.column[draft.made_at] = [known.get(id(variable), -1) for variable in made]
        new = (self.column < 0) & (draft.lower < draft.upper)
        if corrector is not None:
            new[:, draft.template.voltages] = False
        self.size = int(new.sum())
        self.column[new] = np.arange(first, first + self.size)
        self.places = np.flatnonzero(self.column >= 0)
        self.numbers = self.column.take(self.places)
        self._varied = self.column.max(axis=0) >= 0
        self._varied[draft.template.voltages] = True
        self.rows = np.zeros(0, dtype=np.int64)

    def prepare(self) -> None:
        """Make `part` and the rows' bounds, for the rows that are now in use."""
        draft, template = self.draft, self.draft.template
        rows = np.flatnonzero(draft.used.any(axis=0))
        if not len(rows) or not np.array_equal(rows, self.rows):
            bodies = [template.body(row) for row in rows.tolist()]
            self.rows, self._pattern = rows, Pattern(bodies, template.position, self._varied)
        self.used, placing = draft.used[:, rows], self._placing(self._pattern.columns)
        self.row_lower, self.row_upper = (end[self.used] for end in draft.row_bounds(rows))
        self.period, at = np.nonzero(self.used)
        self.row = rows[at]
        self.link = np.full(len(self.row), -1)
        if self.corrector is None:
            self.part = Repeated(self._pattern, placing, self.used)
            return
        self._outputs = self._pattern.columns[self._pattern.columns < template.voltages.stop]
        placing.column[:, : len(self._outputs)] = -1
        network, inputs = self.corrector.network.only(self._outputs), self.corrector.columns
        self.part = Reduced(
            self._pattern, placing, self.used, network, self._placing(inputs), len(self._outputs)
        )
        voltage = self.row - template.voltage_rows.start
        is_voltage = (voltage >= 0) & (voltage < template.voltages.stop)
        self.link[is_voltage] = self.column[self.period[is_voltage], voltage[is_voltage]]
        self.row_lower[self.link >= 0] = self.row_upper[self.link >= 0] = 0.0

    def _placing(self, columns: np.ndarray) -> Placing:
        return Placing(self.column[:, columns], self.draft.lower[:, columns])

    def take(self, x: np.ndarray, duals: np.ndarray, bound_duals: np.ndarray) -> None:
        """The program must stand at `x`. `duals` are those of this share's rows."""
        draft = self.draft
        np.copyto(draft.values, draft.lower, where=draft.lower == draft.upper)
        draft.values.put(self.places, x[self.numbers])
        draft.bound_duals.put(self.places, bound_duals[self.numbers])
        draft.duals[self.period, self.row] = duals
        if isinstance(self.part, Reduced):
            draft.voltage_duals[:, self._outputs] = -self.part.on_outputs(duals)


class Assembly:
    def __init__(
        self, problem: Problem, drafts: Sequence[Draft], correctors: dict[Draft, Corrector]
    ) -> None:
        self.problem, self.size, self.shares = problem, len(problem.free), []
        known = {id(variable): k for k, variable in enumerate(problem.free)}
        for draft in drafts:
            self.shares.append(Share(draft, correctors.get(draft), known, self.size))
            self.size += self.shares[-1].size

    def program(self) -> tuple[Stack, Data]:
        """For the rows now in use, starting from the present values."""
        own, shares = self.problem.data(), self.shares
        start, lower, upper = (
            np.pad(each, (0, self.size - len(each))) for each in (own.start, own.lower, own.upper)
        )
        for share in shares:
            share.prepare()
            sources = (share.draft.values, share.draft.lower, share.draft.upper)
            for target, source in zip((start, lower, upper), sources, strict=True):
                target[share.numbers] = source.take(share.places)
        link = np.concatenate([np.full(len(own.row_lower), -1), *(each.link for each in shares)])
        linked = np.flatnonzero(link >= 0)
        linear = sparse.coo_array(
            (np.full(len(linked), -1.0), (linked, link[linked])), shape=(len(link), self.size)
        )
        low, high = self.reach()
        data = replace(
            own,
            start=start,
            parameters=np.zeros(0),
            lower=np.maximum(lower, low),
            upper=np.minimum(upper, high),
            row_lower=np.concatenate([own.row_lower, *(each.row_lower for each in shares)]),
            row_upper=np.concatenate([own.row_upper, *(each.row_upper for each in shares)]),
        )
        return Stack(self.problem, own.parameters, [each.part for each in shares], linear), data

    def reach(self) -> np.ndarray:
        """The lowest and the highest value that the surrogates allow each variable."""
        ends = np.tile([[-np.inf], [np.inf]], self.size)
        for share in self.shares:
            if share.corrector is not None:
                column = share.column[:, share.corrector.columns]
                for end, values in zip(ends, share.corrector.reach, strict=True):
                    end[column[column >= 0]] = values[column >= 0]
        return ends
