"""Make a dataset, chunk by chunk."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, require_choice, require_count, require_finite
from rpf_opt.files.access import PathLike
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.packing import pack_case
from rpf_opt.grid.residual import equations, steady_states
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import as_rows
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.engines import solve_by_pyomo
from rpf_opt.learning.memory_needs import require_memory_to_generate
from rpf_opt.learning.operating_points import OperatingPoints, find_operating_points
from rpf_opt.learning.sampling import SAMPLERS, Sampler, resolve
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.studies.batch import solve_batch
from rpf_opt.studies.options import checks_options
from rpf_opt.studies.parallel import run_chunks

CHUNK = 1000  # part of the seeding: another size would give other samples
_ENGINES = {"batch": solve_batch, "pyomo": solve_by_pyomo}
_POINTS_STREAM, _CHUNK_STREAM = 0, 1
_REVISION = 2  # of the samplers, so that no run resumes from chunks that were drawn otherwise


@checks_options
def generate_dataset(
    case: Case,
    samples: int = 2000,
    *,
    sampler: str = "auto",
    feasible: bool = False,
    slack: Any = "default",
    load_range: tuple[float, float] | None = None,
    load_spread: float = 0.1,
    controls: Any = None,
    seed: int = 0,
    engine: str = "batch",
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Dataset:
    """Draw conditions, or take yours, and solve each exactly.

    "dispatch" first solves everyday tasks, and scatters its samples round them. Up to 14% lie round
    OPFs with one generator held at its Pmin or Pmax; a large grid tries only the longest such
    moves, 48,000 divided by its buses. 3% lie round power flows of the file's dispatch, and 2%
    round that dispatch as it stands. The rest lie round OPFs over the load range, with the case's
    costs and with scattered ones, and a sixth of those at or towards the file's dispatch. Where
    `load_range` leaves out the file's loads, its nearer end stands for them.

    Some samples have `gen_vref` up to 0.12 p.u. away, by whole regions, because an OPF seeks out a
    network's errors there. For state estimation, a tenth add meter noise to every injection: about
    1 MW, or 0.5% of the load if that is less. A `load_spread` below 0.1 lessens it.

    Args:
        case: The grid, from `load_case`.
        samples: The number of conditions to draw.
        sampler: "dispatch", as above. "paper": random shares of a total that is 1 to 4 p.u. on
            case9, nearly all of which over-generate. "wide": those, mostly moved near the balance,
            and some of "dispatch". "auto": "wide" for at most 8 generators and loads and no
            `load_range`, and otherwise "dispatch".
        feasible: Closes each balance with a slack. Otherwise each is an RPF, and `rho` may be above
            0.
        slack: With `feasible`, which slack, as for `solve_batch`.
        load_range: The overall load, as factors of the case's; by default 0.8 to 1.05.
        load_spread: Each load's variation beside that, as a share.
        controls: Your own conditions, as rows in p.u. They must cover wherever a solver will move
            the controls.
        seed: Each chunk of 1000 has its own stream, so any number of workers gives the same data.
        engine: "batch", or "pyomo" to solve each condition with the blocks.
        executor: Workers: an executor of `concurrent.futures`, or a Dask client.
        checkpoint: A folder for finished work, from which the same call resumes.
        progress: Shows a bar on a terminal or in a notebook.

    Returns:
        A `Dataset`. Conditions that fail are left out, and counted in its `failed`.

    Examples:
        >>> data = rpf.generate_dataset(rpf.load_case("case9"), 50, sampler="paper", feasible=True)
        >>> print(data.rho.max() < 1e-16)
        True
    """
    require_case(case)
    require_count("samples", samples)
    require_count("seed", seed, least=0)
    require_choice("sampler", sampler, SAMPLERS)
    require_choice("engine", engine, _ENGINES)
    if not 0 <= require_finite("load_spread", load_spread) <= 1:
        raise InputError(f"load_spread must lie between 0 and 1, not {load_spread}")
    slack = "default" if slack is None else slack
    power_slack(case, slack)
    if not feasible and _plain(slack) != "default":
        message = "slack has no effect without feasible=True. Pass both, or leave slack out."
        warnings.warn(message, UserWarning, stacklevel=3)
    recipe: dict[str, Any] = {"sampler": "given", "feasible": bool(feasible), "engine": engine}
    if feasible:
        recipe["slack"] = _plain(slack)
    given = np.zeros((0, 0))
    if controls is None:
        kind, levels = resolve(case, sampler, load_range)
        recipe |= {"sampler": kind, "load_range": list(levels), "load_spread": float(load_spread)}
    else:
        given = np.atleast_2d(as_rows(controls, case.control_names, "controls"))
        samples = len(given)
    require_memory_to_generate(case, samples)
    header, arrays = pack_case(case)
    key = [header, recipe, seed, samples, _REVISION]
    store = Checkpoints(checkpoint, key, given, *arrays.values())
    source = _sampler(case, recipe, samples, seed, store) if controls is None else None

    tables: dict[str, np.ndarray] = {
        "controls": np.empty((samples, len(case.control_names))),
        "voltages": np.empty((samples, len(case.voltage_names))),
        "rho": np.empty(samples),
    }
    with progress_bar(progress, total=samples, desc="solving", unit="conditions") as bar:

        def keep(number: int, solved: Mapping[str, np.ndarray]) -> None:
            for name, table in tables.items():
                table[number * CHUNK : (number + 1) * CHUNK] = solved[name]
            bar.update(len(solved["rho"]))

        chunks = {}
        for number, first in enumerate(range(0, samples, CHUNK)):
            if (saved := store.load(f"chunk{number}")) is not None:
                keep(number, saved)
            else:
                chunks[number] = (number, min(CHUNK, samples - first), given[first : first + CHUNK])
        job = _Job(case, source, slack if feasible else None, int(seed), engine)
        for number, solved in run_chunks(job, chunks, executor):
            store.save(f"chunk{number}", solved)
            keep(number, solved)

    kept = np.flatnonzero(~np.isnan(tables["rho"]))
    if not len(kept):
        raise InputError(f"none of the {samples} conditions of {case.name} has a solution")
    found = {name: _compacted(table, kept) for name, table in tables.items()}
    return Dataset(case, **found, seed=int(seed), failed=int(samples) - len(kept), recipe=recipe)


@dataclass(frozen=True, eq=False)
class _Job:
    case: Case
    sampler: Sampler | None
    slack: Any
    seed: int
    engine: str

    def __call__(self, chunk: tuple[int, int, np.ndarray]) -> dict[str, np.ndarray]:
        (number, count, rows), solve = chunk, _ENGINES[self.engine]
        if self.sampler is not None:
            rng = random_stream(self.seed, _CHUNK_STREAM, number)
            rows = self.sampler.draw(rng, count, lambda u: solve(self.case, u, "distributed").slack)
        solved = solve(self.case, rows, self.slack)
        if wiring(self.case).states:
            # Only voltages are kept, so the states must be those that follow from them.
            states = steady_states(self.case, solved.voltages, solved.controls)
            r = equations(self.case, np.hstack([solved.voltages, states, solved.controls]))
            solved.rho[~np.isclose(0.5 * (r**2).sum(axis=1), solved.rho, atol=1e-12)] = np.nan
        return {"controls": solved.controls, "voltages": solved.voltages, "rho": solved.rho}


def random_stream(seed: int, *stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def _sampler(
    case: Case, recipe: dict[str, Any], samples: int, seed: int, store: Checkpoints
) -> Sampler:
    kind, levels, spread = recipe["sampler"], tuple(recipe["load_range"]), recipe["load_spread"]
    if kind == "paper":
        return Sampler(case, kind, levels, spread, None)
    if (saved := store.load("anchors")) is None:
        count = int(np.clip(min(samples // 100, 48_000 // len(case.buses)), 8, 400))
        rng = random_stream(seed, _POINTS_STREAM)
        saved = asdict(find_operating_points(case, rng, count, levels, spread))
        store.save("anchors", saved)
    return Sampler(case, kind, levels, spread, OperatingPoints(**saved))


def _compacted(table: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """In place, since a copy would double the memory."""
    if len(kept) < len(table):
        for first in range(0, len(kept), CHUNK):
            rows = kept[first : first + CHUNK]
            table[first : first + len(rows)] = table[rows]
    return table[: len(kept)]


def _plain(slack: Any) -> Any:
    if isinstance(slack, Mapping):
        return [[int(generator), float(weight)] for generator, weight in slack.items()]
    return slack if isinstance(slack, str) else int(slack)
