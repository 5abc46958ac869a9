"""A Pyomo model compiled for IPOPT, and kept for the next solve."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import EqualityExpression

from rpf_opt.errors import InputError, listing
from rpf_opt.nlp.components import read, read_bounds, same_objects
from rpf_opt.nlp.derivatives import Link, curved_rows, scalar_functions, with_networks
from rpf_opt.nlp.scaling import Scaling, read_scaling
from rpf_opt.nlp.structure import Structure, read_structure, refuse_integers
from rpf_opt.nlp.symbolic import Graph
from rpf_opt.nlp.values import value_of

# How many compiled problems a model keeps: one on the surrogate, one polished, and one more.
_PROBLEMS_KEPT = 3
# By how much a fixed variable, or a constraint without a free one, may violate a bound. It is
# relative to the value where that exceeds 1.
_CONSTANT_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Data:
    """The numbers of one solve."""

    start: np.ndarray
    parameters: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    conflicts: list[str]  # the names of components that no choice of the free variables satisfies


class Problem:
    """Fixed variables and mutable parameters are parameters here, so their values may change.

    A `folded` problem is for their present values only. It takes them as numbers, as Pyomo's
    writers do, so that `0 * log(x)` is 0 and `x**1` is `x` wherever `x` lies.
    """

    def __init__(self, structure: Structure, folded: bool = False) -> None:
        self.structure = structure
        graph = Graph()
        bodies, bounds = [], []
        for constraint, relation in zip(structure.constraints, structure.relations, strict=True):
            if relation is None:
                raise InputError(f"{constraint.name} has no expression; set one, or deactivate it")
            body, ends = _standard_form(relation, graph)
            bodies.append(body)
            bounds.append(ends)
        objectives = [graph.add(objective.arg(0)) for objective in structure.objectives] or [
            graph.add(0.0)
        ]
        linked = [v for each in structure.embeddings for v in each.inputs + each.outputs]
        linked += [each.kink_width for each in structure.embeddings if each.kink_width is not None]
        for leaf in linked:
            graph.add(leaf)
        self.sign = -1.0 if any(g.sense == pyo.maximize for g in structure.objectives) else 1.0
        self.variables = graph.variables
        self._named = graph.named
        self._fingerprint = self._inner_state()
        self.free = [variable for variable in self.variables if not variable.fixed]
        refuse_integers([variable.name for variable in self.free if not variable.is_continuous()])
        self._fixed = [variable for variable in self.variables if variable.fixed]
        self._parameters = graph.parameters
        leaves = self.free + self._fixed + self._parameters
        x, p = casadi.SX.sym("x", len(self.free)), casadi.SX.sym("p", len(leaves) - len(self.free))
        given = casadi.SX(casadi.DM(self._given_values())) if folded else p
        column = graph.build(leaves, casadi.vertcat(x, given))
        g, f = column(bodies), self.sign * column(objectives)
        self._switches = casadi.Function("switches", [x, p], [column(graph.switches())])
        self.has_switches = bool(self._switches.numel_out(0))

        self._make_functions(x, p, f, g)
        self.links: list[Link] = []  # one for each network that is evaluated as matrices
        if structure.embeddings:
            self._add_networks(leaves)
        self._store_row_bounds(bounds)
        self.solvers: dict[Any, Any] = {}  # casadi fixes IPOPT's options when it makes a solver.
        self.multipliers: Mapping[str, Any] | None = None  # of the last solution
        self.shortcut: object = None  # what `shortcut.py` keeps from one solve to the next

    def _make_functions(self, x: Any, p: Any, f: Any, g: Any) -> None:
        """Rows without a free variable are kept apart, as they would make the Jacobian singular."""
        jacobian = casadi.jacobian(g, x)
        varies = np.zeros(g.size1(), dtype=bool)
        varies[jacobian.sparsity().row()] = True
        self._rows, self._constant_rows = np.flatnonzero(varies), np.flatnonzero(~varies)
        rows = self._rows.tolist()
        self._constants = casadi.Function("constants", [x, p], [g[self._constant_rows.tolist(), 0]])
        if len(self._constant_rows):
            g, jacobian = g[rows, 0], jacobian[rows, :]
        self.curved_rows = curved_rows(jacobian, x)
        self.scalar_functions = scalar_functions(x, p, f, g, jacobian, self.curved_rows)
        self.functions = self.scalar_functions
        self.constraints = [self.structure.constraints[k] for k in rows]

    def _add_networks(self, leaves: list[Any]) -> None:
        """Add a row for each output of each neural network that is evaluated as matrices."""
        embeddings = self.structure.embeddings
        position = {id(leaf): k for k, leaf in enumerate(leaves)}
        self.links = [
            Link(
                each.network,
                [position[id(variable)] for variable in each.inputs],
                [position[id(variable)] for variable in each.outputs],
                position.get(id(each.kink_width)),
            )
            for each in embeddings
        ]
        self.functions = with_networks(self.functions, self.links)
        self.curved_rows += range(len(self.constraints), self.functions["nlp_g"].numel_out(0))
        self.constraints += [link for each in embeddings for link in each.links]

    def _store_row_bounds(self, bounds: list[tuple[Any, Any]]) -> None:
        """Numbers are stored now. A bound that is an expression is evaluated for each solve."""
        self._row_bounds = np.zeros((len(bounds), 2))
        self._changing_bounds = []
        for row, pair in enumerate(bounds):
            for side, end in enumerate(pair):
                if end.__class__ in native_types:
                    self._row_bounds[row, side] = end
                else:
                    self._changing_bounds.append((row, side, end))

    def fits(self, structure: Structure) -> bool:
        """Whether the model has changed in nothing but its numbers since it was compiled."""
        same = self.structure.matches(structure)
        return same and same_objects(self._fingerprint, self._inner_state())

    def reads_inside_a_network(self) -> bool:
        inner = {id(variable) for each in self.structure.embeddings for variable in each.inner}
        return any(id(variable) in inner for variable in self.variables)

    def has_a_term_switched_off(self, data: Data) -> bool:
        """Whether a parameter makes a factor 0, as `p` can in `p * log(x)`.

        A factor that is 0 at a random point is taken to be 0 everywhere.
        """
        if not self.has_switches or not len(data.parameters):
            return False
        anywhere = np.random.default_rng(0).uniform(0.3, 0.7, len(self.free))
        return not self._switches(anywhere, data.parameters).full().all()

    def user_scaling(self) -> Scaling:
        structure = self.structure
        return read_scaling(structure.model, self.free, self.constraints, structure.objectives)

    def data(self) -> Data:
        parameters = self._given_values()
        lower, upper = read_bounds(self.free + self._fixed)
        start = read(self.free)
        start[~np.isfinite(start)] = 0.0
        ends = self._row_bounds.copy()
        count = len(start)
        constraints, rows = self.structure.constraints, self._constant_rows
        for row, side, end in self._changing_bounds:
            ends[row, side] = _bound_value(end, constraints[row])
        if np.isnan(ends).any():
            unset = constraints[np.isnan(ends).any(1).argmax()]
            raise InputError(f"a bound of {unset.name} is NaN or unset; give it a number")

        held = parameters[: len(self._fixed)]
        conflicts = [self.free[k] for k in np.flatnonzero(lower[:count] > upper[:count])]
        conflicts += [self._fixed[k] for k in _outside(held, lower[count:], upper[count:])]
        conflicts += [constraints[k] for k in np.flatnonzero(ends[:, 0] > ends[:, 1])]
        if len(rows):
            constant = self._constants(start, parameters).full().ravel()
            conflicts += [constraints[k] for k in rows[_outside(constant, *ends[rows].T)]]
        ends = np.vstack([ends[self._rows], np.zeros((len(self.constraints) - len(self._rows), 2))])
        named = [each.name for each in conflicts[:20]]
        return Data(start, parameters, lower[:count], upper[:count], ends[:, 0], ends[:, 1], named)

    def _given_values(self) -> np.ndarray:
        given = self._fixed + self._parameters
        values = [v.value for v in self._fixed] + [p(exception=False) for p in self._parameters]
        numbers = np.array(values, dtype=float)
        if not np.isfinite(numbers).all():
            names = (given[k].name for k in np.flatnonzero(~np.isfinite(numbers)))
            raise InputError(
                f"no finite value for {listing(names, 3)}: it is NaN, infinite or unset"
            )
        return numbers

    def _inner_state(self) -> list[Any]:
        """What can change inside the expressions, while the constraints stay the same objects."""
        return [
            *[named.arg(0) for named in self._named],
            *[bool(variable.fixed) for variable in self.variables],
            *[variable.domain for variable in self.variables],
        ]


class Memory:
    """What a model remembers between solves. A clone or a pickle starts without it."""

    def __init__(self) -> None:
        self.problems: list[Problem] = []
        self.as_matrices = True
        self.solves = 0
        # After an infeasible solve: each variable, the value it was left at, and its earlier one.
        self.restart: list[tuple[Any, Any, Any]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()


def memory_of(model: Any) -> Memory:
    # On the model, not in a weak dictionary: a rule's closure may lead back to the model.
    return model.__dict__.setdefault("_rpf_memory", Memory())


@contextmanager
def networks_through_omlt(model: Any) -> Iterator[None]:
    """In this block, the in-process IPOPT gets a network's OMLT constraints, not its matrices."""
    memory = memory_of(model)
    before = memory.as_matrices
    memory.as_matrices = False
    try:
        yield
    finally:
        memory.as_matrices = before


def problem_of(model: Any) -> Problem:
    """The model compiled, which is that of an earlier solve if one still fits."""
    memory = memory_of(model)
    structure = read_structure(model, memory.as_matrices)
    problem = next((each for each in memory.problems if each.fits(structure)), None)
    if problem is None:
        with PauseGC():
            problem = Problem(structure)
        if problem.reads_inside_a_network():
            memory.as_matrices = False
            return problem_of(model)
    memory.problems = [problem, *(each for each in memory.problems if each is not problem)][
        :_PROBLEMS_KEPT
    ]
    return problem


def current_problem(model: Any) -> Problem:
    """Like `problem_of`, but folded if a parameter now switches off a term that has no value."""
    problem = problem_of(model)
    is_off = problem.has_switches and problem.has_a_term_switched_off(problem.data())
    return Problem(problem.structure, folded=True) if is_off else problem


def _standard_form(relation: Any, graph: Graph) -> tuple[int, tuple[Any, Any]]:
    """The body's node and its bounds. Arranging them as Pyomo does gives the dual Pyomo's sign."""
    if len(relation.args) == 3:
        low, body, high = relation.args
        return graph.add(body), (-np.inf if low is None else low, np.inf if high is None else high)
    left, right = relation.args
    equal = isinstance(relation, EqualityExpression)
    if not _is_variable(right):
        right = np.inf if right is None else right
        return graph.add(left), (right if equal else -np.inf, right)
    if not _is_variable(left):
        left = -np.inf if left is None else left
        return graph.add(right), (left, left if equal else np.inf)
    return graph.difference(graph.add(left), graph.add(right)), (0.0 if equal else -np.inf, 0.0)


def _bound_value(end: Any, constraint: Any) -> float:
    """Checked at each solve: a bound is not compiled, and an edit may have freed it."""
    if _is_variable(end) and not end.is_fixed():
        raise InputError(f"the range {constraint.name} has a free variable in a bound; split it")
    return value_of(end)


def _is_variable(part: Any) -> bool:
    return part.__class__ not in native_types and part.is_potentially_variable()


def _outside(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    slack = _CONSTANT_TOLERANCE * np.maximum(1, np.abs(values))
    return np.flatnonzero(~((values >= low - slack) & (values <= high + slack)))
