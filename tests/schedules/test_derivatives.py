"""The derivatives that IPOPT gets, against finite differences."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import model_of
from scipy import sparse

import rpf_opt as rpf
from rpf_opt.nlp import programs
from rpf_opt.solving.engine import in_process


def assert_derivatives(program, x, rng):
    def jacobian():
        return sparse.coo_array(
            (program.jacobian(), tuple(program.jacobian_entries)), (program.count, program.size)
        )

    step, multipliers = 1e-6 * rng.standard_normal(program.size), rng.standard_normal(program.count)
    ends = []
    for point in (x + step, x - step):
        program.move(point)
        ends.append((program.values(), 0.7 * program.gradient() + multipliers @ jacobian()))
    program.move(x)
    np.testing.assert_allclose(
        ends[0][0] - ends[1][0], 2 * (jacobian() @ step), rtol=1e-5, atol=1e-11
    )
    entries = program.hessian(0.7, multipliers), tuple(program.hessian_entries)
    half = sparse.csr_array(entries, (program.size, program.size))
    product = half @ step + half.T @ step - half.diagonal() * step
    np.testing.assert_allclose(ends[0][1] - ends[1][1], 2 * product, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("surrogate", [None, "case9"])
def test_each_round_of_an_infeasible_schedule(case9, surrogate, monkeypatch):
    kinds, rng = set(), np.random.default_rng(0)

    def checked(program, data, *others):
        kinds.add(type(program).__name__)
        assert_derivatives(program, data.start + 1e-3 * rng.standard_normal(program.size), rng)
        return programs.run_program(program, data, *others)

    monkeypatch.setattr(in_process, "run_program", checked)
    table = pd.DataFrame({"load_scale": [0.8, 1.0, 0.9]})
    model = model_of(rpf.Schedule(case9, table, ramp=0.01, surrogate=surrogate))
    model.rule = pyo.Constraint(expr=model.grid.p_from[0, 2] * model.grid.vm[1, 5] <= 0.3)
    model.grid.gen_vref[1, 2].fix(1.03)
    assert rpf.solve(model).status == "infeasible"
    assert kinds == ({"WithQuadraticTerm"} if surrogate else {"Stack", "WithQuadraticTerm"})
