"""Convert a `Network` to MATPOWER's matrices, with extra fields for what those cannot hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.errors import listing
from rpf_opt.formats.network import CONSTANT_POWER_PART, Branch, Bus, Generator, Network
from rpf_opt.formats.validation import ZERO_IMPEDANCE
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import group_buses

# In p.u., for a branch that has no impedance but is not a plain switch. A smaller value would
# change the voltages less, but make the admittance matrix worse conditioned.
_MIN_REACTANCE = 1e-6
_CANCELLED = 1e-9  # a sum below this share of its parts is what rounding left of 0


class Conversion:
    """The conversion of one network, which is modified on the way and cannot be used again.

    `fields` holds the MATPOWER case and `load_model` its ZIP shares. `merged_into` maps each bus
    number to the bus that represents it once closed switches are merged.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self.remarks = network.remarks
        self.fields: dict[str, Any] = {"version": "2", "baseMVA": network.base_mva}
        if network.ratings_are_currents:
            self.fields["current_ratings"] = 1
        self.merged_into = _representative_buses(network)
        self._merge_buses()
        self._reconnect_branches()
        self._bus_row = {number: k for k, number in enumerate(network.buses)}
        self._add_buses()
        self._add_branches()
        self._add_generators()
        self._add_dc_lines()
        self._isolate_unsupplied_islands()

    def _add_labels(self, table: str, elements: Sequence[Any]) -> None:
        self.fields[f"{table}_name"] = [element.name for element in elements]
        self.fields[f"{table}_source_id"] = [element.id for element in elements]

    def _merge_buses(self) -> None:
        """Move each merged bus's load, shunt and limits to the bus that represents it."""
        buses = self._network.buses
        joined = {number: other for number, other in self.merged_into.items() if number != other}
        self.fields["joined_buses"] = np.reshape(list(joined.items()), (-1, 2))
        self._add_labels("joined", [buses[number] for number in joined])
        for number, other in joined.items():
            removed = buses.pop(number)
            kept = buses[other]
            kept.load = kept.load + removed.load
            kept.shunt += removed.shunt
            kept.generation += removed.generation
            kept.vm_min = max(kept.vm_min, removed.vm_min)
            kept.vm_max = min(kept.vm_max, removed.vm_max)
            kept.kind = max(kept.kind, removed.kind)

    def _reconnect_branches(self) -> None:
        """Drop the switches, and connect the other branches to the merged buses."""
        network = self._network
        network.branches = [branch for branch in network.branches if not _is_switch(branch)]
        for branch in network.branches:
            from_bus, to_bus = (self.merged_into[end] for end in branch.ends)
            branch.ends = (from_bus, to_bus)
            if from_bus == to_bus and branch.in_service:
                # A closed switch bypasses this branch, so only its shunts draw a current.
                branch.in_service = False
                network.buses[from_bus].shunt += network.base_mva * sum(branch.shunts)

    def _add_buses(self) -> None:
        buses = list(self._network.buses.values())
        for number, bus in self._network.buses.items():
            self._separate_cancelling_parts(number, bus)
        if any(bus.generation for bus in buses):
            self.fields["bus_generation"] = np.array([bus.generation for bus in buses])
        # The axes are the bus, P or Q, and the ZIP part. A bus without load has constant power.
        parts = np.array([[bus.load.real, bus.load.imag] for bus in buses])
        loads = parts.sum(axis=2)
        shares = np.tile([0.0, 0.0, 1.0], (len(buses), 2, 1))
        np.divide(parts, loads[..., None], out=shares, where=loads[..., None] != 0)
        # The model's last two columns, the dependence on frequency, are zero.
        self.load_model = np.pad(shares.reshape(-1, 6), ((0, 0), (0, 2)))

        kinds = [bus.kind for bus in buses]
        shunts = np.array([bus.shunt for bus in buses])
        last_columns = [
            (bus.area, bus.vm, bus.va, bus.base_kv, bus.zone, bus.vm_max, bus.vm_min)
            for bus in buses
        ]
        self.fields["bus"] = np.column_stack(
            [list(self._bus_row), kinds, loads, shunts.real, shunts.imag, last_columns]
        )
        self._add_labels("bus", buses)

    def _separate_cancelling_parts(self, number: int, bus: Bus) -> None:
        """ZIP shares cannot hold parts that add up to 0, but a constant impedance is a shunt."""

        def cancels() -> bool:
            parts = np.array([bus.load.real, bus.load.imag])
            return bool((np.abs(parts.sum(axis=1)) < _CANCELLED * np.abs(parts).sum(axis=1)).any())

        if bus.load[:CONSTANT_POWER_PART].any() and cancels():
            bus.shunt += bus.load[0].conjugate()
            bus.load[0] = 0
            if cancels():
                self.remarks.append(
                    f"the parts of the load at bus {number} cancel at 1 p.u., and are left out"
                )

    def _add_branches(self) -> None:
        branches = self._network.branches
        # MATPOWER's charging is the same at both ends. It takes the smaller of the two
        # susceptances, and what remains goes into `branch_shunts`.
        shunts = np.array([branch.shunts for branch in branches], dtype=complex).reshape(-1, 2)
        smaller_end = np.abs(shunts.imag).argmin(axis=1)
        half_charging = shunts.imag[np.arange(len(shunts)), smaller_end]
        shunts -= 1j * half_charging[:, None]

        matrix = np.zeros((len(branches), c.BRANCH_WIDTH))
        for row, branch, half in zip(matrix, branches, half_charging.tolist(), strict=True):
            impedance = _usable_impedance(branch)
            row[:] = (
                *branch.ends,
                impedance.real,
                impedance.imag,
                2 * half,
                *branch.ratings,
                branch.tap,
                branch.shift,
                branch.in_service,
                *branch.angle_limits,
            )
        self.fields["branch"] = matrix
        if shunts.any():
            self.fields["branch_shunts"] = shunts.view(float)
        varies_with_tap = [branch.impedance_varies_with_tap for branch in branches]
        if any(varies_with_tap):
            self.fields["branch_by_tap"] = np.array(varies_with_tap, dtype=float)
        self._add_labels("branch", branches)
        stars = [branch.star_bus or 0 for branch in branches]
        if any(stars):
            self.fields["branch_source_table"] = ["trafo3w" if star else "" for star in stars]
            self.fields["branch_source_index"] = stars

    def _add_generators(self) -> None:
        generators = self._network.generators
        bus = self.fields["bus"]
        bus_rows = np.array(
            [self._bus_row[self.merged_into[unit.bus]] for unit in generators], dtype=np.int64
        )
        gen = np.zeros((len(generators), c.QC2MAX + 1))
        for row, unit, k in zip(gen, generators, bus_rows.tolist(), strict=True):
            p_min, p_max = unit.p_limits
            q_min, q_max = unit.q_limits
            row[:] = (
                bus[k, c.BUS_I],
                unit.power.real,
                unit.power.imag,
                q_max,
                q_min,
                self._voltage_set_point(unit, bus[k]),
                unit.base_mva,
                unit.in_service,
                p_max,
                p_min,
                *unit.capability_curve,
            )

        has_fixed_q = np.array([unit.vm is None for unit in generators], dtype=bool)
        regulates = (gen[:, c.GEN_STATUS] > 0) & ~has_fixed_q
        is_regulated = np.isin(np.arange(len(bus)), bus_rows[regulates])
        # A reference bus needs a voltage. If no unit regulates it, those with a fixed Q must.
        has_fixed_q &= (bus[bus_rows, c.BUS_TYPE] != c.REF) | is_regulated[bus_rows]
        bus[(bus[:, c.BUS_TYPE] == c.PV) & ~is_regulated, c.BUS_TYPE] = c.PQ

        self.fields |= {"gen": gen, "gencost": _cost_matrix(generators)}
        if has_fixed_q.any():
            self.fields["gen_fixed_q"] = has_fixed_q.astype(float)
        if any(unit.is_swing for unit in generators):
            self.fields["gen_unlimited_q"] = np.array([1.0 * unit.is_swing for unit in generators])
        self._add_labels("gen", generators)
        without_cost = [k for k, unit in enumerate(generators, start=1) if not len(unit.cost)]
        if len(self.fields["gencost"]) and without_cost:
            self.remarks.append(
                f"generator {listing(without_cost, 3)} has no cost, which counts as 0"
            )

    def _voltage_set_point(self, unit: Generator, bus: np.ndarray) -> float:
        """Return the voltage that a generator holds at its own bus, whose matrix row is `bus`."""
        regulates_own_bus = self.merged_into.get(unit.regulated_bus) in (None, bus[c.BUS_I])
        if regulates_own_bus and unit.vm and unit.vm > 0:
            return unit.vm
        return unit.terminal_vm or bus[c.VM] or 1.0

    def _add_dc_lines(self) -> None:
        lines = self._network.dc_lines
        if not lines:
            return
        matrix = np.zeros((len(lines), c.DC_WIDTH))
        for row, line in zip(matrix, lines, strict=True):
            from_end, to_end = line.ends
            constant_loss, loss_fraction = line.losses
            p_to = (1 - loss_fraction) * line.p_from - constant_loss
            p_limits = line.p_limits or (line.p_from, line.p_from)
            row[:] = (
                self.merged_into[from_end.bus],
                self.merged_into[to_end.bus],
                line.in_service,
                line.p_from,
                p_to,
                from_end.q,
                to_end.q,
                from_end.vm or 1.0,
                to_end.vm or 1.0,
                *p_limits,
                *from_end.q_limits,
                *to_end.q_limits,
                *line.losses,
            )
        self.fields |= {"dcline": matrix, "dclinecost": _cost_matrix(lines)}
        has_fixed_q = [[end.vm is None for end in line.ends] for line in lines]
        if np.any(has_fixed_q):
            self.fields["dcline_fixed_q"] = np.array(has_fixed_q, dtype=float)
        self._add_labels("dcline", lines)

    def _isolate_unsupplied_islands(self) -> None:
        """Mark the buses of islands without a generator as isolated, and name any load lost."""
        bus, gen, branch = (self.fields[name] for name in ("bus", "gen", "branch"))
        in_service = bus[:, c.BUS_TYPE] != c.ISOLATED
        end_numbers = branch[branch[:, c.BR_STATUS] != 0, :2]
        end_rows = [[self._bus_row[number] for number in pair] for pair in end_numbers]
        links = np.array(end_rows, dtype=np.int64).reshape(-1, 2)
        _, island = group_buses(len(bus), *links[in_service[links].all(axis=1)].T)
        gen_rows = [self._bus_row[number] for number in gen[gen[:, c.GEN_STATUS] > 0, c.GEN_BUS]]
        if not gen_rows:
            return
        unsupplied = in_service & ~np.isin(island, island[gen_rows])
        bus[unsupplied, c.BUS_TYPE] = c.ISOLATED
        loaded = unsupplied & bus[:, [c.PD, c.QD]].any(axis=1)
        if loaded.any():
            numbers = listing(bus[loaded, c.BUS_I].astype(np.int64), 3)
            self.remarks.insert(
                0,
                f"{bus[loaded, c.PD].sum():.4g} MW of load at bus {numbers} is left out, as "
                "its island has no generator in service",
            )


def _representative_buses(network: Network) -> dict[int, int]:
    """Map each bus number to the bus that represents all those joined to it by closed switches.

    That is a reference bus if the group has one, and otherwise the lowest number.
    """
    buses = network.buses
    numbers = np.array(list(buses), dtype=np.int64)
    row = {number: k for k, number in enumerate(buses)}
    closed_switches = [
        [row[end] for end in branch.ends]
        for branch in network.branches
        if _is_switch(branch)
        and branch.in_service
        and all(buses[end].kind != c.ISOLATED for end in branch.ends)
    ]
    _, group = group_buses(len(numbers), *np.reshape(closed_switches, (-1, 2)).astype(np.int64).T)
    is_not_reference = np.array([bus.kind != c.REF for bus in buses.values()])
    order = np.lexsort((numbers, is_not_reference))
    _, first_of_group = np.unique(group[order], return_index=True)
    representatives = numbers[order[first_of_group]]
    return dict(zip(buses, representatives[group].tolist(), strict=True))


def _is_switch(branch: Branch) -> bool:
    is_plain = branch.tap in (0, 1) and not branch.shift and not any(branch.shunts)
    return branch.impedance == 0 and is_plain and branch.star_bus is None


def _usable_impedance(branch: Branch) -> complex:
    """A winding's star impedance is a difference, so rounding may leave it just above zero."""
    smallest = ZERO_IMPEDANCE if branch.star_bus is None else _MIN_REACTANCE
    return branch.impedance if abs(branch.impedance) >= smallest else 1j * _MIN_REACTANCE


def _cost_matrix(elements: Sequence[Any]) -> np.ndarray:
    """Return rows like those of MATPOWER's gencost, or no rows if no element has a cost."""
    width = max((len(element.cost) for element in elements), default=0)
    if not width:
        return np.zeros((0, c.COST))
    matrix = np.zeros((len(elements), max(width, c.COST)))
    matrix[:, c.MODEL] = c.POLYNOMIAL
    for row, element in zip(matrix, elements, strict=True):
        row[: len(element.cost)] = element.cost
    return matrix
