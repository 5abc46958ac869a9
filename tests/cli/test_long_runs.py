"""A worker's death, a kill, a second run or a lack of memory loses no saved work."""

import errno
import logging
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import rpf_opt as rpf
from rpf_opt.cli import tasks
from rpf_opt.files.checkpoints import Checkpoints

PATIENCE_SECONDS = 90

# The command's own pool, on chunks whose results are far larger than a pipe's buffer.
POOL_SCRIPT = """
import time
from argparse import Namespace
from pathlib import Path
from rpf_opt.studies.parallel import run_chunks

def job(number):
    Path(f"started{number}").touch()
    while not Path("go").exists():
        time.sleep(0.01)
    return bytes([number]) * 1_000_000

if __name__ == "__main__":
    from rpf_opt.cli.running import workers
    with workers(Namespace(jobs=2, scheduler=None)) as pool:
        found = dict(run_chunks(job, {k: k for k in range(20)}, pool))
    assert found == {k: bytes([k]) * 1_000_000 for k in range(20)}
"""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def busy_pool(folder):
    """The parent and its children, once both workers are in the middle of a chunk."""
    (folder / "pool.py").write_text(POOL_SCRIPT)
    (folder / "temp").mkdir()
    environment = os.environ | {"TMPDIR": str(folder / "temp")}
    parent = psutil.Popen(
        [sys.executable, "pool.py"], cwd=folder, env=environment, stderr=subprocess.DEVNULL
    )
    children = []
    try:
        wait_until(lambda: len(list(folder.glob("started*"))) == 2)
        children = parent.children(recursive=True)
        yield parent, children
    finally:
        for process in (parent, *children):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        parent.wait()


def test_a_worker_that_dies_while_it_sends_loses_nothing(tmp_path):
    with busy_pool(tmp_path) as (parent, children):
        parent.suspend()  # nothing reads the pipe now, so a large result would stick in it
        (tmp_path / "go").touch()
        time.sleep(0.5)
        next(each for each in children if "spawn_main" in " ".join(each.cmdline())).kill()
        time.sleep(0.1)
        parent.resume()
        assert parent.wait(PATIENCE_SECONDS) == 0
        wait_until(lambda: all(map(has_ended, children)))


def test_a_killed_parent_leaves_no_process_and_no_temporary_file(tmp_path):
    with busy_pool(tmp_path) as (parent, children):
        parent.kill()
        wait_until(lambda: all(map(has_ended, children)))
    assert not list((tmp_path / "temp").iterdir())


def test_a_second_run_leaves_the_first_ones_work(run, monkeypatch):
    def save_and_stop(self, name, arrays, save=Checkpoints.save):
        save(self, name, arrays)
        raise KeyboardInterrupt

    long_run = "generate case9 -n 1500 --sampler paper -o d.npz"
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_and_stop)
        assert "resumes from d.npz.checkpoint" in run(long_run, 130)[1]
    saved = list(Path("d.npz.checkpoint").iterdir())
    assert "another run" in run("generate case9 -n 10 --sampler paper -o d.npz")[1]
    assert list(Path("d.npz.checkpoint").iterdir()) == saved != []
    run(long_run)
    assert os.listdir() == ["d.npz"]


def allocate_in_numpy():
    np.empty(2**58)


def allocate_in_casadi():
    import casadi

    casadi.DM.zeros(2**57, 1)


def allocate_in_torch():
    import torch

    torch.empty(2**58)


def allocate_in_numba():
    import numba

    numba.njit(lambda count: np.empty(count))(2**58)


def allocate_in_a_rule():
    import pyomo.environ as pyo

    pyo.ConcreteModel().row = pyo.Constraint(rule=lambda model: bytes(2**62))


def allocate_behind_another_error():
    try:
        raise OSError(errno.ENOMEM, "no room")
    except OSError:
        raise rpf.InputError("the file cannot be read") from None


@pytest.mark.parametrize(
    "allocate",
    [
        allocate_in_numpy,
        allocate_in_casadi,
        allocate_in_torch,
        allocate_in_numba,
        allocate_in_a_rule,
        allocate_behind_another_error,
    ],
)
def test_a_failed_allocation_is_one_line(run, monkeypatch, allocate):
    monkeypatch.setattr(logging.root, "handlers", [])  # with pytest's there, Pyomo prints no log
    monkeypatch.setattr(tasks, "solve", lambda *_, **__: allocate())
    out, err = run("pf case9", 2)
    assert (out, err.count("\n")) == ("", 1)
    assert "ran out of memory" in err


def test_other_errors_are_not_blamed_on_memory(run, monkeypatch):
    assert "ran out" not in run("pf bad_alloc.m", 2)[1]
    monkeypatch.setattr(tasks, "solve", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("pf case9")
