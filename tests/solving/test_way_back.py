"""A result goes back into the user's net, and into files that are all of one run."""

import copy
import json
import resource
import signal
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from answers import solved
from library_grids import feeder, phasors, random_net, runpp

import rpf_opt as rpf
from rpf_opt.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
FEEDER = ["schedule", "feeder", "--periods", "feeder_week", "--batteries", "feeder_batteries"]


def returned(result, net, period=None):
    before = copy.deepcopy(net)
    back = result.to_pandapower(net, period)
    found, ours = runpp(back), phasors(result if period is None else result[period])
    np.testing.assert_allclose(found, ours[found.index], atol=1e-7, rtol=0)
    assert pp.toolbox.nets_equal(net, before) and len(found) == len(
        ours.index.intersection(net.bus.index)
    )
    return back


def test_an_opf_goes_back_with_its_cost():
    net = pandapower.networks.case14()
    case = rpf.load_case(net).without_branch(3).with_shunt(8, 0, 0.4)
    result = solved(rpf.OptimalPowerFlow(case, injections={4: (-0.1, 0.02)}))
    back = returned(result, net)
    assert not back.line.in_service[2] and back.sgen.name.tolist() == ["injection_4"]
    assert back.res_ext_grid.p_mw[0] == pytest.approx(result.generators.p_mw[1], abs=1e-5)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_taps_shifts_impedances_and_switches_go_back(side):
    net = random_net(1)
    net.trafo["tap_side"], net.trafo["in_service"], net.trafo3w["tap_side"] = side, True, "hv"
    net.line.loc[4, "in_service"], net.switch["closed"] = False, True
    case = rpf.load_case(net, check=False)
    first = len(net.line) + 1
    case = case.with_tap(first, 0.8, 1.2).with_tap(first + 2, 0.8, 1.2).with_switch([2, 5])
    case = case.with_phase_shifter(first + 1, -0.3, 0.3).with_impedance(1, 0.5, 2)
    own = dict(zip(case.control_names, case.controls, strict=True))
    controls = {name: own[name] + 0.0125 for name in own if name.startswith(("tap", "shift"))}
    controls |= {"closed[2]": 0, "closed[5]": 1, "impedance[1]": 1.5}
    back = returned(solved(rpf.PowerFlow(case, controls=controls)), net)
    assert back.line.in_service[[1, 4]].tolist() == [False, True]
    assert (back.trafo.tap_pos[0] != net.trafo.tap_pos[0]) == (side == "hv")


def test_a_period_goes_back_with_its_batteries_and_curtailment():
    net = feeder(1.0, 2.0)
    pp.create_sgen(net, 2, 3.0), pp.create_storage(net, 1, 0, 2.0, sn_mva=1.0, index=4)
    profiles = {"load.p_mw": pd.DataFrame({0: [0.5, 1.5]})}
    study = rpf.load_study(net, profiles, price=[-10, 90], batteries=True, curtail=True)
    result = solved(rpf.Schedule(*study))
    first, second = returned(result, net, 0), returned(result, net, 1)
    assert [first.sgen.p_mw[0], second.sgen.p_mw[0]] == pytest.approx([0, 3], abs=1e-5)
    assert first.storage.p_mw[4] == pytest.approx(1.0, abs=1e-5)
    assert first.sgen.set_index("name").p_mw["load difference"] == pytest.approx(0.5)
    with pytest.raises(rpf.InputError, match="give period="):
        result.to_pandapower(net)


def test_another_net_is_refused_or_named(case9):
    result = solved(rpf.PowerFlow(rpf.load_case(feeder(1.0, 2.0))))
    with pytest.raises(rpf.InputError, match="no line 1"):
        result.to_pandapower(feeder(1.0))
    with pytest.warns(rpf.CaseWarning, match="runpp's voltages differ"):
        result.to_pandapower(feeder(1.0, 2.0, km=5))
    with pytest.raises(rpf.InputError, match="not read from a pandapower net"):
        solved(rpf.PowerFlow(case9)).to_pandapower(feeder(1.0))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_save_writes_what_the_command_writes(tmp_path, case9):
    (tmp_path / "day.csv").write_text("load_scale\n0.8\n1\n")
    runs = {
        "opf": (["opf", "case9"], rpf.OptimalPowerFlow(case9)),
        "day": (
            ["schedule", "case9", "--periods", str(tmp_path / "day.csv")],
            rpf.Schedule(case9, tmp_path / "day.csv"),
        ),
    }
    for name, (words, block) in runs.items():
        assert main([*words, "-o", str(tmp_path / name)]) == 0
        files = rpf.solve(block).save(tmp_path / f"own_{name}")
        assert contents(tmp_path / name) == {file.name: file.read_bytes() for file in files}
    failed = rpf.solve(rpf.OptimalPowerFlow(case9.scale_loads(5)))
    with pytest.raises(rpf.InputError, match="no solution"):
        failed.save(tmp_path / "opf")
    assert json.loads(failed.save(tmp_path / "r.json")[0].read_text())["status"] == "infeasible"


def test_a_shorter_or_another_run_leaves_none_of_the_earlier_ones_files(tmp_path, case9):
    for count in ("3", "2"):
        assert (
            main(
                [
                    *FEEDER,
                    "--count",
                    count,
                    "-o",
                    str(tmp_path / "r.csv"),
                    "--save",
                    str(tmp_path / "c.m"),
                ]
            )
            == 0
        )
    assert sorted(file.name for file in tmp_path.glob("*.m")) == ["c_0.m", "c_1.m"]
    (tmp_path / "r_outages.csv").write_text("my own notes\n")
    written = solved(rpf.PowerFlow(case9)).save(tmp_path / "r.csv")
    assert set(tmp_path.glob("*.csv")) == {*written, tmp_path / "r_outages.csv"}


@pytest.mark.parametrize("name", ["r.csv", "r.xlsx"])
def test_a_full_disk_leaves_the_earlier_run_whole(tmp_path, name):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, 15_000))

    out = ["-o", str(tmp_path / name)]
    assert main([*FEEDER, "--count", "2", *out]) == 0
    before = contents(tmp_path)
    words = [sys.executable, "-B", "-m", "rpf_opt.cli", *FEEDER, "--count", "12", *out]
    done = subprocess.run(words, preexec_fn=limit, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1, done.stderr
    assert contents(tmp_path) == before
