"""Work that cannot fit in memory is refused before it starts, with both figures."""

import re
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

import rpf_opt as rpf
from rpf_opt.cli import main
from rpf_opt.files import memory
from rpf_opt.learning import fitting, generation, memory_needs
from rpf_opt.learning.schedules import training as schedule_training

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limits are read from /proc.")

GB = 10**9
DAY = pd.DataFrame({"load_scale": [0.8, 1.0]})
REFUSAL = r"needs about \S+ [MG]B of memory, but only \S+ [MG]B is available"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Write stand-ins for the kernel's files. The machine has 2.048 GB free, with its swap."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    write({"proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable: 1500000 kB\nSwapFree: 500000 kB"})
    return write


@pytest.fixture
def no_work(monkeypatch):
    def fail(*_, **__):
        pytest.fail("The work started.")

    monkeypatch.setattr(generation, "find_operating_points", fail)
    monkeypatch.setattr(generation, "run_chunks", fail)
    monkeypatch.setattr(schedule_training, "plan_sampler", fail)
    monkeypatch.setattr(schedule_training.ScheduleSampler, "conditions", fail)
    monkeypatch.setattr("rpf_opt.learning.adapting.draw_conditions", fail)
    monkeypatch.setattr("rpf_opt.learning.training.fit_scaling", fail)


def adapt(name, **options):
    surrogate = rpf.load_surrogate(name)
    return surrogate.adapt(surrogate.case, **options)


def zeros(case, rows):
    """A dataset that takes no memory, since all its rows are one row."""
    arrays = (np.broadcast_to(0.0, shape) for shape in ((rows, 12), (rows, 18), (rows,)))
    return rpf.Dataset(case, *arrays, seed=0, failed=0, recipe={})


TOO_LARGE = {
    "generate": lambda case: rpf.generate_dataset(case, 10**9),
    "beyond a float": lambda case: rpf.generate_dataset(case, 10**400),
    "beyond an int64": lambda case: rpf.generate_dataset(case, np.int64(2**62)),
    "wide layers": lambda case: rpf.train(case, hidden=(30_000, 30_000)),
    "numpy widths": lambda case: rpf.train(case, hidden=np.array([2**32, 2**32])),
    "many layers": lambda case: rpf.train(case, hidden=[1000] * 100),
    "L-BFGS history": lambda case: rpf.train(case, hidden=(2000, 2000), optimizer="lbfgs"),
    "given dataset": lambda case: rpf.train(zeros(case, 20), hidden=(30_000, 30_000)),
    "given controls": lambda case: rpf.train(case, controls=case.controls, hidden=(10**7,)),
    "data fit, copies do not": lambda case: rpf.train(case, samples=5 * 10**6, features="linear"),
    "schedule samples": lambda case: rpf.train(case, periods=DAY, samples=10**9),
    "schedule layers": lambda case: rpf.train(case, periods=DAY, hidden=(30_000, 8, 30_000)),
    "adapt": lambda case: adapt("case9", samples=10**6),
    "adapt a schedule": lambda case: adapt("feeder", samples=10**9),
    "evaluate": lambda case: rpf.evaluate("case9", samples=5 * 10**6),
    "evaluate a dataset": lambda case: rpf.evaluate("case9", zeros(case, 3 * 10**6)),
    "evaluate a schedule": lambda case: rpf.evaluate("feeder", samples=10**9),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_work_that_is_too_large_does_not_start(case9, system, no_work, name):
    with pytest.raises(rpf.InputError, match=REFUSAL + " on this machine; .*fewer samples"):
        TOO_LARGE[name](case9)


@pytest.mark.parametrize("line", ["generate -n 1000000000", "train --hidden 30000 30000"])
def test_a_command_gives_one_line_under_a_cap(line, no_work, tmp_path, capfd):
    import resource

    command, *options = line.split()
    output = tmp_path / ("out.npz" if command == "generate" else "out.onnx")
    before = resource.getrlimit(resource.RLIMIT_AS)
    mapped = int((memory._PROC / "self" / "statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + GB // 2, before[1]))
    try:
        code = main([command, "case9", *options, "-o", str(output)])
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    (message,) = capfd.readouterr().err.splitlines()
    assert code == 2 and re.search(REFUSAL, message) and "ulimit -v" in message
    assert 0 < int(re.search(r"only (\d+) MB", message)[1]) < 600
    assert not list(tmp_path.iterdir())


CGROUP_V2 = {
    "proc/self/cgroup": "0::/jobs/ours",
    "cgroup/jobs/ours/memory.max": "max",
    "cgroup/jobs/memory.max": GB,
    "cgroup/jobs/memory.current": 900_000_000,
    "cgroup/jobs/memory.stat": "anon 1\nactive_file 200000000\ninactive_file 400000000",
}
CGROUP_V1_IN_A_CONTAINER = {
    "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/unseen\n0::/",
    "cgroup/memory/memory.limit_in_bytes": GB,
    "cgroup/memory/memory.usage_in_bytes": 500_000_000,
    "cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100000000",
}


@pytest.mark.parametrize(
    ("files", "available", "words"),
    [
        ({}, 2_048_000_000, "2.05 GB is available on this machine"),
        (CGROUP_V2, 700_000_000, "700 MB is available .*cgroup"),
        (CGROUP_V1_IN_A_CONTAINER, 600_000_000, "600 MB is available .*cgroup"),
    ],
)
def test_the_tightest_limit_counts(system, files, available, words):
    system(files)
    memory.require_memory(available, "this", "ask for less")
    with pytest.raises(rpf.InputError, match=words):
        memory.require_memory(available + 1, "this", "ask for less")


def test_without_proc_the_installed_memory_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    with pytest.raises(rpf.InputError, match="on this machine"):
        memory.require_memory(10**18, "this", "ask for less")


def test_the_estimate_is_near_the_measured_peak(case9, monkeypatch):
    rng, estimates = np.random.default_rng(0), []
    arrays = (rng.random(shape) for shape in ((40_000, 12), (40_000, 18), 40_000))
    data = rpf.Dataset(case9, *arrays, seed=0, failed=0, recipe={})
    # Random rows have no power flow to evaluate, and tracing the solver's start-up is slow.
    monkeypatch.setattr("rpf_opt.learning.training.evaluate", lambda surrogate, _: surrogate)
    monkeypatch.setattr(memory_needs, "require_memory", lambda size, *_: estimates.append(size))
    tracemalloc.start()
    try:
        rpf.train(data, features="linear")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.7 * peak < estimates[0] < 1.1 * peak


@pytest.mark.parametrize("options", [{"sampler": "paper"}, {"periods": DAY}])
def test_an_allocation_that_fails_in_torch_is_a_memory_error(case9, monkeypatch, options):
    monkeypatch.setattr(fitting._Run, "advance", lambda *_: torch.empty(2**60, dtype=torch.int8))
    with pytest.raises(MemoryError, match="narrower layers"):
        rpf.train(case9, samples=30, hidden=(4,), steps=1, progress=False, **options)


def test_torch_that_cannot_be_loaded_is_named(case9, monkeypatch):
    def fail(name):
        raise ImportError("libtorch_cpu.so: failed to map segment from shared object")

    monkeypatch.setattr("rpf_opt.learning.training.import_module", fail)
    with pytest.raises(rpf.InputError, match=r"could not be loaded.*cap on its memory"):
        rpf.train(case9)
