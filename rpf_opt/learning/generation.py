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
from rpf_opt.learning.outages import Outages, find_outages, switches_that_may_open
from rpf_opt.learning.sampling import SAMPLERS, Sampler, resolve
from rpf_opt.nlp.progress import progress_bar
from rpf_opt.studies.batch import solve_batch
from rpf_opt.studies.options import checks_options
from rpf_opt.studies.parallel import run_chunks

CHUNK = 1000  # conditions. Each chunk has its own random stream, so another size gives other data.
_ENGINES = {"batch": solve_batch, "pyomo": solve_by_pyomo}
_POINTS_STREAM = 0  # the random stream for the operating points
_CHUNK_STREAM = 1  # the random streams for the chunks
_REVISION = 2  # Raise this when a sampler changes, so that no run resumes from the old chunks.
# The number of OPFs to scatter samples round trades their coverage against the time to find them.
_SAMPLES_PER_OPF = 100
_OPF_BUDGET = 48_000  # OPFs times buses, so that a larger grid gets fewer OPFs
_MIN_OPFS = 8
_MAX_OPFS = 400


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
    outages: int = 0,
    controls: Any = None,
    seed: int = 0,
    engine: str = "batch",
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Dataset:
    """Draw conditions, or take yours, and solve each exactly.

    The "dispatch" sampler first solves common tasks, and scatters its samples round their
    solutions:

    - Up to 14% lie round OPFs with one generator held at its Pmin or Pmax. On a large grid only the
      largest such moves are tried, at most 48,000 divided by the number of buses.
    - 3% lie round power flows of the file's dispatch, and 2% round that dispatch unbalanced.
    - The rest lie round OPFs over the load range, with the case's costs and with perturbed costs.
      A sixth of these are moved to, or towards, the file's dispatch.

    If `load_range` does not include the file's loads, its nearer end is used in their place.

    In some samples, `gen_vref` is shifted by up to 0.12 p.u. over whole regions, because an OPF
    would exploit a network's errors there. For state estimation, a tenth of the samples have meter
    noise on every injection: about 1 MW, or 0.5% of the load if that is less. A `load_spread` below
    0.1 reduces this noise.

    With `outages`, 30% of the samples have the file's topology. The others open switches, a heavily
    loaded branch more often than an idle one. Their dispatch is moved by as much as that outage
    moves the OPF, which takes up to four OPFs for each switch. In 15% of the samples, all voltage
    set points are also lowered together, by up to the width of the voltage limits.

    Args:
        case: The grid, from `load_case`.
        samples: The number of conditions to draw.
        sampler: "dispatch" is described above. "paper" shares a total power, of 1 to 4 p.u. on
            case9, at random; nearly all its samples generate too much. "wide" moves most of those
            near the power balance, and adds some from "dispatch". "auto" is "wide" for at most 8
            generators and loads, without `load_range` or `outages`, and is otherwise "dispatch".
        feasible: Whether a slack closes each condition's power balance. Otherwise each is solved as
            an RPF, and `rho` may be above 0.
        slack: The slack that `feasible` uses, as for `solve_batch`.
        load_range: The overall load, as factors of the case's; by default 0.8 to 1.05.
        load_spread: How far each load varies about the overall level, as a share of itself.
        outages: Each sample opens up to this many switches of `case.with_switch()`, without
            splitting the grid.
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
    require_count("outages", outages, least=0)
    if outages and controls is not None:
        raise InputError(
            "outages= draws its own topologies; with controls=, open them in your rows"
        )
    if outages:
        switches_that_may_open(case)
    require_choice("sampler", sampler, SAMPLERS)
    require_choice("engine", engine, _ENGINES)
    if not 0 <= require_finite("load_spread", load_spread) <= 1:
        raise InputError(f"load_spread must lie between 0 and 1, not {load_spread}")
    slack = "default" if slack is None else slack
    power_slack(case, slack)
    if not feasible and _slack_as_json(slack) != "default":
        message = "slack has no effect without feasible=True. Pass both, or leave slack out."
        warnings.warn(message, UserWarning, stacklevel=3)
    recipe: dict[str, Any] = {"sampler": "given", "feasible": bool(feasible), "engine": engine}
    if feasible:
        recipe["slack"] = _slack_as_json(slack)
    given = np.zeros((0, 0))
    if controls is None:
        kind, levels = resolve(
            case, "dispatch" if outages and sampler == "auto" else sampler, load_range
        )
        recipe |= {"sampler": kind, "load_range": list(levels), "load_spread": float(load_spread)}
        if outages:
            recipe["outages"] = int(outages)
    else:
        given = np.atleast_2d(as_rows(controls, case.control_names, "controls"))
        samples = len(given)
    require_memory_to_generate(case, samples)
    header, arrays = pack_case(case)
    key = [header, recipe, seed, samples, _REVISION]
    store = Checkpoints(checkpoint, key, given, *arrays.values())
    source = _make_sampler(case, recipe, samples, seed, store) if controls is None else None

    job = _Job(case, source, slack if feasible else None, int(seed), engine)
    tables = _solve_chunks(job, samples, given, executor, store, progress)
    kept = np.flatnonzero(~np.isnan(tables["rho"]))
    if not len(kept):
        raise InputError(
            f"none of the {samples} conditions of {case.name} has a solution; lower load_range, "
            "or check that your controls are in p.u."
        )
    found = {name: _compacted(table, kept) for name, table in tables.items()}
    return Dataset(case, **found, seed=int(seed), failed=int(samples) - len(kept), recipe=recipe)


@dataclass(frozen=True, eq=False)
class _Job:
    """Draws and solves one chunk. It is sent to the workers, so it must be picklable."""

    case: Case
    sampler: Sampler | None
    slack: Any
    seed: int
    engine: str

    def __call__(self, chunk: tuple[int, int, np.ndarray]) -> dict[str, np.ndarray]:
        number, count, rows = chunk
        solve = _ENGINES[self.engine]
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


def _solve_chunks(
    job: _Job, samples: int, given: np.ndarray, executor: Any, store: Checkpoints, progress: bool
) -> dict[str, np.ndarray]:
    """Solve the chunks that `store` lacks, and return all rows. `rho` is NaN in a failed row."""
    tables: dict[str, np.ndarray] = {
        "controls": np.empty((samples, len(job.case.control_names))),
        "voltages": np.empty((samples, len(job.case.voltage_names))),
        "rho": np.empty(samples),
    }
    with progress_bar(progress, total=samples, desc="solving", unit="conditions") as bar:

        def keep(number: int, solved: Mapping[str, np.ndarray]) -> None:
            for name, table in tables.items():
                table[number * CHUNK : (number + 1) * CHUNK] = solved[name]
            bar.update(len(solved["rho"]))

        chunks = {}
        for number, first in enumerate(range(0, samples, CHUNK)):
            saved = store.load(f"chunk{number}")
            if saved is not None:
                keep(number, saved)
            else:
                chunks[number] = (number, min(CHUNK, samples - first), given[first : first + CHUNK])
        for number, solved in run_chunks(job, chunks, executor):
            store.save(f"chunk{number}", solved)
            keep(number, solved)

    return tables


def random_stream(seed: int, *stream: int) -> np.random.Generator:
    """One of the independent random streams that a seed gives."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def _make_sampler(
    case: Case, recipe: dict[str, Any], samples: int, seed: int, store: Checkpoints
) -> Sampler:
    kind = recipe["sampler"]
    levels = tuple(recipe["load_range"])
    spread = recipe["load_spread"]
    outages, most = None, recipe.get("outages", 0)
    if most:
        if (saved := store.load("outages")) is None:
            saved = asdict(find_outages(case, levels, solves_opfs=kind != "paper"))
            store.save("outages", saved)
        outages = Outages(**saved)
    if kind == "paper":
        return Sampler(case, kind, levels, spread, None, outages, most)
    saved = store.load("anchors")
    if saved is None:
        wanted = min(samples // _SAMPLES_PER_OPF, _OPF_BUDGET // len(case.buses))
        count = int(np.clip(wanted, _MIN_OPFS, _MAX_OPFS))
        rng = random_stream(seed, _POINTS_STREAM)
        saved = asdict(find_operating_points(case, rng, count, levels, spread))
        store.save("anchors", saved)
    return Sampler(case, kind, levels, spread, OperatingPoints(**saved), outages, most)


def _compacted(table: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Move the rows `kept` to the front in place, since a copy would double the memory."""
    if len(kept) < len(table):
        for first in range(0, len(kept), CHUNK):
            rows = kept[first : first + CHUNK]
            table[first : first + len(rows)] = table[rows]
    return table[: len(kept)]


def _slack_as_json(slack: Any) -> Any:
    """The slack in a form that JSON can hold, for the recipe."""
    if isinstance(slack, Mapping):
        return [[int(generator), float(weight)] for generator, weight in slack.items()]
    return slack if isinstance(slack, str) else int(slack)
