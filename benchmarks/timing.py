"""Timing a job in a fresh process with one thread. Import this before NumPy."""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"

import multiprocessing
import resource
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import schedule_studies as studies

import rpf_opt as rpf

RELEASE = "65784ac"
_REPEATS, _SHORT = 3, 10.0  # a run of fewer seconds is repeated, and the median counts


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    status: str = ""
    cost: float = np.nan
    violation: float = np.nan  # the largest, by an exact power flow at the returned controls


@cache
def warm_up() -> None:
    case = rpf.load_case("pglib_opf_case118_ieee")
    rpf.solve_batch(case, np.tile(case.controls, (8, 1)), "default")
    rpf.solve(rpf.Schedule(case, pd.concat([studies.day(0.9, 1.0)] * 3, ignore_index=True)))
    rpf.solve(rpf.SecureOptimalPowerFlow(rpf.load_case("case9"), voltage_margin=0.02))


def violation(result: Any) -> float:
    """Of the voltage limits and the ratings, and the power that the slack had to add."""
    case, n = result.case, len(result.case.buses)
    flows = rpf.solve_batch(case, result.controls, "default")
    vm, moved = flows.voltages[:, :n], np.abs(flows.voltages - result.voltages).max()
    overload = (result.periods.loading_percent.max() / 100 - 1) * case.branches.rating.min()
    excess = [case.buses.vm_min - vm, vm - case.buses.vm_max, np.abs(flows.slack), moved, overload]
    return max(float(np.max(each)) for each in excess)


def gigabytes() -> float:
    """On Linux `ru_maxrss` would include the parent's, from before the process was replaced."""
    if (status := Path("/proc/self/status")).exists() and "VmHWM" in (text := status.read_text()):
        return int(text.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def apart(
    label: str, job: Callable[..., Run], *arguments: Any, beside: Run | None = None, **how: Any
) -> Run:
    runs: list[Run] = []
    while len(runs) < _REPEATS and sum(each.seconds for each in runs[:1]) < _SHORT:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            runs.append(pool.submit(job, *arguments, **how).result())
    run = sorted(runs)[len(runs) // 2]
    ratio = f"{run.seconds / beside.seconds:7.2f} x" if beside else ""
    print(
        f"{label:<46}{run.seconds:8.2f} s{ratio:>9}{run.gigabytes:6.2f} GB  {run.status:<11}"
        f"{run.cost:17.5f} $  violation {run.violation:.0e}",
        flush=True,
    )
    return run


@contextmanager
def in_release(folder: Path) -> Iterator[None]:
    """Processes that start meanwhile import the release, which is unpacked in `folder`."""
    if not (old := folder / "old").exists():
        command = ["git", "archive", "-o", str(folder / "old.tar"), RELEASE]
        subprocess.run(command, check=True, cwd=Path(__file__).parents[1])
        with tarfile.open(folder / "old.tar") as archive:
            archive.extractall(old, filter="data")
    sys.path.insert(0, str(old))
    yield
    sys.path.pop(0)


@contextmanager
def beside_release(folder: Path) -> Iterator[tuple[ProcessPoolExecutor, ProcessPoolExecutor]]:
    """Two lasting processes, the first with this code and the second with the release's."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as ours, ProcessPoolExecutor(1, spawn) as theirs:
        here = ours.submit(_package_file).result()
        with in_release(folder):
            there = theirs.submit(_package_file).result()
        if here == there:
            raise RuntimeError(f"both processes have imported {here}")
        yield ours, theirs


def _package_file() -> str:
    return rpf.__file__
