"""What a researcher's own graph network needs: the data as a graph, and the solve's gradient."""

import numpy as np
import pytest
import torch
from pypower.ext2int import ext2int
from pypower.makeYbus import makeYbus

import rpf_opt as rpf


class RecoveringLoad(rpf.Injector):
    def __init__(self):
        self.controls, self.states = {"p": 0.2}, {"g": 0.2}

    def current(self, vm, u, x):
        return -x.g * vm, 0.1 * x.g**2

    def dynamics(self, vm, u, x):
        return [u.p - x.g * vm**2]


@pytest.fixture(scope="module")
def data():
    case = rpf.load_case("case14").with_switch().with_shunt(9, 0, 0.3).with_impedance(3, 0.8, 1.2)
    case = case.with_injector(rpf.PowerInjector(0.1, 0.02), bus=7, name="wind")
    return rpf.generate_dataset(case, 40, outages=1, feasible=True)


def test_the_edges_hold_pypowers_admittances():
    case = rpf.load_case("case14")
    graph = rpf.generate_dataset(case, controls=case.controls).graph()
    matrices = ext2int(case.to_dict())
    right = makeYbus(case.base_mva, matrices["bus"], matrices["branch"])[0].toarray()
    (source, target), features = graph.edge_index, graph.edge_attr[0]
    found = np.diag(graph.x[0, :, -2] + 1j * graph.x[0, :, -1])
    np.add.at(found, (source, source), features[:, 0] + 1j * features[:, 1])
    np.add.at(found, (source, target), features[:, 2] + 1j * features[:, 3])
    assert found == pytest.approx(right)


def test_the_graph_alone_gives_kirchhoffs_laws(data):
    """So it leaves out nothing that the voltages depend on."""
    graph = data.graph()
    for k in range(len(data)):
        one = {name: each.numpy() for name, each in graph.tensors(k).items()}
        x, vm = dict(zip(graph.node_features, one["x"].T, strict=True)), one["y"][:, 0]
        (source, target), y = one["edge_index"], one["edge_attr"] @ np.kron(np.eye(2), [[1], [1j]])
        currents = y[:, 0] * vm[source] + y[:, 1] * vm[target] * np.exp(1j * one["edge_y"])
        power = (x["shunt_g"] - 1j * x["shunt_b"]) * vm**2
        np.add.at(power, source, vm[source] * currents.conj())
        q = vm * (x["gen_k_v_vref"] - x["gen_k_v"] * vm) + x["injector_q"] - x["load_q"]
        assert power == pytest.approx(x["gen_p"] + x["injector_p"] - x["load_p"] + 1j * q, abs=1e-4)
    assert set(graph["status"].sum(axis=1)) == {38, 40}
    x = graph.x_offset + (data.controls @ graph.x_weights).reshape(graph.x.shape)
    assert x == pytest.approx(graph.x)


def test_pytorch_geometric_takes_it(data):
    from torch_geometric.data import Batch, Data

    graph = data.graph()
    samples = [Data(**graph.tensors(k)) for k in range(4)]
    assert all(each.validate() for each in samples)
    assert Batch.from_data_list(samples).num_nodes == 4 * 14


@pytest.mark.parametrize("slack", [None, "default", "distributed", "frequency"])
def test_the_gradient_is_that_of_finite_differences(case9, slack):
    case = case9.with_switch([3, 5]).with_tap(1, 0.9, 1.1).with_frequency_loads(1.5)
    case = case.with_injector(RecoveringLoad(), bus=7, name="town")
    rows = np.tile(case.controls, (2, 1))
    rows[1, 0] += 1.0  # far from the balance, where the residual's curvature counts
    rows[1, -1] = 0.0
    controls = torch.tensor(rows, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda u: rpf.exact_voltages(case, u, slack), controls, eps=1e-4, atol=1e-5, rtol=1e-4
    )


def test_an_array_gives_an_array_and_a_row_without_a_solution_gives_no_gradient(case9):
    right = rpf.solve(rpf.PowerFlow(case9)).voltages
    assert rpf.exact_voltages(case9, case9.controls, "default") == pytest.approx(right, abs=1e-7)
    rows = np.array([case9.controls, case9.scale_loads(9).controls])
    controls = torch.tensor(rows, dtype=torch.float32, requires_grad=True)
    voltages = rpf.exact_voltages(case9, controls, "default")
    assert voltages.dtype == torch.float32 and voltages[1].isnan().all()
    voltages.nansum().backward()
    assert controls.grad[0].any() and not controls.grad[1].any()
