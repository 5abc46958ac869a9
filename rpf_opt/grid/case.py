"""A grid with its set points, and the edits that make a changed copy of it."""

import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from rpf_opt.errors import CaseWarning, InputError, listing, require_finite, require_positive
from rpf_opt.grid import columns as c
from rpf_opt.grid import elements, switchable, topology
from rpf_opt.grid.dc_lines import DcLines, make_dc_lines, require_usable_dc_lines
from rpf_opt.grid.equipment import Equipment, Setting, checked_setting, make_equipment, usual_values
from rpf_opt.grid.injectors import Injector, Placed, place
from rpf_opt.grid.read_only import read_only

# The default row of `Case.load_model`: the ZIP shares of P and of Q, then two frequency gains.
CONSTANT_POWER = (0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A grid. Make one with `load_case`. It never changes: each edit returns a copy.

    Its arrays are read-only. To change a number in them, edit `to_dict()` and load that.
    Buses and loads go by the file's bus number, and generators and branches by their row, from 1.
    The fields `data`, `loaded`, `load_model`, `stored_cycles`, `settings` and `has_dc_lines` are
    filled by the readers and the edits.

    Attributes:
        name: The name of the file or of the pandapower net.
        credit: Who made the data, if that is known.
        base_mva: The power of 1 p.u., in MVA.
        injectors: The components that were added.
        controls: A new array in p.u. and radians: `gen_p`, `gen_vref`, `load_p`, `load_q`, the
            injectors' controls, and then any taps, phase shifts, shunts, DC lines, impedances and
            switches.
        control_names: Their names, such as "gen_p[2]" and "store.p".
        voltage_names: The names of `vm` at each bus, then of `phi` on each branch.

    Examples:
        >>> case = rpf.load_case("case9").scale_loads(1.1).without_branch(3).with_tap(1, 0.9, 1.1)
        >>> case.control_names[-1], len(case.voltage_names)
        ('tap[1]', 17)
    """

    name: str
    data: elements.Matrices
    loaded: np.ndarray  # per bus row: whether its load is a control, even while it is zero
    load_model: np.ndarray  # per bus row: six ZIP shares and two frequency gains
    injectors: tuple[Placed, ...] = ()
    stored_cycles: np.ndarray | None = None  # the basis of a dataset or surrogate
    credit: str = ""
    settings: tuple[Setting, ...] = ()  # the parts of branches and buses that are controls
    has_dc_lines: bool = False

    def __post_init__(self) -> None:
        read_only(read_only(self).data)
        try:
            # The matrices show neither injectors nor loads that are zero for now.
            numbers = self.data.bus[:, c.BUS_I].astype(np.int64)
            in_use = self.loaded | np.isin(numbers, [each.bus for each in self.injectors])
            if (cut_off := self.data.spare & in_use).any():
                raise topology.unsupplied(numbers[cut_off])
            _ = self.islands
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def __repr__(self) -> str:
        return (
            f"<Case {self.name}: {len(self.buses)} buses, {len(self.branches)} branches, "
            f"{len(self.generators)} generators, {len(self.loads)} loads>"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Case":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Case, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def base_mva(self) -> float:
        return self.data.base_mva

    @cached_property
    def buses(self) -> elements.Buses:
        return read_only(elements.make_buses(self.data))

    @cached_property
    def generators(self) -> elements.Generators:
        return read_only(elements.make_generators(self.data, self.buses))

    @cached_property
    def loads(self) -> elements.Loads:
        return read_only(elements.make_loads(self.data, self.buses, self.loaded, self.load_model))

    @cached_property
    def branches(self) -> elements.Branches:
        switched = [each.number for each in self.settings if each.kind == "closed"]
        return read_only(elements.make_branches(self.data, self.buses, switched))

    @cached_property
    def dc_lines(self) -> DcLines:
        return read_only(make_dc_lines(self.data, self.buses, self.has_dc_lines))

    @cached_property
    def equipment(self) -> Equipment:
        return make_equipment(self.settings, self.buses, self.branches, self.dc_lines)

    @cached_property
    def islands(self) -> topology.Islands:
        return read_only(topology.find_islands(self.buses, self.branches, self.generators))

    @cached_property
    def forest(self) -> topology.Forest:
        return topology.grow_forest(self.branches, self.islands)

    @cached_property
    def cycles(self) -> sparse.csr_array:
        """The cycle basis: a row per cycle, +1 or -1 for each branch along or against it."""
        if self.stored_cycles is not None:
            return topology.cycle_matrix(self.stored_cycles, len(self.branches))
        return topology.find_cycles(self.branches, self.forest)

    @property
    def controls(self) -> np.ndarray:
        """Return a new array of the set points, in the order of `control_names`."""
        injectors = [value for each in self.injectors for value in each.controls.values()]
        equipment = [each.value for each in self.equipment.controls]
        gens, loads = self.generators, self.loads
        return np.concatenate([gens.p, gens.vref, loads.p, loads.q, injectors, equipment])

    @property
    def control_names(self) -> list[str]:
        return list(self._control_names)

    @cached_property
    def _control_names(self) -> list[str]:
        return [
            *(f"{kind}[{g}]" for kind in ("gen_p", "gen_vref") for g in self.generators.number),
            *(f"{kind}[{bus}]" for kind in ("load_p", "load_q") for bus in self.loads.number),
            *(f"{each.name}.{key}" for each in self.injectors for key in each.controls),
            *(each.name for each in self.equipment.controls),
        ]

    @property
    def voltage_names(self) -> list[str]:
        magnitudes = [f"vm[{bus}]" for bus in self.buses.number]
        return magnitudes + [f"phi[{branch}]" for branch in self.branches.number]

    def to_dict(self) -> dict[str, Any]:
        """Return copies of the matrices, which you can edit and give to `load_case`.

        Returns:
            A PYPOWER dict, which leaves out the injectors, the load models, and the choice of taps,
            shifts, shunts, impedances and switches as controls.
        """
        names = ("bus", "gen", "branch", "gencost", "branch_g", "k_v", "dcline", "dclinecost")
        matrices = {name: getattr(self.data, name).copy() for name in names}
        kept = {name: matrix for name, matrix in matrices.items() if matrix.size}
        kept |= {name: matrix.copy() for name, matrix in self.data.extras.items()}
        labels = self.data.labels.items()
        kept |= {f"{table}_{key}": list(each[key]) for table, each in labels for key in each}
        return {"version": "2", "baseMVA": self.base_mva, **kept}

    def scale_loads(self, factor: float | Mapping[int, float]) -> "Case":
        """Return a copy with other loads.

        Args:
            factor: One factor on P and Q of every load, or `{bus: factor}`.
        """
        if not isinstance(factor, Mapping):
            factor = dict.fromkeys(self.loads.number.tolist(), factor)
        factors = [require_finite("a load's factor", value) for value in factor.values()]
        bus = self.data.bus.copy()
        rows, extras = self._load_rows(factor), dict(self.data.extras)
        bus[rows, c.PD : c.QD + 1] *= np.array(factors)[:, None]
        if "bus_generation" in extras:  # it is part of the net load
            extras["bus_generation"] = extras["bus_generation"].copy()
            extras["bus_generation"][rows, 0] *= factors
        return replace(self, data=replace(self.data, bus=bus, extras=extras))

    def with_k_v(self, k_v: float | Sequence[float] | Mapping[int, float]) -> "Case":
        """Return a copy with another voltage droop.

        Args:
            k_v: In p.u. of current for a p.u. of voltage: one value, one for each generator in
                service, or `{generator: K_V}`.
        """
        numbers = self.generators.number.tolist()
        if not isinstance(k_v, Mapping):
            values = np.ravel(k_v).tolist()
            if np.ndim(k_v) == 0:
                values *= len(numbers)
            if len(values) != len(numbers):
                raise InputError(
                    f"there are {len(values)} values of K_V for {len(numbers)} generators; "
                    "give one value for all, or one for each generator in service"
                )
            k_v = dict(zip(numbers, values, strict=True))
        given = self.data.k_v.copy()
        for generator, value in k_v.items():
            self.require("generator", generator)
            given[int(generator) - 1] = require_positive(f"K_V of generator {generator}", value)
        return replace(self, data=replace(self.data, k_v=given))

    def without_branch(self, branch: int) -> "Case":
        """Return a copy with a branch out of service. If it had a switch, that goes too.

        Args:
            branch: Its number. The others keep theirs.
        """
        self.require("branch", branch)
        matrix = self.data.branch.copy()
        matrix[int(branch) - 1, c.BR_STATUS] = 0
        data = replace(self.data, branch=matrix)
        settings = without_switches_of(self, [int(branch)])
        edited = replace(self, data=data, settings=settings, stored_cycles=None)
        warn_of_spare_buses(edited, known=self.data.spare)
        return edited

    def without_generator(self, generator: int) -> "Case":
        """Return a copy with a generator out of service.

        Args:
            generator: Its number. The others keep theirs.
        """
        self.require("generator", generator)
        matrix = self.data.gen.copy()
        matrix[int(generator) - 1, c.GEN_STATUS] = 0
        data = replace(self.data, gen=matrix)
        same_branches = np.array_equal(data.spare, self.data.spare)
        cycles = self.stored_cycles if same_branches else None
        edited = replace(self, data=data, stored_cycles=cycles)
        warn_of_spare_buses(edited, known=self.data.spare)
        return edited

    def with_injector(self, injector: Injector, *, bus: int, name: str) -> "Case":
        """Return a copy with one more component.

        Args:
            injector: A `Battery`, or any other `Injector`.
            bus: Its bus's number.
            name: Its name. Its controls are called `name.control`, and follow those of the loads
                and of earlier injectors.
        """
        self.require("bus", bus)
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"an injector's name must be a Python identifier, not {name!r}")
        if any(name == each.name for each in self.injectors):
            raise InputError(
                f"{self.name} already has an injector named {name}; choose another name"
            )
        placed = place(injector, name, int(bus), elements.size_of_loads(self.loads, self.base_mva))
        return replace(self, injectors=(*self.injectors, placed))

    def with_batteries(self, table: Any) -> "Case":
        """Return a copy with a battery for each row of a table.

        Usual headings and units are read too, such as `node`, `Power (kW)`, `capacity_mwh`,
        `initial_soc`, `soc_min`, `self-discharge (%/day)`, or `round_trip_efficiency`, whose square
        root applies each way. A rating's heading must give its unit. An efficiency of at most 1
        under a heading in per cent is read as a share, with a warning. The batteries are named
        `b0`, `b1` and so on by default, and a name that is not a Python identifier is changed, with
        a warning. Any other column is refused if it holds numbers.

        Args:
            table: A DataFrame, a CSV or Excel file, or a shipped table's name. It needs `bus`,
                `power_mw` and `energy_mwh`, and may have `name`, `reactive_mvar`, `charge_power_mw`
                and the other arguments of `Battery`.
        """
        # The import is delayed because the table reader imports this module.
        return import_module("rpf_opt.tables.batteries").with_batteries(self, table)

    def with_commitment(self, units: Any) -> "Case":
        """Return a copy in which a `Schedule` decides when each of these generators runs.

        A unit that is off gives no power or reserve, and does not pay the constant of its cost.
        Where a column or a cell is left out, the case's own start-up costs and ramps count, or
        else there is no limit. A heading may name another unit, as in `Start (kW)`.

        - `min_up_h`, `min_down_h`: how long it stays on, or off, after a change.
        - `start_cost`, `stop_cost`: in $, each time.
        - `ramp_mw_per_h`: its largest change of output while it stays on.
        - `start_mw`, `stop_mw`: the most that it gives in its first and its last period on.
        - `reserve_mw`: the most spinning reserve that it can hold.
        - `hours_before`: how long it has been on, or if negative off. By default it has been on for
          longer than `min_up_h`.
        - `zone`: where its reserve counts; by default its bus's area.

        Args:
            units: A DataFrame, or a CSV or Excel file, with a row to a unit. It needs the column
                `generator`, with each one's number or name.
        """
        # The import is delayed because the table reader imports this module.
        return import_module("rpf_opt.tables.units").with_commitment(self, units)

    def with_tap(self, branch: int, low: float, high: float, step: float | None = None) -> "Case":
        """Return a copy in which the ratio at a branch's from end is the control `tap[branch]`.

        Args:
            branch: Its number.
            low: The lowest ratio.
            high: The highest ratio.
            step: With it, a decided ratio is `low + step * position`, for an integer `position`.
        """
        return self._with_setting("tap", branch, low, high, step)

    def with_phase_shifter(
        self, branch: int, low: float, high: float, step: float | None = None
    ) -> "Case":
        """Return a copy in which a branch's phase shift is the control `shift[branch]`.

        Args:
            branch: Its number.
            low: The lowest shift, in radians. It must be within a quarter turn of the file's.
            high: The highest shift, likewise.
            step: The size of a step in radians, as for `with_tap`.
        """
        return self._with_setting("shift", branch, low, high, step)

    def with_shunt(self, bus: int, low: float, high: float, step: float | None = None) -> "Case":
        """Return a copy in which a bus's whole susceptance is the control `shunt_b[bus]`.

        Args:
            bus: Its number.
            low: The lowest susceptance, in p.u. A capacitor's is positive.
            high: The highest susceptance, in p.u.
            step: The size of a step in p.u., as for `with_tap`.
        """
        return self._with_setting("shunt_b", bus, low, high, step)

    def with_impedance(self, branch: int, low: float, high: float) -> "Case":
        """Return a copy with the control `impedance[branch]`, a factor on the series impedance.

        It starts at 1. It can be a series compensator's setting, or a parameter to estimate.

        Args:
            branch: Its number.
            low: The lowest factor, above 0.
            high: The highest factor.
        """
        return self._with_setting("impedance", branch, low, high, None)

    def with_switch(self, branches: int | Iterable[int] | None = None) -> "Case":
        """Return a copy with the control `closed[k]`, 1 or 0, for each of these branches.

        Each starts at the file's status, so a tie line comes in open. An OPF or a schedule decides
        them as binaries, and no answer splits the grid.

        Args:
            branches: Their numbers. None is every branch whose loss leaves the grid whole, once
                all tie lines are closed.
        """
        if branches is None:
            numbers = switchable.branches_on_cycles(self.with_switch(switchable.open_ties(self)))
        else:
            numbers = switchable.named_branches(self, branches)
        added = (Setting("closed", number, 0.0, 1.0, None) for number in numbers)
        by_name = {each.name: each for each in (*self.settings, *added)}
        cycles = self.stored_cycles if np.isin(numbers, self.branches.number).all() else None
        return replace(self, settings=tuple(by_name.values()), stored_cycles=cycles)

    def with_dc_lines(self) -> "Case":
        """Return a copy that includes the file's DC lines.

        Each line has the controls `dc_p`, `dc_q_from` and `dc_q_to`.
        """
        require_usable_dc_lines(self.name, self.data)
        return replace(self, has_dc_lines=True)

    def _with_setting(self, kind: str, number: int, *limits: Any) -> "Case":
        """Make a tap, shift, shunt or impedance a control, which starts at the file's value.

        A second call for the same one replaces the range of the first.
        """
        element, table = ("bus", self.buses) if kind == "shunt_b" else ("branch", self.branches)
        k = self.require(element, number)
        by_tap = self.data.extras.get("branch_by_tap")
        if kind in ("tap", "shift") and by_tap is not None and by_tap[table.number[k] - 1]:
            warnings.warn(
                f"{self.name}: the impedance of branch {number} stays at its present tap's; its "
                "table by tap position is not followed when the tap moves",
                CaseWarning,
                stacklevel=3,
            )
        new = checked_setting(kind, int(table.number[k]), usual_values(kind, table)[k], *limits)
        by_name = {each.name: each for each in self.settings}
        by_name[new.name] = new._replace(stored_factor=by_name.get(new.name, new).stored_factor)
        return replace(self, settings=tuple(by_name.values()))

    def with_zip_loads(
        self,
        p: Sequence[float],
        q: Sequence[float] | None = None,
        *,
        buses: Iterable[int] | None = None,
    ) -> "Case":
        """Return a copy whose loads depend on the voltage.

        Args:
            p: The shares of constant impedance, current and power in P.
            q: The same shares in Q; by default those of `p`.
            buses: The loads' buses; by default all.
        """
        model, rows = self.load_model.copy(), self._load_rows(buses)
        for start, shares in ((0, p), (3, p if q is None else q)):
            if np.shape(shares) != (3,) or not abs(sum(shares) - 1) < 1e-9:
                raise InputError(f"ZIP shares must be three numbers that sum to 1, not {shares}")
            model[rows, start : start + 3] = shares
        return replace(self, load_model=model)

    def with_frequency_loads(
        self, p: float, q: float = 0.0, *, buses: Iterable[int] | None = None
    ) -> "Case":
        """Return a copy whose loads depend on the frequency, in a `QuasiSteadyState`.

        Args:
            p: P is multiplied by `1 + p * (frequency - 1)`, with the frequency in p.u.
            q: Likewise for Q.
            buses: The loads' buses; by default all.
        """
        model = self.load_model.copy()
        model[self._load_rows(buses), 6:] = require_finite("p", p), require_finite("q", q)
        return replace(self, load_model=model)

    @cached_property
    def _positions(self) -> dict[str, dict[int, int]]:
        """Map each element's number to its position, for each kind of element."""
        groups: dict[str, Any] = {
            "bus": self.buses,
            "branch": self.branches,
            "generator": self.generators,
            "load": self.loads,
        }
        found = {
            kind: {number: k for k, number in enumerate(table.number.tolist())}
            for kind, table in groups.items()
        }
        found["bus"] |= {bus: found["bus"][other] for bus, other in joined_buses(self).items()}
        return found

    def require(self, kind: str, number: Any) -> int:
        """Return an element's position in our arrays, or refuse one that is not in service.

        Args:
            kind: "bus", "branch", "generator" or "load".
            number: Its number in the file.
        """
        known = self._positions[kind]
        try:
            return known[None if isinstance(number, bool) else number]  # type: ignore[index]
        except (KeyError, TypeError):
            what = "load at bus" if kind == "load" else kind
            message = f"{self.name} has no {what} {number} in service"
            rows = {"generator": self.data.gen, "branch": self.data.branch}.get(kind, ())
            if type(number) is int and 1 <= number <= len(rows):
                message += ", since that one is out of service"
            raise InputError(f"{message}; it has {listing(known)}") from None

    def _load_rows(self, buses: Iterable[int] | None) -> np.ndarray:
        """Return the rows of the bus matrix for the loads at these buses, or for all loads."""
        rows = elements.live_bus_rows(self.data)[self.loads.bus]
        return rows if buses is None else rows[[self.require("load", bus) for bus in buses]]


def joined_buses(case: Case) -> dict[int, int]:
    """Map each bus behind a closed switch to the bus that stands for it in the equations."""
    pairs = case.data.joined
    return dict(pairs[np.isin(pairs[:, 1], case.buses.number)].tolist())


def without_switches_of(case: Case, numbers: Container[int]) -> tuple[Setting, ...]:
    """Return the case's settings, less the switches of the branches with these numbers."""
    return tuple(s for s in case.settings if not (s.kind == "closed" and s.number in numbers))


def without_steps(case: Case) -> Case:
    """Return the case with every tap, shift and shunt continuous."""
    if not any(each.step for each in case.settings):
        return case
    return replace(case, settings=tuple(each._replace(step=None) for each in case.settings))


def case_from_matrices(name: str, data: elements.Matrices, credit: str = "") -> Case:
    loaded = (data.bus[:, [c.PD, c.QD]] != 0).any(axis=1)
    return Case(name, data, loaded, np.tile(CONSTANT_POWER, (len(loaded), 1)), credit=credit)


def warn_of_spare_buses(case: Case, known: np.ndarray | bool = False) -> None:
    """Warn of buses that are left out of the equations, apart from those already `known`."""
    if (new := case.data.spare & np.logical_not(known)).any():
        warnings.warn(
            f"{case.name}: bus {listing(case.data.bus[new, c.BUS_I].astype(np.int64))} is left "
            "out, as its island has no load and no generator in service",
            CaseWarning,
            stacklevel=3,
        )


def require_case(case: Any) -> None:
    if not isinstance(case, Case):
        raise InputError(f"expected a case from load_case(...), not {type(case).__name__}")
