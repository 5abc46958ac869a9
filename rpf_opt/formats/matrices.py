"""A `Network` as MATPOWER's matrices, with the fields that those lack."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.errors import listing
from rpf_opt.formats.network import Branch, Bus, Network
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import group_buses

_LEAST_REACTANCE = 1e-6  # p.u., for a branch without impedance that is more than a switch


class Conversion:
    """`fields` are a case's, and `load_model` has its ZIP shares. It uses up the network."""

    def __init__(self, network: Network) -> None:
        self._network, self.remarks = network, network.remarks
        self.fields: dict[str, Any] = {"version": "2", "baseMVA": network.base_mva}
        self.fields |= {"current_ratings": 1} if network.rates_current else {}
        self._join_buses()
        self._row = {number: k for k, number in enumerate(network.buses)}
        self._add_buses()
        self._add_branches()
        self._add_generators()
        self._add_dc_lines()
        self._leave_out_dark_islands()

    def _labels(self, table: str, rows: Sequence[Any]) -> None:
        self.fields[f"{table}_name"] = [each.name for each in rows]
        self.fields[f"{table}_source_id"] = [each.id for each in rows]

    def _join_buses(self) -> None:
        """Of the buses that closed switches join, a reference or else the first stands for all."""
        network, buses = self._network, self._network.buses
        numbers = np.array(list(buses), dtype=np.int64)
        row = {number: k for k, number in enumerate(buses)}
        closed = [
            [row[end] for end in each.ends]
            for each in network.branches
            if _is_switch(each)
            and each.is_on
            and all(buses[e].kind != c.ISOLATED for e in each.ends)
        ]
        group = group_buses(len(numbers), *np.reshape(closed, (-1, 2)).astype(np.int64).T)[1]
        is_plain = np.array([each.kind != c.REF for each in buses.values()])
        order = np.lexsort((numbers, is_plain))
        first = numbers[order[np.unique(group[order], return_index=True)[1]]]
        self.stands_for = dict(zip(buses, first[group].tolist(), strict=True))
        joined = {number: other for number, other in self.stands_for.items() if number != other}
        self.fields["joined_buses"] = np.reshape(list(joined.items()), (-1, 2))
        self._labels("joined", [buses[number] for number in joined])
        for number, other in joined.items():
            gone, kept = buses.pop(number), buses[other]
            kept.load, kept.shunt = kept.load + gone.load, kept.shunt + gone.shunt
            kept.vm_min, kept.vm_max = max(kept.vm_min, gone.vm_min), min(kept.vm_max, gone.vm_max)
            kept.kind = max(kept.kind, gone.kind)
        network.branches = [each for each in network.branches if not _is_switch(each)]
        for each in network.branches:
            each.ends = self.stands_for[each.ends[0]], self.stands_for[each.ends[1]]
            if each.ends[0] == each.ends[1] and each.is_on:  # a switch bridges it
                each.is_on, shunt = False, sum(each.shunts)
                buses[each.ends[0]].shunt += network.base_mva * shunt

    def _add_buses(self) -> None:
        buses: list[Bus] = list(self._network.buses.values())
        parts = np.array([[each.load.real, each.load.imag] for each in buses])
        whole, shares = parts.sum(axis=2), np.tile([0.0, 0.0, 1.0], (len(buses), 2, 1))
        np.divide(parts, whole[..., None], out=shares, where=whole[..., None] != 0)
        self.load_model = np.pad(shares.reshape(-1, 6), ((0, 0), (0, 2)))
        rest = [(e.area, e.vm, e.va, e.base_kv, e.zone, e.vm_max, e.vm_min) for e in buses]
        shunts, kinds = np.array([e.shunt for e in buses]), [e.kind for e in buses]
        columns = list(self._row), kinds, whole, shunts.real, shunts.imag, rest
        self.fields["bus"] = np.column_stack(columns)
        self._labels("bus", buses)

    def _add_branches(self) -> None:
        rows = self._network.branches
        shunts = np.array([each.shunts for each in rows], dtype=complex).reshape(-1, 2)
        charging = np.where(*(np.abs(shunts.imag).argmin(axis=1), *shunts.imag.T[::-1]))
        shunts -= 1j * charging[:, None]
        branch = np.zeros((len(rows), c.BRANCH_WIDTH))
        for row, e, half in zip(branch, rows, charging.tolist(), strict=True):
            is_usable = abs(e.impedance) >= _LEAST_REACTANCE * (e.transformer is not None) + 1e-100
            z = e.impedance if is_usable else 1j * _LEAST_REACTANCE
            row[:] = (
                *e.ends,
                z.real,
                z.imag,
                2 * half,
                *e.ratings,
                e.tap,
                e.shift,
                e.is_on,
                *e.angles,
            )
        self.fields["branch"] = branch
        self.fields |= {"branch_shunts": shunts.view(float)} if shunts.any() else {}
        if any(by_tap := [each.is_by_tap for each in rows]):
            self.fields["branch_by_tap"] = np.array(by_tap, dtype=float)
        self._labels("branch", rows)
        if any(each.transformer for each in rows):
            self.fields["branch_source_table"] = ["trafo3w" * bool(e.transformer) for e in rows]
            self.fields["branch_source_index"] = [each.transformer or 0 for each in rows]

    def _add_generators(self) -> None:
        rows, bus = self._network.generators, self.fields["bus"]
        at = np.array([self._row[self.stands_for[each.bus]] for each in rows], dtype=np.int64)
        gen = np.zeros((len(rows), c.QC2MAX + 1))
        for row, e, k in zip(gen, rows, at.tolist(), strict=True):
            is_local = self.stands_for.get(e.regulated_bus) in (None, bus[k, c.BUS_I])
            vm = e.vm if is_local and e.vm and e.vm > 0 else e.own_vm or bus[k, c.VM] or 1.0
            head = bus[k, c.BUS_I], e.power.real, e.power.imag, *e.q_limits[::-1], vm
            row[:] = *head, e.base_mva, e.is_on, *e.p_limits[::-1], *e.curve
        fixed = np.array([each.vm is None for each in rows], dtype=bool)
        holding = np.isin(np.arange(len(bus)), at[(gen[:, c.GEN_STATUS] > 0) & ~fixed])
        fixed &= (bus[at, c.BUS_TYPE] != c.REF) | holding[at]
        bus[(bus[:, c.BUS_TYPE] == c.PV) & ~holding, c.BUS_TYPE] = c.PQ
        self.fields |= {"gen": gen, "gencost": _costs(rows)}
        self.fields |= {"gen_fixed_q": fixed * 1.0} if fixed.any() else {}
        self._labels("gen", rows)
        free = [k for k, each in enumerate(rows, start=1) if not len(each.cost)]
        if len(self.fields["gencost"]) and free:
            self.remarks.append(f"generator {listing(free, 3)} has no cost, which counts as 0")

    def _add_dc_lines(self) -> None:
        if not (rows := self._network.dc_lines):
            return
        lines = np.zeros((len(rows), c.DC_WIDTH))
        for row, e in zip(lines, rows, strict=True):
            (a, b), received = e.ends, (1 - e.losses[1]) * e.sent - e.losses[0]
            head = self.stands_for[a.bus], self.stands_for[b.bus], e.is_on, e.sent, received
            limits = *(e.p_limits or (e.sent, e.sent)), *a.q_limits, *b.q_limits
            row[:] = *head, a.q, b.q, a.vm or 1.0, b.vm or 1.0, *limits, *e.losses
        self.fields |= {"dcline": lines, "dclinecost": _costs(rows)}
        if np.any(fixed := [[end.vm is None for end in each.ends] for each in rows]):
            self.fields["dcline_fixed_q"] = np.array(fixed, dtype=float)
        self._labels("dcline", rows)

    def _leave_out_dark_islands(self) -> None:
        bus, gen, branch = (self.fields[name] for name in ("bus", "gen", "branch"))
        is_on = bus[:, c.BUS_TYPE] != c.ISOLATED
        ends = [[self._row[k] for k in pair] for pair in branch[branch[:, c.BR_STATUS] != 0, :2]]
        links = np.array(ends, dtype=np.int64).reshape(-1, 2)
        island = group_buses(len(bus), *links[is_on[links].all(axis=1)].T)[1]
        supplied = [self._row[k] for k in gen[gen[:, c.GEN_STATUS] > 0, c.GEN_BUS]]
        if supplied and (dark := is_on & ~np.isin(island, island[supplied])).any():
            bus[dark, c.BUS_TYPE] = c.ISOLATED
            if (loaded := dark & bus[:, [c.PD, c.QD]].any(axis=1)).any():
                numbers = listing(bus[loaded, c.BUS_I].astype(np.int64), 3)
                self.remarks.insert(
                    0,
                    f"{bus[loaded, c.PD].sum():.4g} MW of load at bus {numbers} is left out, as "
                    "its island has no generator in service",
                )


def _is_switch(branch: Branch) -> bool:
    is_plain = branch.tap in (0, 1) and not branch.shift and not any(branch.shunts)
    return branch.impedance == 0 and is_plain and branch.transformer is None


def _costs(rows: Sequence[Any]) -> np.ndarray:
    width = max((len(each.cost) for each in rows), default=0)
    matrix = np.zeros((len(rows) if width else 0, max(width, c.COST)))
    matrix[:, c.MODEL] = c.POLYNOMIAL
    for row, each in zip(matrix, rows, strict=False):
        row[: len(each.cost)] = each.cost
    return matrix
