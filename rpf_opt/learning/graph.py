"""A dataset as a graph of buses and branches, laid out as PyTorch Geometric expects."""

from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from rpf_opt.files.memory import require_memory
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import flows
from rpf_opt.grid.vectors import control_slices


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """NumPy arrays in p.u. and radians. `graph.x` is also `graph["x"]`, as in PyG's `Data`."""

    node_features: ClassVar[tuple[str, ...]] = (
        *("gen_p", "gen_k_v", "gen_k_v_vref", "load_p", "load_q"),
        *("injector_p", "injector_q", "shunt_g", "shunt_b"),
    )
    edge_features: ClassVar[tuple[str, ...]] = ("g_own", "b_own", "g_mutual", "b_mutual")

    x: np.ndarray  # by condition, bus and node feature
    y: np.ndarray  # vm, by condition and bus, with a last axis of length 1
    edge_index: np.ndarray  # the source and the target bus: each branch, then each one reversed
    edge_attr: np.ndarray  # by condition, edge and edge feature
    edge_y: np.ndarray  # the target's angle less the source's, by condition and edge
    status: np.ndarray  # 1 if closed and 0 if open, by condition and edge
    x_offset: np.ndarray  # with the next, `x = x_offset + controls @ x_weights`, reshaped
    x_weights: sparse.csr_array

    def __getitem__(self, name: str) -> Any:
        return {field.name: getattr(self, field.name) for field in fields(self)}[name]

    def __repr__(self) -> str:
        conditions, buses, _ = self.x.shape
        return f"<Graph of {buses} buses and {self.status.shape[1]} edges: {conditions} conditions>"

    def tensors(self, condition: int) -> dict[str, Any]:
        """One condition with only its closed edges, as the keywords of PyG's `Data`."""
        torch, is_closed = import_module("torch"), self.status[condition] > 0
        arrays = {"x": self.x[condition], "y": self.y[condition]}
        arrays |= {name: self[name][condition, is_closed] for name in ("edge_attr", "edge_y")}
        tensors = {name: torch.tensor(each, dtype=torch.float32) for name, each in arrays.items()}
        return tensors | {"edge_index": torch.tensor(self.edge_index[:, is_closed])}


def graph_of(case: Case, controls: np.ndarray, voltages: np.ndarray) -> Graph:
    count, buses, branches = len(controls), len(case.buses), case.branches
    values = buses * (len(Graph.node_features) + 1) + 4 * len(branches)
    require_memory(8 * count * values, f"a graph of {count:,} conditions", "use fewer samples")
    offset, weights = _node_features(case)
    status = case.equipment.applied("closed", branches.closed, controls)
    phi = voltages[:, buses:]
    ends = np.array([branches.from_bus, branches.to_bus], dtype=np.int64)
    return Graph(
        x=offset + (controls @ weights).reshape(count, *offset.shape),
        y=voltages[:, :buses, None].copy(),
        edge_index=np.hstack([ends, ends[::-1]]),
        edge_attr=_edge_features(case, controls),
        edge_y=np.hstack([phi, -phi]),
        status=np.hstack([status, status]),
        x_offset=offset,
        x_weights=weights,
    )


def _node_features(case: Case) -> tuple[np.ndarray, sparse.csr_array]:
    """Each feature is a sum over the bus's elements, so that it is linear in the controls."""
    names, parts, gens = Graph.node_features, control_slices(case), case.generators
    position = {name: k for k, name in enumerate(case.control_names)}
    offset = np.zeros((len(case.buses), len(names)))
    weights = sparse.lil_array((len(position), offset.size))

    def add(feature: str, controls: Any, buses: Any, factors: Any = 1.0) -> None:
        weights[controls, buses * len(names) + names.index(feature)] = factors

    add("gen_p", np.r_[parts.gen_p], gens.bus)
    add("gen_k_v_vref", np.r_[parts.gen_vref], gens.bus, gens.k_v)
    add("load_p", np.r_[parts.load_p], case.loads.bus)
    add("load_q", np.r_[parts.load_q], case.loads.bus)
    for injector in case.injectors:
        for key in injector.controls.keys() & {"p", "q"}:
            bus = case.require("bus", injector.bus)
            add(f"injector_{key}", position[f"{injector.name}.{key}"], bus)
    shunts, places = case.equipment.places("shunt_b")
    add("shunt_b", places % len(position), shunts)
    np.add.at(offset[:, names.index("gen_k_v")], gens.bus, gens.k_v)
    offset[:, names.index("shunt_g")] = case.buses.shunt_g
    offset[:, names.index("shunt_b")] = case.buses.shunt_b
    offset[shunts, names.index("shunt_b")] = 0.0
    return offset, sparse.csr_array(weights)


def _edge_features(case: Case, controls: np.ndarray) -> np.ndarray:
    """The admittances that give the current at each edge's source, as if the branch were closed.

    Unless a tap, a shift or an impedance is a control, all conditions share one read-only array.
    """
    is_varied = any(case.equipment.of(kind) for kind in ("tap", "shift", "impedance"))
    rows = controls.copy() if is_varied else case.controls[None]
    rows[:, case.equipment.places("closed")[1]] = 1.0
    states = sum(len(each.states) for each in case.injectors)
    branches, ends = case.branches, []
    # At equal angles, the power at an end is conj(y_own) V_own^2 + conj(y_mutual) V_own V_other.
    # So two turns of the angle, half a turn apart, give the sum and the difference of the two.
    for angle in (0.0, np.pi):
        voltages = np.r_[np.ones(len(case.buses)), np.full(len(branches), angle), np.zeros(states)]
        values = np.hstack([np.tile(voltages, (len(rows), 1)), rows])
        p_from, q_from, p_to, q_to = flows(case, values)
        ends.append(np.stack([np.hstack([p_from, p_to]), -np.hstack([q_from, q_to])], axis=-1))
    features = np.concatenate([ends[0] + ends[1], ends[0] - ends[1]], axis=-1) / 2
    return np.broadcast_to(features, (len(controls), *features.shape[1:]))
