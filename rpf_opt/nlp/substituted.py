"""A model with a neural network, as a program in which the network's outputs are no variables.

As a constraint, a network gives IPOPT a dense row for every output. Put in its outputs' place, it
makes only those rows dense that read an output, and most of them are limits that are far away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.nlp.embedding import NetworkPass
from rpf_opt.nlp.problem import Data, Problem
from rpf_opt.nlp.scaling import Scaling
from rpf_opt.nlp.stack import BufferedCall, entries_of


class Columns(NamedTuple):
    """Of the compiled model's variables.

    Attributes:
        kept: The program's own variables, of which the network's `inputs` come first.
        inputs: The positions of those among all the network's inputs.
    """

    kept: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray


def movable_leaves(data: Data) -> np.ndarray:
    """Marks what can move, among the variables followed by the parameters, as a `Link` counts."""
    return np.append(data.lower < data.upper, np.zeros(len(data.parameters), dtype=bool))


class Substitution:
    """What does not change between solves, while the same variables can move.

    Here the model's rows are followed by one for each output, which stands for its bounds.

    Attributes:
        sparse_rows: Those that read no output.
        dense_rows: Those that do, and that the program always has.
        optional_rows: Limits that read only the network's inputs and outputs. Their Jacobians all
            have the same pattern, so one may take another's place without a new solver.
    """

    def __init__(self, problem: Problem, data: Data) -> None:
        (self.embedding,), (link,) = problem.structure.embeddings, problem.links
        self.input_columns, size = np.array(link.inputs), len(problem.free)
        outputs = np.array(link.outputs)
        can_move = movable_leaves(data)
        inputs = np.flatnonzero(can_move[self.input_columns])
        others = np.setdiff1d(np.flatnonzero(can_move), np.r_[self.input_columns, outputs])
        self.columns = Columns(np.r_[self.input_columns[inputs], others], inputs, outputs)
        self.place = np.full(size, -1)  # in the program
        self.place[self.columns.kept] = np.arange(len(self.columns.kept))
        self.output = np.full(size, -1)  # among the outputs
        self.output[outputs] = np.arange(len(outputs))

        functions = problem.scalar_functions
        self.calls = {name: BufferedCall(function) for name, function in functions.items()}
        self.model_rows = functions["nlp_g"].numel_out(0)
        bounds = [self.model_rows + np.arange(len(outputs)), outputs]
        self.jacobian_entries = np.hstack([entries_of(functions["nlp_jac_g"], 1), bounds])
        self.hessian_entries = entries_of(functions["nlp_hess_l"], 0)
        self._sort_rows(data)

    def _sort_rows(self, data: Data) -> None:
        rows, columns = self.jacobian_entries
        lower, upper = self.row_bounds(data)
        reads_an_output, reads_another = (
            np.bincount(rows, is_read[columns], len(lower)) > 0
            for is_read in (self.output >= 0, self.place >= len(self.columns.inputs))
        )
        is_optional = reads_an_output & ~reads_another & (lower < upper)
        self.sparse_rows = np.flatnonzero(~reads_an_output)
        self.dense_rows = np.flatnonzero(reads_an_output & ~is_optional)
        self.optional_rows = np.flatnonzero(is_optional)

    def row_bounds(self, data: Data) -> np.ndarray:
        outputs, count = self.columns.outputs, self.model_rows
        pairs = ((data.row_lower, data.lower), (data.row_upper, data.upper))
        return np.array([np.r_[of_rows[:count], own[outputs]] for of_rows, own in pairs])

    def network(self, values: np.ndarray, inputs: np.ndarray) -> Callable[..., NetworkPass]:
        """As a function of these inputs. `values` are the model's variables and parameters."""
        return self.embedding.as_function(values[self.input_columns], inputs)


class Substituted:
    """A `Program` with room for `places` of the optional rows. `fill` chooses them for a solve."""

    def __init__(self, substitution: Substitution, places: int) -> None:
        own = self._substitution = substitution
        self._inputs = len(own.columns.inputs)
        self._dense = len(own.dense_rows) + places  # these rows come first
        self.size, self.count = len(own.columns.kept), self._dense + len(own.sparse_rows)
        self._lay_out_jacobian()
        self._lay_out_hessian()

    def _lay_out_jacobian(self) -> None:
        """A dense block by the inputs, and then the entries in the other variables."""
        own = self._substitution
        rows, columns = own.jacobian_entries
        place = np.full(rows.max() + 1, -1)
        place[own.dense_rows] = np.arange(len(own.dense_rows))
        place[own.sparse_rows] = self._dense + np.arange(len(own.sparse_rows))
        is_in_block = (place[rows] < self._dense) & (own.place[columns] < self._inputs)
        self._direct = np.flatnonzero((own.place[columns] >= 0) & ~is_in_block)
        block = np.indices((self._dense, self._inputs)).reshape(2, -1)
        direct = [place[rows[self._direct]], own.place[columns[self._direct]]]
        self.jacobian_entries = np.hstack([block, direct])

    def _lay_out_hessian(self) -> None:
        """A dense triangle by the inputs and whatever multiplies an output, and then the rest."""
        own = self._substitution
        entries, outputs = own.hessian_entries, len(own.columns.outputs)
        is_output, is_kept = own.output[entries] >= 0, own.place[entries] >= 0
        self._plain = np.flatnonzero(is_kept.all(axis=0))
        coupled = np.flatnonzero(is_output.any(axis=0) & (is_output | is_kept).all(axis=0))
        partners = own.place[entries[:, coupled]].ravel()
        in_block = np.union1d(np.arange(self._inputs), partners[partners >= 0])
        self._triangle = np.triu_indices(len(in_block))
        block = in_block[np.array(self._triangle)]
        self.hessian_entries = np.hstack([block, own.place[entries[:, self._plain]]])

        # The derivatives of the outputs, and then of the block's variables, by those variables.
        self._tangents = np.vstack([np.zeros((outputs, len(in_block))), np.eye(len(in_block))])
        self._tangent_of = own.output.copy()
        self._tangent_of[own.columns.kept[in_block]] = outputs + np.arange(len(in_block))
        first, second = self._tangent_of[entries[:, coupled]]
        self._halves = np.where(entries[0] == entries[1], 0.5, 1.0)
        self._curvature = _Refilled(coupled, first, second, (len(self._tangents),) * 2)

    def fill(self, data: Data, optional_rows: np.ndarray) -> Data:
        """Take the numbers of a solve. Returns them as those of this program."""
        own, kept = self._substitution, self._substitution.columns.kept
        self.rows = np.r_[own.dense_rows, optional_rows, own.sparse_rows]
        self.x, self._parameters = data.start.clip(data.lower, data.upper), data.parameters
        self._network = own.network(np.r_[self.x, data.parameters], own.columns.inputs)
        rows, columns = own.jacobian_entries
        place = np.full(rows.max() + 1, -1)
        place[self.rows[: self._dense]] = np.arange(self._dense)
        is_input = (own.place >= 0) & (own.place < self._inputs)
        taken = np.flatnonzero((place[rows] >= 0) & (is_input | (own.output >= 0))[columns])
        shape = (self._dense, len(self._tangents))
        self._slopes = _Refilled(taken, place[rows[taken]], self._tangent_of[columns[taken]], shape)
        lower, upper = data.lower[kept], data.upper[kept]
        row_lower, row_upper = own.row_bounds(data)[:, self.rows]
        return Data(self.x[kept], np.zeros(0), lower, upper, row_lower, row_upper, data.conflicts)

    def move(self, z: np.ndarray) -> None:
        columns = self._substitution.columns
        self._pass = self._network(z[None, : self._inputs])
        self.x[columns.kept], self.x[columns.outputs] = z, self._pass.outputs[0]
        self._derivatives: tuple[np.ndarray, np.ndarray] | None = None

    def _call(self, name: str, *others: np.ndarray) -> np.ndarray:
        return self._substitution.calls[name](self.x, self._parameters, *others)

    def _first_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The model's own gradient and Jacobian. It also brings the tangents up to date."""
        if self._derivatives is None:
            outputs = len(self._substitution.columns.outputs)
            self._tangents[:outputs, : self._inputs] = self._pass.jacobian()[0]
            jacobian = np.append(self._call("nlp_jac_g"), np.ones(outputs))
            self._derivatives = self._call("nlp_grad_f"), jacobian
        return self._derivatives

    def objective(self) -> float:
        return float(self._call("nlp_f").sum())

    def gradient(self) -> np.ndarray:
        columns, (gradient, _) = self._substitution.columns, self._first_derivatives()
        found, tangents = gradient[columns.kept], self._tangents[: len(columns.outputs)]
        found[: self._inputs] += gradient[columns.outputs] @ tangents[:, : self._inputs]
        return found

    def all_values(self) -> np.ndarray:
        """Of the rows that it lacks too."""
        return np.append(self._call("nlp_g"), self.x[self._substitution.columns.outputs])

    def values(self) -> np.ndarray:
        return self.all_values()[self.rows]

    def jacobian(self) -> np.ndarray:
        entries = self._first_derivatives()[1]
        block = self._slopes.times(entries, self._tangents)[:, : self._inputs]
        return np.append(block, entries[self._direct])

    def spread(self, multipliers: np.ndarray) -> np.ndarray:
        """Over all rows, with 0 for those that it lacks."""
        own = self._substitution
        return np.bincount(self.rows, multipliers, own.model_rows + len(own.columns.outputs))

    def lagrangian_gradient(self, weight: float, spread: np.ndarray) -> np.ndarray:
        """By all the model's variables, as if the outputs did not follow the inputs."""
        gradient, entries = self._first_derivatives()
        rows, columns = self._substitution.jacobian_entries
        return weight * gradient + np.bincount(columns, entries * spread[rows], len(gradient))

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        own, spread = self._substitution, self.spread(multipliers)
        by_outputs = self.lagrangian_gradient(weight, spread)[own.columns.outputs]
        entries = self._call("nlp_hess_l", np.array([weight]), spread[: own.model_rows])
        half = self._tangents.T @ self._curvature.times(entries * self._halves, self._tangents)
        block = half + half.T
        block[: self._inputs, : self._inputs] += self._pass.hessian(by_outputs[None])[0]
        return np.append(block[self._triangle], entries[self._plain])

    def user_scaling(self) -> Scaling:
        return Scaling()


class _Refilled:
    """A sparse matrix whose entries are those at the positions `taken` of a changing array."""

    def __init__(
        self, taken: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
    ) -> None:
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
        self._taken = taken[order]
        self._matrix = sparse.csr_array((np.zeros(len(taken)), columns[order], starts), shape)

    def times(self, entries: np.ndarray, dense: np.ndarray) -> np.ndarray:
        self._matrix.data[:] = entries[self._taken]
        return self._matrix @ dense
