"""State estimation by weighted least squares."""

from typing import Annotated, Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.task import Task
from rpf_opt.errors import InputError, listing
from rpf_opt.grid import currents
from rpf_opt.grid.assembly import element_outputs
from rpf_opt.grid.case import Case
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import control_buses
from rpf_opt.nlp.components import indexed, total
from rpf_opt.nlp.symbolic import Graph
from rpf_opt.tables.measurements import read_measurements

_DAMPING = 1e-13  # a direction with a smaller squared singular value counts as unobservable
_INVERSE_ITERATIONS = 8
_IN_THE_NULL_SPACE = 1e-5  # the part of a random vector of size 1 that is left after those

_TASK = Task(estimates_controls=True)


class StateEstimation(GridBlock):
    """A Pyomo block that minimises `misfit`, the sum of `((estimate - value) / std)**2`.

    Measurements see only a bus's net injection, so one control for P and one for Q is free on each
    bus: a generator's, or else the load's. A bus with neither injects exactly nothing. An
    unobservable set raises an `InputError` that names the buses.

    Args:
        case: The grid, from `load_case`.
        measurements: A DataFrame, or a CSV or Excel file, with the columns `type`, `element`,
            `value` and `std`, the last two in the type's unit. At a bus the types are `vm_pu`, and
            `p_mw` and `q_mvar` for generation less load. At a branch they are `p_from_mw`,
            `q_from_mvar`, `p_to_mw` and `q_to_mvar`.
        surrogate: A `Surrogate`, a shipped name or an `.onnx` path. None is the exact equations.
        controls: A vector or `{name: value}` in p.u., in place of the case's values.
        injections: Your own powers into buses, as `{bus: p}` or `{bus: (p, q)}`. Each is a number
            or a Pyomo expression, in p.u.
        objective: False adds no objective. In the penalty form, add `penalty` to yours.
        feasibility: On a surrogate: "balance" makes generation equal load and losses in each
            island, and "penalty" adds the paper's `lambda * rho` to the objective.
        penalty: That lambda, in the objective's unit; by default 1e7.
        formulation: OMLT's "full" or "reduced" space, on a surrogate.

    Examples:
        >>> case = rpf.load_case("case9")
        >>> flow = rpf.solve(rpf.PowerFlow(case))
        >>> read = flow.branches[["p_from_mw", "q_from_mvar"]].stack()
        >>> rows = [(kind, k, value, 1.0) for (k, kind), value in read.items()]
        >>> rows.append(("vm_pu", 1, flow.buses.vm_pu[1], 0.004))
        >>> meters = pd.DataFrame(rows, columns=["type", "element", "value", "std"])
        >>> np.allclose(rpf.solve(rpf.StateEstimation(case, meters)).voltages, flow.voltages)
        True
    """

    misfit: Annotated[pyo.Expression, "", "the sum of squared errors"]
    error: Annotated[pyo.Expression, "row", "in standard deviations"]
    p_injected: Annotated[pyo.Expression, "bus", "generation less load"]
    q_injected: Annotated[pyo.Expression, "bus", "generation less load"]

    def __init__(
        self,
        case: Case,
        measurements: Any,
        *,
        surrogate: Any = None,
        controls: Any = None,
        injections: Any = None,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        super().__init__(_TASK, case, surrogate, controls, injections)
        self._free_one_control_per_injection()
        self._add_injections()
        layout(self).measurements = found = read_measurements(self.case, measurements)
        errors = [(self.component(m.component)[m.element] - m.value) / m.std for m in found]
        self.error = indexed(pyo.Expression, range(1, len(errors) + 1), errors)
        self.misfit = pyo.Expression(expr=total([error**2 for error in self.error.values()]))
        self._add_physics(feasibility, penalty, formulation)
        self._require_observable()
        self._finish(objective, self.misfit)

    def _free_one_control_per_injection(self) -> None:
        gens, loads = self.case.generators, self.case.loads
        at = loads.bus.tolist()
        p = dict(zip(at, self.load_p.values(), strict=True))
        q = dict(zip(at, self.load_q.values(), strict=True))
        for k in np.argsort(gens.p_max - gens.p_min, kind="stable"):  # the widest wins
            number, bus = int(gens.number[k]), int(gens.bus[k])
            q[bus] = self.gen_vref[number]
            if gens.p_max[k] > gens.p_min[k] or (gens.p_max[k] and bus not in p):
                p[bus] = self.gen_p[number]
        for control in (*p.values(), *q.values()):
            control.unfix()

    def _add_injections(self) -> None:
        """Generation minus load. Shunts belong to the network."""
        variables = layout(self).variables
        powers: list[list[Any]] = [[] for _ in self.buses]
        for term in wiring(self.case).terms:
            if term.kind in ("generator", "load", "injector", "terminal"):
                for bus, law in zip(
                    term.inputs[:, 0], element_outputs(term, variables), strict=True
                ):
                    powers[bus].append(currents.injected_power(variables[bus], *law[:2]))
        for k, name in enumerate(("p_injected", "q_injected")):
            sums = [total([pair[k] for pair in pairs]) for pairs in powers]
            self.add_component(name, indexed(pyo.Expression, self.buses, sums))

    def _require_observable(self) -> None:
        """No direction may leave both the exact equations and the measurements unchanged."""
        own, graph = layout(self), Graph()
        bodies = [
            *own.residuals,
            *self.error.values(),
            *(law.body for law in self.at_rest.values()),
        ]
        rows = [graph.add(body) for body in bodies]
        # An injection follows the user's own equations, so the meters need not show it.
        known = {id(v) for v in graph.variables if v.fixed} | {
            id(own.controls[k]) for k in own.tied
        }
        free = [variable for variable in graph.variables if id(variable) not in known]
        leaves = free + [variable for variable in graph.variables if id(variable) in known]
        x = casadi.SX.sym("x", len(leaves))
        derivative = casadi.jacobian(graph.build(leaves, x)(rows), x[: len(free)])
        # Away from a flat start, where some derivatives vanish by chance.
        rng = np.random.default_rng(0)
        point = [leaf.value for leaf in leaves] + 0.01 * rng.standard_normal(len(leaves))
        unobservable = _unobservable(
            sparse.csr_array(casadi.Function("h", [x], [derivative])(point).sparse()), rng
        )
        hidden = {id(free[k]) for k in np.flatnonzero(unobservable)}
        if hidden:
            places = [*range(len(self.buses)), *control_buses(self.case).tolist()]
            variables = [*self.vm.values(), *own.controls]
            buses = sorted({at for at, v in zip(places, variables, strict=True) if id(v) in hidden})
            raise InputError(
                f"the measurements leave {self.case.name} unobservable at bus "
                f"{listing(self.case.buses.number[buses], 12)}; add measurements there"
            )


def _unobservable(jacobian: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """Which variables have a part in the null space, by inverse iteration."""
    for axis in (1, 0, 1):
        scale = 1 / np.maximum(np.sqrt(jacobian.power(2).sum(axis=axis)), 1e-300)
        jacobian = sparse.csr_array(jacobian.multiply(np.expand_dims(scale, axis)))
    size = jacobian.shape[1]
    factors = splu(sparse.csc_array(jacobian.T @ jacobian + _DAMPING * sparse.eye_array(size)))
    probe = rng.standard_normal((size, 2))
    for _ in range(_INVERSE_ITERATIONS):
        probe = _DAMPING * factors.solve(probe)
    return np.abs(probe).max(axis=1) > _IN_THE_NULL_SPACE
