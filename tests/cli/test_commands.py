import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from answers import MATPOWER


def modules_after(code):
    script = (
        "import sys, contextlib\nfrom rpf_opt.cli import main\n"
        f"with contextlib.suppress(SystemExit): {code}\nprint(*sys.modules)"
    )
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_help_and_solving_load_only_what_they_need():
    assert not {"numpy", "pandas", "casadi", "torch"} & modules_after("main(['--help'])")
    loaded = modules_after("main(['demo'])")
    assert {"casadi", "onnx", "omlt"} <= loaded
    assert not {"torch", "numba"} & loaded
    assert not {"torch", "numba", "omlt"} & modules_after(
        "main(['opf', 'case9', '--surrogate=case9'])"
    )


def test_case9_is_matpowers(run):
    flow, _ = run("pf case9 --hold-voltage --json")
    np.testing.assert_allclose(
        [bus["vm_pu"] for bus in flow["buses"]], MATPOWER["case9"]["vm_pu"], atol=1e-7, rtol=0
    )
    assert sum(g["p_mw"] for g in flow["generators"]) == pytest.approx(319.641, abs=5e-4)
    optimum, log = run("opf case9 --json --tee")
    assert optimum["cost"] == pytest.approx(5296.6865, abs=5e-4)
    assert optimum["buses"][0]["lmp"] == pytest.approx(24.7557, abs=1e-4)
    assert "EXIT" in log


def test_tables_and_flags(run, tmp_path):
    assert "rho 2.41007" in run("rpf case9")[0]
    assert "frequency_pu 1.00003" in run("qss case9 --droop 0.04")[0]
    assert run("pf case9 --slack 2=1,3=1 --json")[0]["generators"][0]["p_mw"] == pytest.approx(72.3)
    polished, _ = run("opf case9 --surrogate case9 --polish --plot p.png --json")
    assert polished["rho"] < 1e-16 < polished["unpolished"]["rho"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_demo_and_doctor(run):
    demo, _ = run("demo --json")
    assert demo["opf"]["surrogate"]["cost"] == pytest.approx(5296.69, rel=1e-4)
    assert demo["schedule"]["exact"]["cost"] == pytest.approx(20406.146, abs=2e-3)
    assert demo["schedule"]["surrogate"]["cost"] == pytest.approx(20406.146, rel=1e-4)
    assert run("doctor --json")[0]["routes"]["in_process"]["works"]
    assert "IDAES" in run("doctor")[0]


def test_generate_train_and_use(run, tmp_path):
    assert (
        run("generate case9 -n 3000 --sampler dispatch --jobs 2 -o d.npz --json")[0]["samples"]
        == 3000
    )
    assert "held-out" in run("train d.npz --hidden 24 24 --steps 600 -o s.onnx")[0]
    assert run("opf case9 --surrogate s.onnx --json")[0]["cost"] == pytest.approx(5296.69, rel=1e-3)
    assert (
        run("evaluate s.onnx --samples 200 --plot e.svg --json")[0]["errors"]["vm_median_pu"] < 1e-3
    )
    assert sorted(file.name for file in tmp_path.iterdir()) == ["d.npz", "e.svg", "s.onnx"]


def test_scenarios_on_dask_and_own_conditions(run, tmp_path):
    from distributed import LocalCluster

    pd.DataFrame({"load_scale": [*np.linspace(0.8, 1, 20), 9]}).to_csv("s.csv", index=False)
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        out, _ = run(
            f"pf case9 --scenarios s.csv --out o.csv --scheduler {cluster.scheduler_address}", 1
        )
    assert "20 of 21" in out
    assert pd.read_csv("o.csv").slack_mw[19] == pytest.approx(-0.6601551, abs=1e-6)
    assert run("generate case9 --conditions s.csv --feasible -o d.npz --json")[0]["failed"] == 1


def test_exit_1(run, tmp_path):
    from answers import CASE9_TEXT

    (tmp_path / "heavy.m").write_text(CASE9_TEXT + "mpc.bus(:, 3) = mpc.bus(:, 3) * 5;")
    assert run("pf heavy.m --json", 1)[0]["status"] == "infeasible"
    (tmp_path / "low.m").write_text(CASE9_TEXT + "mpc.gen(:, 6) = 0.9;")
    assert "edge of the training range: gen_vref[1]" in run("pf low.m --surrogate case9", 1)[1]


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("pf missing.m", "missing.m: no such file"),
        ("pf case9 --surrogate junk.onnx", "junk.onnx: damaged"),
        ("train junk.npz -o s.onnx", "junk.npz: damaged"),
        ("pf case9 --slack 7", "no generator 7"),
        ("qss case9 --droop nan", "droop must be a finite"),
        ("pf case14 --surrogate case9 --json", "another grid"),
        ("opf case9 --penalty 5", "needs --surrogate"),
        ("opf case9 --plot p.doc", "must end in"),
        ("generate case9 -o nowhere/d.npz", "does not exist"),
        ("generate case9 -o d.npz --load-range 2 1", "low then high"),
        ("pf case9 --scenarios junk.npz --out junk.npz", "is an input"),
        ("pf", "CASE"),
    ],
)
def test_bad_input_gives_one_line_and_exit_2(run, tmp_path, line, named):
    for name in ("junk.onnx", "junk.npz"):
        (tmp_path / name).write_text("junk")
    out, err = run(line, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert named in err
