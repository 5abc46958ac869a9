"""A surrogate's errors against the exact equations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, require_count
from rpf_opt.grid.case import Case
from rpf_opt.learning.dataset import Dataset, load_dataset, require_valid_dataset
from rpf_opt.learning.generation import generate_dataset
from rpf_opt.learning.memory_needs import require_memory_to_evaluate
from rpf_opt.learning.schedules.sampler import ScheduleSampler
from rpf_opt.studies.batch import solve_batch
from rpf_opt.surrogate.surrogate import (
    Surrogate,
    as_surrogate,
    at_edge,
    controls_in_layout,
    matching_case,
)
from rpf_opt.surrogate.topologies import (
    Topology,
    error_table,
    for_case,
    group_by_topology,
    is_known,
)

# The options of `generate_dataset` that a recipe keeps, and that draw more data of the same kind.
_SAMPLING_OPTIONS = ("sampler", "load_range", "load_spread", "feasible", "outages")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Absolute errors, with a row for each condition. `errors` summarises them.

    `slack_error` is the error of the slack power in a power flow with a distributed slack. It
    covers the conditions that have an exact power flow, and is infinite where the surrogate finds
    none. A schedule's surrogate learned power flows with the default slack, so all its errors are
    measured against those. `topologies` has the rows of each topology.
    """

    vm_error: np.ndarray
    phi_error: np.ndarray
    slack_error: np.ndarray
    in_range: np.ndarray
    topologies: Mapping[Topology, np.ndarray] = field(default_factory=dict)

    @property
    def errors_by_topology(self) -> pd.DataFrame:
        return error_table({key: self.errors_in(key) for key in self.topologies})

    def errors_in(self, topology: Topology) -> dict[str, float]:
        """Those of the voltages alone. A topology without any condition has none."""
        if (rows := self.topologies.get(topology)) is None:
            return {}
        arrays = self.vm_error[rows], self.phi_error[rows], np.zeros(0), self.in_range[rows]
        return Evaluation(*arrays).errors

    @property
    def errors(self) -> dict[str, float]:
        found = {"conditions": len(self.vm_error), "share_in_range": float(self.in_range.mean())}
        for name, unit in (("vm", "pu"), ("phi", "rad"), ("slack", "pu")):
            values = getattr(self, f"{name}_error")
            finite = values[np.isfinite(values)]
            if finite.size:
                found[f"{name}_median_{unit}"] = float(np.median(finite))
                found[f"{name}_p99_{unit}"] = float(np.quantile(finite, 0.99))
                found[f"{name}_max_{unit}"] = float(finite.max())
        if self.slack_error.size:
            found["slack_share_below_1e-3"] = float(np.mean(self.slack_error < 1e-3))
            found["slack_unsolved"] = int(np.isinf(self.slack_error).sum())
        return found

    def __repr__(self) -> str:
        return "\n".join(f"{name:<24}{value:.4g}" for name, value in self.errors.items())


def evaluate(
    surrogate: Any, dataset: Any = None, *, samples: int = 1000, seed: int | None = None
) -> Evaluation:
    """Measure a surrogate's errors against the exact equations.

    Args:
        surrogate: A `Surrogate`, a shipped name or an `.onnx` path.
        dataset: A `Dataset` or its path. None draws fresh conditions like the training data.
        samples: The number of conditions to draw.
        seed: The seed of the draw. By default it differs from that of the training data.

    Returns:
        Absolute errors with a row for each condition: `vm_error` and `slack_error` in p.u.,
        `phi_error` in radians, and `in_range`. The dict `errors` has their medians, 99th
        percentiles and maxima, and the table `errors_by_topology` has them for each state of the
        switches. A topology that the surrogate has not learned is measured, but is not in range.

    Examples:
        >>> rpf.evaluate("case9", samples=100).errors["vm_median_pu"] < 1e-5
        True
    """
    surrogate = as_surrogate(surrogate)
    if dataset is None:
        data = surrogate.recipe["data"]
        if data["sampler"] == "given":
            raise InputError(
                "this surrogate learned from your own conditions, so no more can be drawn; "
                "give a dataset to evaluate it on"
            )
        if seed == data["seed"]:
            raise InputError(
                f"seed {seed} made the training data; choose another seed for the test"
            )
        seed = data["seed"] + 1 if seed is None else seed
        require_count("samples", samples)
        require_memory_to_evaluate(surrogate.case, samples, is_drawn=True)
        if data["sampler"] == "schedule":
            require_count("seed", seed, least=0)
            sampler = ScheduleSampler.unpack(surrogate.case, surrogate.sampling)
            return against_power_flow(
                surrogate, sampler.conditions(np.random.default_rng(seed), samples)
            )
        options = {name: data[name] for name in _SAMPLING_OPTIONS if name in data}
        dataset = generate_dataset(surrogate.case, samples, seed=seed, **options)
    elif not isinstance(dataset, Dataset):
        dataset = load_dataset(dataset)
    require_valid_dataset(dataset)
    if not len(dataset):
        raise InputError("The dataset is empty. Give one with at least one condition.")
    require_memory_to_evaluate(dataset.case, len(dataset), is_drawn=False)
    surrogate = for_case(surrogate, dataset.case)
    case = matching_case(surrogate, dataset.case)
    controls = controls_in_layout(dataset.case, case, dataset.controls)
    if "schedule" in surrogate.recipe:
        return against_power_flow(surrogate, controls, case)
    exact = solve_batch(case, controls, "distributed")
    learned = solve_batch(case, controls, "distributed", surrogate)
    slack = np.abs(learned.slack - exact.slack).max(axis=1)[exact.converged]
    return _compared(surrogate, controls, dataset.voltages, slack)


def against_power_flow(
    surrogate: Surrogate, controls: np.ndarray, case: Case | None = None
) -> Evaluation:
    """Compare with exact power flows that use the default slack, leaving out those that fail."""
    case = surrogate.case if case is None else case
    exact = solve_batch(case, controls, "default")
    if not exact.converged.any():
        raise InputError(f"none of the {len(controls)} conditions of {case.name} has a solution")
    balanced = exact.controls[exact.converged]
    slack = np.abs(solve_batch(case, balanced, "default", surrogate).slack).max(axis=1)
    return _compared(surrogate, balanced, exact.voltages[exact.converged], slack)


def _compared(
    surrogate: Surrogate, controls: np.ndarray, voltages: np.ndarray, slack: np.ndarray
) -> Evaluation:
    error = np.abs(surrogate.predict(controls) - voltages)
    buses = len(surrogate.case.buses)
    in_range = ~at_edge(surrogate, controls).any(axis=1) & is_known(surrogate, controls)
    slack_error = np.where(np.isnan(slack), np.inf, slack)
    topologies = group_by_topology(surrogate.case, controls)
    return Evaluation(error[:, :buses], error[:, buses:], slack_error, in_range, topologies)
