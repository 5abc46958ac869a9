"""What the commands print, and what `--out` writes."""

import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from answers import CASE9_TEXT, MATPOWER

from rpf_opt.cli import status

TABLES = ("buses", "generators", "branches", "injectors", "islands", "violations", "summary")
HEAVY = CASE9_TEXT + "mpc.bus(:, 3) = mpc.bus(:, 3) * 5;"


def test_the_default_power_flow_says_that_voltages_droop(run):
    drooped, held = run("pf case33bw")[0], run("pf case33bw --hold-voltage")[0]
    assert "0.9035" in drooped
    assert sum("--hold-voltage" in line for line in drooped.splitlines()) == 1
    assert "0.9131" in held
    assert "--hold-voltage" not in held
    Path("s.csv").write_text("load_scale\n1\n")
    assert "--hold-voltage" in run("pf case9 --scenarios s.csv")[0]
    assert "--hold-voltage" not in run("pf case9 --scenarios s.csv --hold-voltage")[0]


def test_a_large_grid_prints_a_summary_and_writes_every_row(run):
    out, err = run("pf case118 --hold-voltage --out r.csv")
    assert len(out.splitlines()) < 70
    assert "lowest voltages, 5 of 118" in out
    assert "wrote r.csv, r_generators.csv" in out
    assert err == ""
    buses = pd.read_csv("r.csv")
    assert list(buses.bus) == list(range(1, 119))
    np.testing.assert_allclose(buses.vm_pu, MATPOWER["case118"]["vm_pu"], atol=1e-7, rtol=0)
    assert [len(pd.read_csv(f"r_{name}.csv")) for name in ("generators", "branches")] == [54, 186]
    assert list(pd.read_csv("r_summary.csv").status) == ["solved"]


@pytest.mark.parametrize("folder", ["out", "out/", "load_1.05"])
def test_a_folder_takes_a_file_for_each_table(run, folder):
    for _ in range(2):  # a new folder, then one that exists
        run(f"opf case9 --out {folder}")
        assert sorted(os.listdir(folder)) == sorted(f"{name}.csv" for name in TABLES)
    assert pd.read_csv(f"{folder}/summary.csv").cost[0] == pytest.approx(5296.6865, abs=5e-4)


def test_a_json_file_holds_what_json_prints(run):
    Path("s.csv").write_text("load_scale\n0.9\n1\n")
    for line in ("opf case9", "pf case9 --scenarios s.csv"):
        printed, err = run(f"{line} --json --out r.json")
        assert json.loads(Path("r.json").read_text()) == printed
        assert err == "wrote r.json\n"


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--out a.xls", "not .xls; give a.csv"),
        ("--out A.ODS --scenarios r_branches.csv", "not .ods; give A.csv"),
        ("--out a.csv.gz", "not .gz; give a.csv\n"),
        ("--out=", "is empty"),
        ("--out nowhere/r.csv", "does not exist"),
        ("--out nowhere/out", "does not exist"),
        ("--out r.csv --surrogate r_branches.csv", "r_branches.csv: this is an input"),
        ("--out r_branches.csv/", "this is a file"),
        ("--out . --scenarios r_branches.csv", "this is a folder"),
    ],
)
def test_a_bad_output_is_refused_before_the_case_is_read(run, flags, named):
    Path("r_branches.csv").write_text("load_scale\n1\n")
    out, err = run(f"pf missing.m {flags}", 2)
    assert (out, err.count("\n")) == ("", 1)
    assert named in err
    assert os.listdir() == ["r_branches.csv"]


def test_only_json_keeps_a_point_that_is_no_solution(run):
    Path("heavy.m").write_text(HEAVY)
    Path("r.csv").write_text("earlier")
    assert "still holds an earlier run" in run("pf heavy.m --out r.csv", 1)[1]
    assert Path("r.csv").read_text() == "earlier"
    run("pf heavy.m --out r.json", 1)
    assert json.loads(Path("r.json").read_text())["status"] == "infeasible"
    assert sorted(os.listdir()) == ["heavy.m", "r.csv", "r.json"]


@pytest.mark.parametrize("name", ["r.csv", "r.json"])
def test_a_full_disk_leaves_the_earlier_file(run, monkeypatch, name):
    def full(_):
        raise OSError(28, "No space left on device")

    Path(name).write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in run(f"pf case9 --out {name}", 2)[1]
    assert (os.listdir(), Path(name).read_text()) == ([name], "earlier")


def test_a_label_stays_text(run):
    Path("s.csv").write_text('scenario,load_scale\n=1+1,1\n"a, b",1\n007,1\n')
    run("pf case9 --scenarios s.csv --out o.csv")
    assert list(pd.read_csv("o.csv", dtype=str).scenario) == ["'=1+1", "a, b", "007"]


def test_many_scenarios_print_the_worst(run):
    scales = [*np.linspace(0.8, 1.1, 80), *["none"] * 25]
    pd.DataFrame({"load_scale": scales}).to_csv("s.csv", index=False)
    out, _ = run("pf case9 --scenarios s.csv", 1)
    assert len(out.splitlines()) < 60
    assert "lowest voltages, 5 of 105" in out
    assert "and 5 more that are not solved" in out
    assert "80 of 105 scenarios solved" in out


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("pf case118 --json", "building the model of 118 buses"),
        ("pf case9 --scenarios s.csv --json", "2/2"),
        ("generate case9 -n 20 -o d.npz --json", "20/20"),
    ],
)
def test_only_a_terminal_sees_the_status(run, monkeypatch, line, shown):
    Path("s.csv").write_text("load_scale\n0.9\n1\n")
    assert run(line)[1] == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert shown in run(line)[1]


def test_the_status_fits_its_line_and_is_erased_after_an_error(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "10")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with pytest.raises(KeyboardInterrupt), status.doing("reading the case"):
        raise KeyboardInterrupt
    assert capsys.readouterr().err == "reading t\r\r         \r"


def test_a_closed_standard_error_is_no_terminal(run, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert "solved" in run("pf case9")[0]


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("opf case9 --surrogate case9 --polish", 0),
        ("opf case118", 0),
        ("opf case30 --secure --voltage-margin 0.05", 1),
        ("outages case30", 0),
        ("opf case9 --scenarios wide.csv", 1),
        ("schedule feeder --periods feeder_week --count 24 --surrogate feeder", 0),
        ("schedule feeder --periods feeder_week", 1),
        ("doctor", 0),
    ],
)
def test_what_is_printed_fits_100_columns_and_has_no_noise(run, tmp_path, line, code):
    (tmp_path / "wide.csv").write_text(f"scenario,load_scale\n{'long name ' * 12},1\nheavy,5\n")
    out, _ = run(line, code)
    assert max(map(len, out.splitlines())) <= 100
    assert not re.search(r"\de-(09|[1-9]\d)", re.sub(r"polishing: .*rho.*", "", out))
