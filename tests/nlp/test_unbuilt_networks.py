"""A network's OMLT block is built when something looks at it, and only then."""

import pickle

import pyomo.environ as pyo
import pytest
from answers import executable, model_of, solved
from omlt import OmltBlock

import rpf_opt as rpf


def is_built(model):
    return "omlt" in vars(model.grid.learned.network)


@pytest.fixture
def model(case9, surrogate9):
    model = model_of(rpf.OptimalPowerFlow(case9, surrogate=surrogate9))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def test_solving_in_process_and_copying_build_nothing(model):
    assert solved(model, polish=True).unpolished.buses.lmp[5] == pytest.approx(25.0, abs=0.02)
    pyo.assert_optimal_termination(pyo.SolverFactory("rpf_ipopt").solve(model))
    twins = [model.clone(), pickle.loads(pickle.dumps(model))]
    assert not any(map(is_built, [model, *twins]))
    for twin in twins:
        pyo.assert_optimal_termination(executable().solve(twin))
        assert pyo.value(twin.grid.cost) == pytest.approx(5296.69, abs=0.02)
    assert not is_built(model)


@pytest.mark.parametrize(
    "look",
    [
        lambda m, path: m.grid.learned.network.omlt,
        lambda m, path: m.find_component("grid.learned.network.omlt"),
        lambda m, path: list(m.component_data_objects(pyo.Constraint, active=True)),
        lambda m, path: m.nvariables(),
        lambda m, path: m.write(str(path / "m.nl")),
        lambda m, path: m.write(str(path / "m.gms")),
        lambda m, path: rpf.solve(m, executable()),
    ],
)
def test_whatever_looks_finds_the_whole_block_at_the_solution(model, look, tmp_path):
    cost = solved(model).cost
    look(model, tmp_path)
    assert is_built(model) and isinstance(model.grid.learned.network.omlt, OmltBlock)
    for each in model.grid.learned.network.component_data_objects(pyo.Constraint):
        assert pyo.value(each.body) == pytest.approx(pyo.value(each.upper), abs=1e-7)
    assert solved(model).cost == pytest.approx(cost, rel=1e-7)
