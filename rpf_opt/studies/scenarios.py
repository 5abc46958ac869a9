"""Solve one task for each row of a table of conditions."""

import json
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from rpf_opt.blocks.injections import read_injections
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
# The tasks whose exact equations the array solver can solve without Pyomo.
_BATCH_BLOCKS = (PowerFlow, QuasiSteadyState)

# The scenarios that a worker solves, and a checkpoint saves, at a time. Fewer would lose less work
# to an interruption, but make more files and messages.
_SCENARIOS_PER_CHUNK = 10

# For each table of a result, the columns that are reported, and their headings in our table.
_REPORTED_COLUMNS = {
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
        executor: An executor of `concurrent.futures`, or a Dask client, to share out the work.
        checkpoint: A folder for finished work, from which the same call resumes.
        progress: Shows a bar on a terminal or in a notebook.
        omlt: As for `solve`.
        **options: The options of the task's block.

    Returns:
        A row for each scenario, with its label under `scenario`, its `status` and `message`, the
        result's figures, and a column for each generator's power and each bus's voltage and price.
        A row that cannot be read has the status "invalid".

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
    block_class = TASKS[task]
    injections = read_injections(case, options.get("injections"))
    if not all(each.is_constant for each in injections):
        raise InputError(
            "scenarios take only numbers as injections, since your own model is not solved with "
            "them; build the block once, and call its set_controls for each scenario"
        )
    needs_blocks = surrogate or solver or injections or options.get("policy")
    is_batch = block_class in _BATCH_BLOCKS and not needs_blocks
    if solver is None:
        # The in-process IPOPT keeps the block built from row to row, but it takes no integers.
        is_discrete = any(each.step or each.kind == "closed" for each in case.settings)
        has_integers = block_class is OptimalPowerFlow and is_discrete
        solver = "auto" if has_integers else "rpf_ipopt"
    job = _Job(case, table.case.control_names, task, settings, polish, solver, bool(omlt))
    block = job.block()  # a bad option is reported here, not by each worker
    if isinstance(block, OptimalPowerFlow):
        _warn_of_decided_columns(block, table)
    key = None if checkpoint is None else [job.checkpoint_key(), table.faults, is_batch]
    checkpoints = Checkpoints(checkpoint, key, table.controls)

    remaining = np.arange(len(table.controls))
    parts = []
    with progress_bar(progress, total=len(remaining), unit="scenarios") as bar:
        if is_batch:
            readable = np.setdiff1d(remaining, list(table.faults))
            for part in solved_flows(block, table.controls, readable):
                parts.append(part)
                bar.update(len(part))
            remaining = np.setdiff1d(remaining, [row for part in parts for row in part.index])
        if len(remaining):
            parts.append(_solve_by_blocks(job, table, remaining, checkpoints, executor, bar))
    return _with_labels(pd.concat(parts), table)


def _solve_by_blocks(
    job: "_Job",
    table: Conditions,
    rows: np.ndarray,
    checkpoints: Checkpoints,
    executor: Any,
    bar: tqdm,
) -> pd.DataFrame:
    """Solve these rows of the table one by one through Pyomo, unless a checkpoint has them."""
    scenarios = [(table.controls[k], table.faults.get(k, "")) for k in rows.tolist()]
    solved = {}
    unsolved = {}
    for number, first in enumerate(range(0, len(scenarios), _SCENARIOS_PER_CHUNK)):
        saved = checkpoints.load(f"rows{number}")
        if saved:
            solved[number] = json.loads(str(saved["rows"]))
            bar.update(len(solved[number]))
        else:
            unsolved[number] = scenarios[first : first + _SCENARIOS_PER_CHUNK]
    for number, answers in run_chunks(job, unsolved, executor):
        checkpoints.save(f"rows{number}", {"rows": np.array(json.dumps(answers))})
        solved[number] = answers
        bar.update(len(answers))
    answers = [row for number in sorted(solved) for row in solved[number]]
    # The fullest row sets the order of the columns, since an unsolved one lacks most of them.
    columns = dict.fromkeys(name for row in (max(answers, key=len), *answers) for name in row)
    return pd.DataFrame(answers, rows, list(columns))


def _warn_of_decided_columns(block: Any, table: Conditions) -> None:
    known = set(block.case.control_names)
    decided = [name for name in table.given if name in known and not block.control(name).fixed]
    if decided:
        warnings.warn(
            f"{table.source}: the column {listing(table.given[name] for name in decided)} gives "
            f"only a starting value, since the OPF decides {listing(decided)}; "
            "to hold a control at the table's values, leave it out of decide",
            stacklevel=3,
        )


def _with_labels(answers: pd.DataFrame, table: Conditions) -> pd.DataFrame:
    """Put the column `scenario` first, followed by any other columns that label the rows."""
    if not answers.index.is_monotonic_increasing:
        answers = answers.sort_index()
    answers.index = pd.RangeIndex(len(answers))
    labels = {"scenario": table.labels}
    for name, cells in table.label_columns.items():
        if cells != table.labels:
            labels[f"{name}_label" if name in answers else name] = cells
    for position, (name, cells) in enumerate(labels.items()):
        answers.insert(position, name, cells)  # in place, since a year's table is large
    return answers


@dataclass(eq=False)
class _Job:
    """Solves chunks of scenarios, here or on a worker, on a block that it builds only once."""

    case: Case
    names: list[str]  # of the table's controls; a surrogate's case may have other loads
    task: str
    options: dict[str, Any]
    polish: bool
    solver: str
    omlt: bool
    blocks: dict[int, Any] = field(default_factory=dict)  # one for each thread

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the job without its blocks, and builds its own."""
        solve_options = (self.polish, self.solver, self.omlt)
        return _Job, (self.case, self.names, self.task, self.options, *solve_options)

    def block(self) -> Any:
        thread = threading.get_ident()
        if thread not in self.blocks:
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
        """Each scenario is its controls, and the reason why its row is unreadable, if it is."""
        defaults = dict(zip(self.case.control_names, self.case.controls.tolist(), strict=True))
        block = self.block()
        rows = []
        for controls, fault in chunk:
            if fault:
                rows.append({"status": "invalid", "message": fault})
                continue
            # The table may have a load that a surrogate's case lacks. That is harmless if it is 0.
            changes = {
                name: value
                for name, value in zip(self.names, controls.tolist(), strict=True)
                if value or name in defaults
            }
            block.set_controls(defaults | changes)
            rows.append(_result_row(solve(block, self.solver, self.polish, omlt=self.omlt)))
        return rows


def _result_row(result: Result) -> dict[str, Any]:
    row: dict[str, Any] = {"status": result.status, "message": result.message}
    for name in ("cost", "rho", "slack_mw", "frequency_pu"):
        value = getattr(result, name)
        if value is not None:
            row[name] = value
    check = result.check
    if check is not None:
        row["check_ok"] = check.ok
        row["message"] = check.message or result.message
    if result.status != "solved":
        return row
    row["violations"] = len(result.violations)
    generators = result.generators
    if "at_limit" in generators:
        row["at_q_limit"] = " ".join(map(str, generators.index[generators.at_limit != ""]))
    for table, columns in _REPORTED_COLUMNS.items():
        for column, heading in columns.items():
            values = getattr(result, table)[column].dropna()
            row |= {f"{heading}[{number}]": float(value) for number, value in values.items()}
    return row | result.equipment.value.to_dict()
