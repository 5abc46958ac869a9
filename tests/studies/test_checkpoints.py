"""A run resumes from its own saved work, and from no other run's."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse

import rpf_opt as rpf
from rpf_opt.files.checkpoints import CheckpointFolder, Checkpoints
from rpf_opt.studies import scenarios

TABLE = pd.DataFrame({"load_scale": [1.1]})


@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_policy_is_known_by_its_equations(case9, tmp_path, monkeypatch, as_parameter):
    def frequency(gain, **options):
        gains[:] = [gain]
        found = rpf.solve_scenarios(case9, TABLE, "qss", policy=policy, droop=None, **options)
        return found.frequency_pu[0]

    def policy(block):
        gain = gains[0]
        if as_parameter:
            gain = block.gain = pyo.Param(initialize=gain, mutable=True)
        return {"gen_p[1]": block.setpoint["gen_p[1]"] - gain * (block.frequency - 1)}

    gains = []
    weak = frequency(10, checkpoint=tmp_path)
    strong = frequency(100, checkpoint=tmp_path)
    assert 1 - weak == pytest.approx(10 * (1 - strong))
    monkeypatch.delattr(scenarios, "solve")
    assert frequency(10, checkpoint=tmp_path) == weak


def test_the_solver_and_the_whole_surrogate_count(case9, tmp_path):
    def files_after(**options):
        rpf.solve_scenarios(case9, TABLE, "pf", checkpoint=tmp_path, **options)
        return len(list(tmp_path.iterdir()))

    assert files_after(solver="rpf_ipopt") == 1
    assert files_after(solver="auto") == 2
    assert files_after(surrogate="case9") == 3
    assert files_after(surrogate="case9") == 3
    surrogate = rpf.load_surrogate("case9")
    assert files_after(surrogate=replace(surrogate, high=surrogate.high + 0.1)) == 4


@pytest.mark.parametrize("form", [np.array, pd.Series, sparse.diags_array, list])
def test_every_digit_of_a_long_option_counts(tmp_path, form):
    def key(middle):
        values = np.ones(2001)
        values[1000] = middle
        return Checkpoints(tmp_path, {"weights": form(values)}).key

    assert key(1.0) == key(1.0) != key(1 + 1e-12)


def test_a_run_goes_on_after_another_has_removed_the_folder(tmp_path):
    store = Checkpoints(tmp_path / "saved", "settings")
    shutil.rmtree(tmp_path / "saved")
    store.save("chunk", {"x": np.arange(3)})
    assert store.load("chunk")["x"].tolist() == [0, 1, 2]


def test_a_finished_run_leaves_the_stage_that_another_shares(tmp_path):
    def run(*stages):
        folder = CheckpointFolder(tmp_path)
        for stage in stages:
            Checkpoints(folder, stage).save("chunk", {})
        return folder

    unfinished = run("samples", "long training")
    saved = set(tmp_path.iterdir())
    run("samples", "short training").remove_own_files()
    assert set(tmp_path.iterdir()) == saved
    (tmp_path / ".0a1b.partial").touch()
    unfinished.remove_own_files()
    assert not list(tmp_path.iterdir())
