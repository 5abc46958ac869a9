"""`schedule`, and `train --periods`."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from answers import ROOT

import rpf_opt as rpf

DAY = "schedule case9 --periods day.csv"
EVENING = "schedule feeder --periods evening.csv"


@pytest.fixture(autouse=True)
def tables(run):
    Path("day.csv").write_text("when,load_scale\nnight,0.6\nnoon,1\nevening,1.2\n")
    Path("b.csv").write_text("bus,power_mw,energy_mwh,start\n5,20,30,0.5\n")
    pd.read_csv(ROOT / "cases" / "feeder_week.csv")[41:46].to_csv("evening.csv", index=False)


def test_the_shipped_week_by_name_takes_the_surrogates_batteries(run):
    out, err = run("schedule feeder --periods feeder_week --surrogate feeder")
    assert float(out.splitlines()[1].split()[1]) == pytest.approx(20406.146, rel=1e-4)
    assert "market, village, farm" in err
    assert len(out.splitlines()) < 40


def test_one_period_is_matpowers_opf_for_its_length(run):
    Path("one.csv").write_text("load_scale\n1\n")
    found, log = run("schedule case9 --periods one.csv --hours 0.5 --json --tee")
    assert found["cost"] == pytest.approx(5296.6865 / 2, abs=5e-4)
    assert "EXIT" in log


def test_the_decisions_have_a_row_to_a_period(run):
    out, _ = run(f"{DAY} --batteries b.csv --hours 1,2,0.5 --ramp 1=0.05 -o r.csv --plot p.png")
    assert "wrote r.csv, r_decisions.csv" in out
    assert list(pd.read_csv("r.csv").when) == ["night", "noon", "evening"]
    decisions, generators = pd.read_csv("r_decisions.csv"), pd.read_csv("r_generators.csv")
    assert list(decisions.when) == ["night", "noon", "evening"]
    np.testing.assert_allclose(decisions.filter(like="gen_p_mw").stack(), generators.p_mw)
    np.testing.assert_allclose(decisions.filter(like="gen_vref").stack(), generators.vref_pu)
    drawn = (decisions["b0.p_mw"] * [1, 2, 0.5]).cumsum()
    np.testing.assert_allclose(decisions["b0.energy_mwh"], 15 - drawn, atol=1e-5)
    assert decisions["b0.energy_mwh"][0] == pytest.approx(30, abs=1e-4)
    np.testing.assert_allclose(np.diff(decisions["gen_p_mw[1]"]), [25, 6.25], atol=1e-4)
    assert pd.read_csv("r_summary.csv").cost[0] == pytest.approx(pd.read_csv("r.csv").cost.sum())
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_json_decide_and_the_status(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    found, err = run(f"{DAY} --batteries b.csv --decide gen_p gen_vref --json -o r.json")
    assert json.loads(Path("r.json").read_text()) == found
    assert [row["b0.p_mw"] for row in found["decisions"]] == [0, 0, 0]
    assert "solving 3 periods" in err


def test_batteries_in_another_order_and_polishing(run):
    pd.read_csv(ROOT / "cases" / "feeder_batteries.csv")[::-1].to_csv("turned.csv", index=False)
    found, err = run(f"{EVENING} --batteries turned.csv --surrogate feeder --polish --json")
    assert found["cost"] == pytest.approx(found["unpolished"]["cost"], rel=1e-4)
    assert err == ""


def test_an_infeasible_schedule_names_periods_and_limits(run):
    out, err = run(f"{EVENING} -o r.csv --plot p.svg", 1)
    assert "vm[3,36] >= 0.95" in out
    assert "3 (2025-06-03 20:00)" in err
    assert "r.csv is not written" in err
    assert (Path("r.csv").exists(), Path("p.svg").exists()) == (False, True)


def test_quarter_hours_are_not_silently_hours(run):
    Path("day.csv").write_text("time,load_scale\n2025-01-01 23:45,1\n2025-01-02 00:00,1\n")
    for flags, hours in (("", 0.25), ("--hours 1", 1.0)):
        out, err = run(f"{DAY} --json {flags}")
        assert [row["hours"] for row in out["periods"]] == [hours] * 2 and not err


def test_train_for_a_schedule_and_use_it(run):
    study = "--periods day.csv --batteries b.csv --decide gen_p[1] b0.p"
    run(f"train case9 {study} --features linear -n 100 -o s.onnx")
    assert rpf.load_surrogate("s.onnx").recipe["schedule"]["decide"] == ["gen_p[1]", "b0.p"]
    assert not list(Path().glob("*.checkpoint"))


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("schedule case9", "--periods"),
        ("schedule case9 --periods week", "shipped: feeder_week"),
        ("schedule case9 --periods=", "--periods is empty"),
        (f"{DAY} --batteries feeder_batteries", "line 2: case9 has no bus 24"),
        (f"{DAY} --surrogate feeder", "another grid"),
        (f"{DAY} --surrogate case9 --batteries b.csv", "trained with no batteries"),
        (f"{DAY} --hours 1,2", "each of the 3 periods"),
        (f"{DAY} --hours 15min", "such as 0.25"),
        (f"{DAY} --ramp 10%", "such as 0.1"),
        (f"{DAY} --ramp 7=0.1", "no generator 7"),
        (f"{DAY} --decide b0", "no control b0"),
        (f"{DAY} --out day.csv", "is an input"),
        (f"{DAY} --batteries b.csv --out b.csv", "is an input"),
        (f"{DAY} --plot p.doc", "must end in"),
        ("train case9 --periods day.csv -o day.csv", "is an input"),
        ("train case9 --batteries b.csv -o s.onnx", "--batteries needs --periods"),
        ("train case9 --periods day.csv --no-bypass -o s.onnx", "--no-bypass does not go with"),
        ("train d.npz --periods day.csv -o s.onnx", "not a dataset"),
    ],
)
def test_bad_input_gives_one_line_and_exit_2(run, line, named):
    out, err = run(line, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert named in err
    assert sorted(os.listdir()) == ["b.csv", "day.csv", "evening.csv"]


def test_adapt_follows_a_changed_file_and_another_table(run):
    opened = rpf.load_case("case9").without_branch(3)
    rpf.save_case(opened, "opened.m")
    assert "rpf-opt adapt" in run("opf opened.m --surrogate case9", 2)[1]
    run("adapt case9 opened.m -o opened.onnx")
    found, _ = run("opf opened.m --surrogate opened.onnx --json")
    assert found["cost"] == pytest.approx(run("opf opened.m --json")[0]["cost"], rel=1e-4)

    table = "feeder --periods feeder_week --count 24"
    run(f"adapt feeder {table} -o day.onnx")
    found, _ = run(f"schedule {table} --surrogate day.onnx --json")
    exact, _ = run(f"schedule {table} --batteries feeder_batteries --json")
    assert found["cost"] == pytest.approx(exact["cost"], rel=1e-7)


def test_adapt_names_what_it_cannot_follow_and_writes_nothing(run):
    assert "new control b0.p" in run("adapt case9 case9 --batteries b.csv -o a.onnx", 2)[1]
    assert not Path("a.onnx").exists()


def test_a_commitment_with_shedding(run):
    Path("units.csv").write_text("generator,start_cost,hours_before\n3,100,-2\n")
    Path("peak.csv").write_text("load_scale\n0.2\n2.8\n")
    line = "schedule case9 --periods peak.csv --commitment units.csv --shed 500"
    out, _ = run(f"{line} -o r.csv --plot p.png")
    assert "MWh of load is shed" in out
    assert pd.read_csv("r_generators.csv").query("generator == 3").on.tolist() == [0, 1]
    assert (pd.read_csv("r.csv").shed_mw > 0).tolist() == [False, True]
    assert "units.csv" in run(f"{line} -o units.csv", 2)[1]


def test_corrective_security_on_both_commands(run):
    Path("one.csv").write_text("load_scale\n1\n")
    secure = (
        "pglib_opf_case5_pjm --secure --rating-factor 1.2 --voltage-margin 0.04 --corrective 0.2"
    )
    for command in (f"opf {secure}", f"schedule {secure} --periods one.csv"):
        found, _ = run(f"{command} --json")
        assert found["cost"] == pytest.approx(18753.03, abs=0.05)
        assert max(row["raised_mw"] for row in found["outages"]) > 50
        assert run(f"{command} --generator-outages 2 3 --json", 1)[0]["status"] == "infeasible"
    assert "--secure" in run("opf case9 --corrective 0.1", 2)[1]
