"""State estimation by weighted least squares."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.injections import read_injections
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.meters.observability import island_without_voltage, require_observable
from rpf_opt.blocks.meters.review import Meters, prepare, review
from rpf_opt.blocks.task import Task
from rpf_opt.errors import listing, require_choice
from rpf_opt.exact.flows import flow_solver
from rpf_opt.grid import currents
from rpf_opt.grid.assembly import element_outputs
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.grid.injectors import is_constant_power
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import control_vector
from rpf_opt.nlp.components import indexed, total, write
from rpf_opt.nlp.values import value_of
from rpf_opt.surrogate.surrogate import controls_in_layout
from rpf_opt.tables.measurements import Measurement, read_measurements

_TASK = Task(estimates_controls=True, prepare=prepare, review=review)
_PARTS = {"p_mw": "p", "q_mvar": "q"}  # of a bus's injection, by the type that measures it
# In standard deviations: a reading this far from a value is taken to differ from it.
_SIGNIFICANT = 3.0
# In standard deviations of its meter: a current's magnitude is rounded off over this much, since it
# has a corner at 0.
_CURRENT_SMOOTHING = 1e-2


class StateEstimation(GridBlock):
    """A Pyomo block that minimises `misfit`, the sum of `((estimate - value) / std)**2`.

    Measurements see only a bus's net injection, so one control for P and one for Q is free on each
    bus: a generator's, or else the load's. A bus with neither injects exactly nothing, unless its
    injection is metered. An unobservable set raises an `InputError` that says what is missing. The
    result's message gives the verdict of the chi-squared test at 1%.

    Args:
        case: The grid, from `load_case`.
        measurements: A net's own `net.measurement`. Or a DataFrame, or a CSV or Excel file, with
            the columns `type`, `element`, `value` and `std`, the last two in the type's unit. At a
            bus the types are `vm_pu`, `va_deg`, and `p_mw` and `q_mvar` for generation less load.
            At a branch they are `p_from_mw`, `q_from_mvar`, `i_from_ka`, and likewise with `to`.
        bad_data: If the test fails, "warn" names the meter with the largest normalised residual.
            "drop" removes it if that is above 3, and solves again until the test passes.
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
        bad_data: str = "warn",
        surrogate: Any = None,
        controls: Any = None,
        injections: Any = None,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        require_case(case)
        require_choice("bad_data", bad_data, ("warn", "drop"))
        found = read_measurements(case, measurements)
        own_loads = case.loads.number
        if surrogate is None:
            case, controls = _with_metered_loads(case, controls, found, injections)
        super().__init__(_TASK, case, surrogate, controls, injections)
        self._add_injections()
        self._free_one_control_per_injection(
            found, self.case.loads.number if surrogate else own_loads
        )
        if surrogate is None and any(meter.type.startswith("i_") for meter in found):
            self._start_from_the_cases_flow()
        self._add_misfit(found, may_drop=bad_data == "drop")
        self._add_physics(feasibility, penalty, formulation)
        require_observable(self, self._rpf_meters.jacobian(self), found)
        if lack := island_without_voltage(self, found)[0]:
            warnings.warn(lack, stacklevel=2)
        self._finish(objective, self.misfit)

    def _free_one_control_per_injection(self, meters: list[Measurement], loads: np.ndarray) -> None:
        """`loads` are the buses that have one of their own, and not only for a meter's sake."""
        gens = self.case.generators
        free: dict[tuple[int, str], Any] = {}  # by the bus's position, and "p" or "q"
        for number in loads.tolist():
            bus = self.case.require("bus", number)
            free[bus, "p"], free[bus, "q"] = self.load_p[number], self.load_q[number]
        for k in np.argsort(gens.p_max - gens.p_min, kind="stable"):  # the widest wins
            number, bus = int(gens.number[k]), int(gens.bus[k])
            free[bus, "q"] = self.gen_vref[number]
            if gens.p_max[k] > gens.p_min[k] or (gens.p_max[k] and (bus, "p") not in free):
                free[bus, "p"] = self.gen_p[number]
        held = []
        for meter in (each for each in meters if each.type in _PARTS):
            bus, part = self.case.require("bus", meter.element), _PARTS[meter.type]
            control = free[bus, part] if (bus, part) in free else self._other_control(bus, part)
            if control is not None:
                free[bus, part] = control
            elif abs(value_of(self._estimate(meter)) - meter.value) > _SIGNIFICANT * meter.std:
                held.append(meter.element)
        for control in free.values():
            control.unfix()
        if held:
            warnings.warn(
                f"{self.case.name}: the surrogate has no input for the power at bus "
                f"{listing(dict.fromkeys(held))}, so that is held although a meter reads another; "
                "estimate on the exact equations, or train a surrogate with a load there",
                stacklevel=3,
            )

    def _other_control(self, bus: int, part: str) -> Any:
        """For a metered bus without a generator or a load of its own: an injector's, if any."""
        number = int(self.case.buses.number[bus])
        injectors = [
            each for each in self.case.injectors if self.case.require("bus", each.bus) == bus
        ]
        controls = [self.injector_control[e.name, part] for e in injectors if is_constant_power(e)]
        if number in self.loads:
            controls.append(self.component(f"load_{part}")[number])
        # One that is free already follows the user's own equations.
        return min(controls, key=lambda control: control.fixed, default=None)

    def _start_from_the_cases_flow(self) -> None:
        """A current's magnitude fits two directions of flow, and the start chooses between them."""
        own = layout(self)
        controls = np.array([[control.value for control in own.controls]])
        solver = flow_solver(self.case, power_slack(self.case, "default"), True)
        flow = solver.solve(controls, False, alone=True)
        if not np.isnan(flow.rho[0]):
            write(own.voltages, flow.voltages[0])

    def _add_misfit(self, meters: list[Measurement], may_drop: bool) -> None:
        angles = self._metered_angles(meters)
        errors = [
            (angles[k] if k in angles else self._estimate(meter) - meter.value) / meter.std
            for k, meter in enumerate(meters)
        ]
        rows = range(1, len(errors) + 1)
        self.error = indexed(pyo.Expression, rows, errors)
        squares, weights = [error**2 for error in self.error.values()], []
        if may_drop:
            self.is_used = pyo.Param(rows, initialize=1.0, mutable=True)
            weights = list(self.is_used.values())
            squares = [weight * square for weight, square in zip(weights, squares, strict=True)]
        self.misfit = pyo.Expression(expr=total(squares))
        self._rpf_meters = Meters(meters, weights)

    def _estimate(self, meter: Measurement) -> Any:
        """The expression of what a meter of magnitude, power or current measures."""
        quantity, *end, _ = meter.type.split("_")
        if not end:
            name = "vm" if quantity == "vm" else f"{quantity}_injected"
            bus = self.case.buses.number[self.case.require("bus", meter.element)]
            return self.component(name)[int(bus)]
        p, q = (self.component(f"{part}_{end[0]}")[meter.element] for part in "pq")
        if quantity != "i":
            return p if quantity == "p" else q
        buses = getattr(self.case.branches, f"{end[0]}_bus")
        vm = layout(self).voltages[buses[self.case.require("branch", meter.element)]]
        return pyo.sqrt((p**2 + q**2) / vm**2 + (_CURRENT_SMOOTHING * meter.std) ** 2)

    def _metered_angles(self, meters: list[Measurement]) -> dict[int, Any]:
        """Return each angle less its reading, by the meter's position.

        Angles count from the file's reference angle. If the reference bus's own meter reads
        another, the phasor units have a zero of their own, which is estimated too.
        """
        case, phi = self.case, layout(self).voltages[len(self.case.buses) :]
        buses = {
            k: case.require("bus", m.element) for k, m in enumerate(meters) if m.type == "va_deg"
        }
        zeros = {}
        for k, bus in buses.items():
            difference = math.remainder(meters[k].value - case.buses.va[bus], math.tau)
            if bus in case.islands.reference_bus and abs(difference) > _SIGNIFICANT * meters[k].std:
                zeros[int(case.buses.number[bus])] = difference
        if zeros:
            self.angle_zero = pyo.Var(list(zeros), initialize=zeros)
        parents = {step[1]: step for step in case.forest.steps} if buses else {}
        differences = {}
        for k, bus in buses.items():
            terms = []
            while bus in parents:
                bus, _, branch, sign = parents[bus]
                terms.append(sign * phi[branch])
            if (reference := int(case.buses.number[bus])) in zeros:
                terms.append(self.angle_zero[reference])
            angle = total([float(case.buses.va[bus]), *terms])
            turns = round((value_of(angle) - meters[k].value) / math.tau)
            differences[k] = angle - (meters[k].value + turns * math.tau)
        return differences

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


def _with_metered_loads(
    case: Case, controls: Any, meters: list[Measurement], injections: Any
) -> tuple[Case, Any]:
    """Give a load to each metered bus that has nothing else to take up what its meter reads."""
    gens = case.generators
    supplied = [*case.loads.bus, *gens.bus[(gens.p_max > gens.p_min) | (gens.p_max != 0)]]
    supplied += [case.require("bus", e.bus) for e in case.injectors if is_constant_power(e)]
    supplied += [case.require("bus", each.bus) for each in read_injections(case, injections)]
    metered = [case.require("bus", meter.element) for meter in meters if meter.type in _PARTS]
    added = np.setdiff1d(metered, supplied).astype(np.int64)
    if not len(added):
        return case, controls
    loaded = case.loaded.copy()
    loaded[live_bus_rows(case.data)[added]] = True
    extended = replace(case, loaded=loaded)
    if controls is None or isinstance(controls, Mapping):
        return extended, controls
    return extended, controls_in_layout(case, extended, control_vector(case, controls))
