import re

import numpy as np
import pytest
import scipy.io
from answers import CASE9_TEXT, MATPOWER, pypower_flow, solved

import rpf_opt as rpf
from rpf_opt.formats import loading as reading
from rpf_opt.formats import names

pytestmark = pytest.mark.filterwarnings("ignore::rpf_opt.CaseWarning")


def load(tmp_path, content):
    path = tmp_path / "mine.m"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rpf.load_case(path)


def assert_same(a, b):
    for name in ("bus", "gen", "branch", "gencost", "k_v"):
        np.testing.assert_array_equal(a.to_dict()[name], b.to_dict()[name])


@pytest.mark.parametrize("name", [name for name in MATPOWER if name != "about"])
def test_loads_are_matpowers(name):
    case, answer = rpf.load_case(name), MATPOWER[name]
    assert case.buses.number.tolist() == answer["bus"]
    assert case.loads.p.sum() * case.base_mva == pytest.approx(answer["load_mw"], rel=1e-6)
    assert case.loads.q.sum() * case.base_mva == pytest.approx(
        answer["load_mvar"], rel=1e-6, abs=1e-9
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(tmp_path, case9, encoding, end):
    text = (CASE9_TEXT + "% Zürich, 50 °C\n").replace("\n", end)
    assert_same(load(tmp_path, text.encode(encoding)), case9)


def test_syntax_that_real_files_use(tmp_path):
    case = load(
        tmp_path,
        """function mpc = mine
        mpc.version = '2'; mpc.baseMVA = 100;
        mpc.bus = [ % a comment
            1, 3, 0, 0, 0, 0, 1, 1, 0, 12/sqrt(3), 1, 1.1, 0.9
        %   5 1 9 9 0 0 1 1 0 0 1 1.1 0.9;
            7 1 50/3  -50/3 0 0 1 1 0 0 1 1.1 ...
              0.9 ];
        mpc.gen = [1 0 0 Inf -Inf 1 0 1 Inf 0];
        mpc.branch = [1 7 0.01 0.1 0 0 0 0 0 0 1 -360 360];
        mpc.bus_name = {'50% A'; 'B'};
        fixed = 0;
        if fixed
            mpc.bus(:, 3) = 0;
        end
        [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) * 2^2;
        """,
    )
    np.testing.assert_allclose(case.controls[2:], [2 / 3, -2 / 3])
    assert np.isfinite(case.generators.k_v).all()


@pytest.mark.parametrize(
    "statement",
    ["system('echo');", "mpc = scale_load(2, mpc);", "for k = 1:3, mpc.bus(k, 3) = 0; end"],
)
def test_other_statements_are_refused_by_line(tmp_path, statement):
    line = CASE9_TEXT.count("\n") + 1
    with pytest.raises(rpf.InputError, match=f"line {line}"):
        load(tmp_path, CASE9_TEXT + statement)


def test_a_short_row_is_named_by_its_line(tmp_path):
    lines = CASE9_TEXT.split("\n")
    k = next(k for k, line in enumerate(lines) if "0.0576" in line) + 2
    lines[k] = " ".join(lines[k].split()[:5]) + ";"
    with pytest.raises(rpf.InputError, match=f"line {k + 1}"):
        load(tmp_path, "\n".join(lines))


@pytest.mark.parametrize(
    ("matrix", "place", "value", "named"),
    [
        ("branch", (2, 1), 77, "branch 3.*77"),
        ("gen", (1, 0), 77, "generator 2.*77"),
        ("branch", (0, 3), 0, "branch 1.*impedance"),
        ("branch", ([1, 2], 10), 0, "island of bus 5"),
        ("bus", (4, 2), np.nan, "bus row 5.*NaN"),
        ("bus", (4, 0), 4, "bus 4"),
    ],
)
def test_faults_name_their_element(case9, matrix, place, value, named):
    data = case9.to_dict()
    data[matrix][place] = value
    with pytest.raises(rpf.InputError, match=named):
        rpf.load_case(data)


def test_limits_of_size_and_nesting(tmp_path):
    with pytest.raises(rpf.InputError, match="nest"):
        load(tmp_path, CASE9_TEXT + "x = " + "(" * 5000 + "1" + ")" * 5000)
    with (tmp_path / "big.m").open("wb") as stream:
        stream.truncate(reading.MAX_FILE + 1)
    with pytest.raises(rpf.InputError, match="limit of 64 MB"):
        rpf.load_case(tmp_path / "big.m")


def test_damaged_files_raise_only_input_errors(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(300):
        text = list(CASE9_TEXT)
        for k in rng.integers(len(text), size=3):
            text[k] = rng.choice(list("[](){};,'%=-e.:9\n "))
        try:
            load(tmp_path, "".join(text))
        except rpf.InputError as error:
            refused += "mine" in str(error)
    assert refused > 50


def test_names(monkeypatch):
    assert len(rpf.load_case("pglib_opf_case30_ieee__api").buses) == 30
    with pytest.raises(rpf.InputError, match="Did you mean case118"):
        rpf.load_case("cse118")
    monkeypatch.setattr(names, "find_spec", lambda package: None)
    with pytest.raises(FileNotFoundError, match=re.escape("rpf-opt[cases]")):
        rpf.load_case("case118")


def test_dc_lines_give_a_warning():
    with pytest.warns(rpf.CaseWarning, match="dcline"):
        rpf.load_case("case_RTS_GMLC")


def test_an_isolated_bus_is_left_out_with_what_it_touches(case9):
    data = case9.to_dict()
    data["bus"][2, 1] = 4
    case = rpf.load_case(data)
    assert (3 in case.buses.number, 3 in case.generators.number, 4 in case.branches.number) == (
        False,
    ) * 3


@pytest.mark.parametrize("wrapped", [True, False])
def test_mat_files(tmp_path, case9, wrapped):
    scipy.io.savemat(
        tmp_path / "mine.mat", {"mpc": case9.to_dict()} if wrapped else case9.to_dict()
    )
    assert_same(rpf.load_case(tmp_path / "mine.mat"), case9)
    (tmp_path / "mine.mat").write_bytes((tmp_path / "mine.mat").read_bytes()[:300])
    with pytest.raises(rpf.InputError, match=r"mine\.mat"):
        rpf.load_case(tmp_path / "mine.mat")


def test_pypowers_integer_dict():
    from pypower.api import case9

    result = solved(rpf.PowerFlow(rpf.load_case(case9()), hold_voltage=True))
    np.testing.assert_allclose(result.buses.vm_pu, pypower_flow(case9())["bus"][:, 7], atol=1e-8)


@pytest.mark.parametrize("name", ["case14", "example_simple", "create_cigre_network_mv"])
def test_pandapowers_converter(name):
    import pandapower
    import pandapower.networks
    from pandapower.converter.pypower import to_ppc

    net = getattr(pandapower.networks, name)()
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    result = solved(rpf.PowerFlow(rpf.load_case(to_ppc(net)), hold_voltage=True))
    ours = result.buses.loc[net._pd2ppc_lookups["bus"][net.bus.index]]
    np.testing.assert_allclose(ours.vm_pu, net.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(ours.va_deg, net.res_bus.va_degree, atol=1e-5)
