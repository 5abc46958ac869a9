"""One task for each row of a table of conditions."""

import json
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.blocks.power_flow import PowerFlow
from rpf_opt.blocks.qss import QuasiSteadyState
from rpf_opt.blocks.rpf import ResidualPowerFlow
from rpf_opt.errors import InputError, listing, require_choice
from rpf_opt.files.access import PathLike
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.case import Case, require_case
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.results.result import Result
from rpf_opt.solving.solve import solve
from rpf_opt.studies.options import require_options
from rpf_opt.studies.parallel import run_chunks
from rpf_opt.studies.policy_key import policy_key
from rpf_opt.studies.scenario_flows import solved_flows
from rpf_opt.surrogate.surrogate import as_surrogate, matching_case
from rpf_opt.tables.conditions import Conditions, read_conditions

TASKS: dict[str, Callable[..., Any]] = {
    "rpf": ResidualPowerFlow,
    "pf": PowerFlow,
    "qss": QuasiSteadyState,
    "opf": OptimalPowerFlow,
}
_CHUNK = 10
_OUTPUTS = {
    "generators": {"p_mw": "gen_p_mw", "q_mvar": "gen_q_mvar", "vref_pu": "gen_vref_pu"},
    "buses": {"vm_pu": "vm_pu", "va_deg": "va_deg", "lmp": "lmp"},
}


def solve_scenarios(
    case: Case,
    scenarios: Any,
    task: str = "pf",
    *,
    surrogate: Any = None,
    polish: bool = False,
    solver: str | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    omlt: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Solve one task for each row of a table.

    Exact power flows and quasi-steady states are solved as one batch. Only the rows that fail there
    go to a block, as do all if you name a `solver` or a `policy`.

    Args:
        case: The grid, from `load_case`.
        scenarios: A DataFrame, or a CSV or Excel file, whose headings give their units, as
            `load_p_mw[5]` does. In a DataFrame, "" keeps the case's value, and NaN is invalid.
        task: "rpf", "pf", "qss" or "opf".
        surrogate: A `Surrogate`, a shipped name or an `.onnx` path. None is the exact equations.
        polish: As for `solve`.
        solver: As for `solve`, by name.
        executor: Workers: an executor of `concurrent.futures`, or a Dask client.
        checkpoint: A folder for finished work, from which the same call resumes.
        progress: Shows a bar on a terminal or in a notebook.
        omlt: As for `solve`.
        **options: Those of the task's block.

    Returns:
        A row for each, with its label under `scenario`, its `status` and `message`, the result's
        figures, and a column for each generator's power and each bus's voltage and price. A row
        that cannot be read has the status "invalid".

    Examples:
        >>> table = pd.DataFrame({"load_scale": [1.0, 5.0]})
        >>> rpf.solve_scenarios(rpf.load_case("case9"), table, "opf").status.tolist()
        ['solved', 'infeasible']
    """
    require_case(case)
    require_choice("task", task, TASKS)
    if "controls" in options:
        raise InputError("the scenarios set the controls; leave out controls=")
    require_options(f"the task {task}", options, TASKS[task], solve_scenarios)
    table = read_conditions(case, scenarios)
    case = table.case
    if surrogate is not None:
        surrogate = as_surrogate(surrogate)
        case = matching_case(surrogate, case)
    if isinstance(options.get("decide"), Iterator):  # each worker reads it, and so does the key
        options["decide"] = list(options["decide"])
    settings = {**options, "surrogate": surrogate}
    is_batch = task in ("pf", "qss") and not (surrogate or solver or options.get("policy"))
    if solver is None:  # in process, where the block stays built
        solver = "auto" if task == "opf" and any(e.step for e in case.settings) else "rpf_ipopt"
    job = _Job(case, table.case.control_names, task, settings, polish, solver, bool(omlt))
    block = job.block()  # a bad option is reported here, not by each worker
    if task == "opf":
        _warn_of_decided_columns(block, table)
    key = None if checkpoint is None else [job.checkpoint_key(), table.faults, is_batch]
    store = Checkpoints(checkpoint, key, table.controls)

    left = np.arange(len(table.controls))
    with progress_bar(progress, total=len(left), unit="scenarios") as bar:
        parts, readable = [], np.setdiff1d(left, list(table.faults))
        for part in solved_flows(block, table.controls, readable) if is_batch else ():
            parts.append(part)
            bar.update(len(part))
        left = np.setdiff1d(left, [row for part in parts for row in part.index])
        if len(left):
            parts.append(_by_blocks(job, table, left, store, executor, bar))
    return _labelled(pd.concat(parts), table)


def _by_blocks(
    job: "_Job", table: Conditions, left: np.ndarray, store: Checkpoints, executor: Any, bar: tqdm
) -> pd.DataFrame:
    rows = [(table.controls[k], table.faults.get(k, "")) for k in left.tolist()]
    chunks = dict(enumerate(rows[first : first + _CHUNK] for first in range(0, len(rows), _CHUNK)))
    done = {n: json.loads(str(saved["rows"])) for n in chunks if (saved := store.load(f"rows{n}"))}
    bar.update(sum(map(len, done.values())))
    for number, answers in run_chunks(
        job, {n: c for n, c in chunks.items() if n not in done}, executor
    ):
        store.save(f"rows{number}", {"rows": np.array(json.dumps(answers))})
        done[number] = answers
        bar.update(len(answers))
    answers = [row for number in chunks for row in done[number]]
    columns = list(max(answers, key=len) | {k: 0 for row in answers for k in row})
    return pd.DataFrame(answers, left, columns)


def _warn_of_decided_columns(block: Any, table: Conditions) -> None:
    own = set(block.case.control_names)
    decided = [name for name in table.given if name in own and not block.control(name).fixed]
    if decided:
        warnings.warn(
            f"{table.source}: the column {listing(table.given[name] for name in decided)} gives "
            f"only a starting value, since the OPF decides {listing(decided)}; "
            "to hold a control at the table's values, leave it out of decide",
            stacklevel=3,
        )


def _labelled(answers: pd.DataFrame, table: Conditions) -> pd.DataFrame:
    """`scenario` comes first. Where several columns label a row, each follows it."""
    if not answers.index.is_monotonic_increasing:
        answers = answers.sort_index()
    answers.index, labels = pd.RangeIndex(len(answers)), {"scenario": table.labels}
    for name, cells in table.label_columns.items():
        if cells != table.labels:
            labels[f"{name}_label" if name in answers else name] = cells
    for place, (name, cells) in enumerate(labels.items()):
        answers.insert(place, name, cells)  # in place, since a year's table is large
    return answers


@dataclass(eq=False)
class _Job:
    case: Case
    names: list[str]  # of the table's controls; a surrogate's case may have other loads
    task: str
    options: dict[str, Any]
    polish: bool
    solver: str
    omlt: bool
    blocks: dict[int, Any] = field(default_factory=dict)  # one for each thread

    def __reduce__(self) -> tuple[Any, ...]:
        solving = (self.polish, self.solver, self.omlt)
        return _Job, (self.case, self.names, self.task, self.options, *solving)

    def block(self) -> Any:
        if (thread := threading.get_ident()) not in self.blocks:
            self.blocks[thread] = TASKS[self.task](self.case, **self.options)
        return self.blocks[thread]

    def checkpoint_key(self) -> list[Any]:
        """Everything besides the table that the answers depend on."""
        options = dict(self.options)
        if options.get("policy") is not None:
            options["policy"] = policy_key(self.block())
        solver: Any = self.solver
        if not isinstance(solver, str):  # a Pyomo solver object
            solver = [type(solver), dict(getattr(solver, "options", {}))]
        return [self.case, self.names, self.task, options, self.polish, solver, self.omlt]

    def __call__(self, chunk: list[tuple[np.ndarray, str]]) -> list[dict[str, Any]]:
        base = dict(zip(self.case.control_names, self.case.controls.tolist(), strict=True))
        block, rows = self.block(), []
        for controls, fault in chunk:
            if fault:
                rows.append({"status": "invalid", "message": fault})
                continue
            changes = dict(zip(self.names, controls.tolist(), strict=True))
            block.set_controls(base | {name: v for name, v in changes.items() if v or name in base})
            rows.append(_row(solve(block, self.solver, self.polish, omlt=self.omlt)))
        return rows


def _row(result: Result) -> dict[str, Any]:
    row: dict[str, Any] = {"status": result.status, "message": result.message}
    for name in ("cost", "rho", "slack_mw", "frequency_pu"):
        if (value := getattr(result, name)) is not None:
            row[name] = value
    if (check := result.check) is not None:
        row |= {"check_ok": check.ok, "message": check.message or result.message}
    if result.status == "solved":
        row["violations"] = len(result.violations)
        if "at_limit" in (generators := result.generators):
            row["at_q_limit"] = " ".join(map(str, generators.index[generators.at_limit != ""]))
        for table, columns in _OUTPUTS.items():
            for column, heading in columns.items():
                values = getattr(result, table)[column].dropna()
                row |= {f"{heading}[{k}]": float(value) for k, value in values.items()}
        row |= result.equipment.value.to_dict()
    return row
