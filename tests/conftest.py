import os

import pytest

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")  # the test workers already fill the cores
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def case9():
    import rpf_opt

    return rpf_opt.load_case("case9")


@pytest.fixture(scope="session")
def surrogate9():
    import rpf_opt

    return rpf_opt.load_surrogate("case9")


@pytest.fixture
def own_solver_names():
    """Undo `register_as_ipopt`, which would otherwise last into the other tests."""
    from pyomo.environ import SolverFactory

    before = {name: SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")}
    yield
    for name, solver in before.items():
        SolverFactory.register(name)(solver)
