import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from answers import DATA, solved

import rpf_opt as rpf
from rpf_opt.learning import generation


def test_the_papers_sampler(case9):
    data = rpf.generate_dataset(case9, 3000, sampler="paper")
    gen_p, vref, load_p, load_q = np.split(data.controls, 4, axis=1)
    apparent = np.hypot(load_p, load_q)
    spans = (
        apparent.sum(axis=1),
        load_p / apparent,
        vref,
        gen_p.sum(axis=1) / apparent.sum(axis=1),
    )
    for values, ends in zip(spans, ((1, 4), (0.9, 1), (1, 1.05), (1, 1.08)), strict=True):
        assert (values.min(), values.max()) == pytest.approx(ends, abs=0.005)
    assert np.median(data.rho) > 1e-4
    feasible = rpf.generate_dataset(case9, 100, sampler="paper", feasible=True)
    assert np.abs(rpf.residual(case9, feasible.voltages, feasible.controls)).max() < 1e-8


def test_the_default_lies_on_both_sides_of_the_balance():
    case = rpf.load_case("case14")
    data = rpf.generate_dataset(case, 500, load_range=(0.5, 0.6), load_spread=0)
    assert 0.4 < (rpf.solve_batch(case, data.controls, "distributed").slack > 0).mean() < 0.6
    level = data.controls[:, case.control_names.index("load_p[3]")] / 0.942
    assert (level.min(), level.max()) == pytest.approx((0.5, 0.6), abs=0.01)


@pytest.mark.parametrize("feasible", [False, True])
def test_both_engines_give_the_same_data(case9, feasible):
    fast, pyomo = (
        rpf.generate_dataset(case9, 30, feasible=feasible, engine=e) for e in ("batch", "pyomo")
    )
    np.testing.assert_allclose(fast.controls, pyomo.controls, atol=1e-8, rtol=0)
    np.testing.assert_allclose(fast.voltages, pyomo.voltages, atol=1e-8, rtol=0)


@pytest.mark.parametrize("engine", ["batch", "pyomo"])
def test_failures_are_counted_and_left_out(case9, engine):
    rows = [case9.scale_loads(level).controls for level in (1, 9, 1.1)]
    data = rpf.generate_dataset(case9, controls=rows, feasible=True, engine=engine)
    assert (data.failed, data.controls[:, 6].tolist()) == (1, [rows[0][6], rows[2][6]])


def test_workers_do_not_change_the_data(case9):
    from distributed import Client, LocalCluster

    alone = rpf.generate_dataset(case9, 4500, seed=3)
    assert len(np.unique(alone.controls, axis=0)) == len(alone)
    assert not np.isin(
        rpf.generate_dataset(case9, 4500, seed=4).controls[:, 6], alone.controls
    ).any()
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(3) as threads,
    ):
        for executor in (client, threads):
            shared = rpf.generate_dataset(case9, 4500, seed=3, executor=executor)
            np.testing.assert_array_equal(shared.voltages, alone.voltages)

        class KillsAWorker:
            def __init__(self):
                self.inner, self.count = client.get_executor(pure=False), 0

            def submit(self, *task):
                self.count += 1
                if self.count == 4:
                    os.kill(next(iter(client.run(os.getpid).values())), 9)
                return self.inner.submit(*task)

        survived = rpf.generate_dataset(case9, 4500, seed=3, executor=KillsAWorker())
        np.testing.assert_array_equal(survived.voltages, alone.voltages)


def test_a_broken_process_pool_loses_nothing(case9):
    class Dying(ProcessPoolExecutor):
        def submit(self, function, token, job, chunk):
            return (
                super().submit(os._exit, 1)
                if chunk[0] == 2
                else super().submit(function, token, job, chunk)
            )

    with Dying(1, multiprocessing.get_context("spawn")) as pool, pytest.warns(match="2 chunks"):
        data = rpf.generate_dataset(case9, 4000, sampler="paper", executor=pool)
    np.testing.assert_array_equal(
        data.voltages, rpf.generate_dataset(case9, 4000, sampler="paper").voltages
    )


def test_an_interrupted_run_keeps_its_finished_chunks(case9, tmp_path, monkeypatch):
    whole, solve, done = (
        rpf.generate_dataset(case9, 4000, sampler="paper"),
        generation._Job.__call__,
        [],
    )

    def counted(job, chunk):
        done.append(chunk[0])
        if len(done) == 3:
            raise KeyboardInterrupt
        return solve(job, chunk)

    monkeypatch.setattr(generation._Job, "__call__", counted)
    with pytest.raises(KeyboardInterrupt):
        rpf.generate_dataset(case9, 4000, sampler="paper", checkpoint=tmp_path)
    resumed = rpf.generate_dataset(case9, 4000, sampler="paper", checkpoint=tmp_path)
    assert done == [0, 1, 2, 2, 3]
    np.testing.assert_array_equal(resumed.controls, whole.controls)
    other = rpf.generate_dataset(case9, 4000, sampler="paper", seed=1, checkpoint=tmp_path)
    assert (other.controls[0] != whole.controls[0]).all()


def test_a_saved_dataset_keeps_its_grid(tmp_path):
    case = rpf.load_case("case14")
    (data := rpf.generate_dataset(case, 20, seed=5)).save(tmp_path / "d.npz")
    again = rpf.load_dataset(tmp_path / "d.npz")
    assert (again.seed, again.recipe) == (5, data.recipe)
    np.testing.assert_array_equal(again.voltages, data.voltages)
    np.testing.assert_array_equal(again.case.cycles.toarray(), case.cycles.toarray())


def test_damaged_pickled_and_newer_datasets(tmp_path):
    path, good = tmp_path / "d.npz", dict(np.load(DATA / "dataset_v1.npz"))
    changes = {
        "version 99": {"format_version": 99},
        "damaged": {"rho": good["rho"][:3]},
        "NaN": {"voltages": good["voltages"] * np.nan},
        "(?i)pickle": {"rho": np.array([{}])},
    }
    for named, change in changes.items():
        np.savez(path, **good | change)
        with pytest.raises(rpf.InputError, match=named):
            rpf.load_dataset(path)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    data, path = rpf.load_dataset(DATA / "dataset_v1.npz"), tmp_path / "d.npz"
    path.write_text("old")
    monkeypatch.setattr(np, "savez", lambda stream, **_: stream.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        data.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_samples_surround_the_everyday_tasks():
    """This file's dispatch lacks 350 MW, and its OPF leaves generator 5 far above Pmin."""
    case = rpf.load_case("case57")
    rows = rpf.generate_dataset(case, 3000).controls
    held = rpf.OptimalPowerFlow(case)
    held.gen_p[5].fix(0)
    blocks = (rpf.ResidualPowerFlow(case), rpf.PowerFlow(case, hold_voltage=True), held)
    powers = slice(len(case.generators))
    for controls in (solved(block).controls for block in blocks):
        assert ((rows.min(axis=0) <= controls) & (controls <= rows.max(axis=0))).all()
        assert (np.abs(rows - controls)[:, powers].max(axis=1) < 0.3).sum() >= 5


def test_an_empty_dataset_is_not_evaluated(case9):
    data = rpf.Dataset(case9, np.zeros((0, 12)), np.zeros((0, 18)), np.zeros(0), 0, 0, {})
    with pytest.raises(rpf.InputError, match="empty"):
        rpf.evaluate("case9", data)


def test_a_slack_without_feasible_is_said_to_have_no_effect(case9, recwarn):
    rpf.generate_dataset(case9, 5, sampler="paper", slack=2, feasible=True)
    rpf.generate_dataset(case9, 5, sampler="paper", slack=None)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="without feasible=True") as caught:
        rpf.generate_dataset(case9, 5, sampler="paper", slack=2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", ["controls", "voltages", "rho"])
def test_a_dataset_made_by_hand_must_be_finite_and_fit_together(case9, name):
    data = rpf.generate_dataset(case9, 9, sampler="paper")
    array = getattr(data, name)
    assert getattr(replace(data, **{name: array.tolist()}), name).shape == array.shape
    for wrong, words in [(array[:8], "a row for every"), (array[0], "shape"), ("text", "numbers")]:
        with pytest.raises(rpf.InputError, match=words):
            replace(data, **{name: wrong})
    if array.ndim == 2:
        with pytest.raises(rpf.InputError, match="5 columns, but its case has"):
            replace(data, **{name: array[:, :5]})
    array[3], array[7] = np.nan, np.inf
    with pytest.raises(rpf.InputError, match=f"infinite {name} in rows 3, 7"):
        replace(data)
    with pytest.raises(rpf.InputError, match=f"infinite {name} in rows 3, 7"):
        rpf.evaluate("case9", data)
