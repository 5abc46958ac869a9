import numpy as np
import pytest
from answers import RPF_POINTS

import rpf_opt as rpf
from rpf_opt.grid.topology import cycle_admittance


@pytest.mark.parametrize("point", RPF_POINTS)
def test_rho_at_the_reference_voltages(case9, point):
    r = rpf.residual(case9, point["rpf"]["voltages"], point["controls"])
    assert r.shape == (19,)
    assert 0.5 * r @ r == pytest.approx(point["rpf"]["rho"], rel=1e-6)


def test_cycle_admittance(case9):
    assert cycle_admittance(case9.cycles, case9.branches) == pytest.approx([-1.42574], abs=1e-5)


def test_a_cycle_without_reactance_keeps_its_row(case9):
    data = case9.to_dict()
    data["branch"][1, 3] -= data["branch"][[1, 2, 4, 5, 7, 8], 3].sum()
    case = rpf.load_case(data)
    assert abs(cycle_admittance(case.cycles, case.branches)[0]) > 0.5


@pytest.mark.parametrize("name", ["case118", "case16ci", "case24_ieee_rts"])
def test_cycles_are_a_basis(name):
    case = rpf.load_case(name)
    cycles, buses = case.cycles.toarray(), np.eye(len(case.buses))
    assert not (cycles @ (buses[case.branches.to_bus] - buses[case.branches.from_bus])).any()
    count = len(case.branches) - len(case.buses) + len(case.islands)
    assert len(cycles) == count == (np.linalg.matrix_rank(cycles) if count else 0)


def test_bad_vectors(case9):
    with pytest.raises(rpf.InputError, match="length 12"):
        rpf.residual(case9, np.ones(18), np.ones(11))
    with pytest.raises(rpf.InputError, match=r"gen_p\[1\] is NaN"):
        rpf.residual(case9, np.ones(18), np.full(12, np.nan))


def test_edits_make_copies(case9):
    edited = case9.scale_loads({5: 2}).with_k_v({2: 50}).without_branch(5).without_generator(3)
    assert edited.control_names[:2] == ["gen_p[1]", "gen_p[2]"]
    assert (edited.loads.p[0], edited.generators.k_v[1], len(edited.branches)) == (1.8, 50, 8)
    assert (case9.loads.p[0], case9.generators.k_v.tolist(), len(case9.branches)) == (
        0.9,
        [130, 21, 13],
        9,
    )
    with pytest.raises(rpf.InputError, match="no generator 3"):
        edited.without_generator(3)
