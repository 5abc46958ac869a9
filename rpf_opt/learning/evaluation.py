"""A surrogate's errors against the exact equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.learning.dataset import Dataset, load_dataset
from rpf_opt.learning.generation import generate_dataset
from rpf_opt.studies.batch import solve_batch
from rpf_opt.surrogate.surrogate import as_surrogate, at_edge, matching_case, widen_controls

_SAMPLING = ("sampler", "load_range", "load_spread", "feasible")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Absolute errors, a row per condition. `errors` sums them up.

    `slack_error` is that of the power flow with a distributed slack, for the conditions that have
    one; it is infinite where the surrogate finds none.
    """

    vm_error: np.ndarray
    phi_error: np.ndarray
    slack_error: np.ndarray
    in_range: np.ndarray

    @property
    def errors(self) -> dict[str, float]:
        found = {"conditions": len(self.vm_error), "share_in_range": float(self.in_range.mean())}
        for name, unit in (("vm", "pu"), ("phi", "rad"), ("slack", "pu")):
            values = getattr(self, f"{name}_error")
            if (finite := values[np.isfinite(values)]).size:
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
    """On a dataset, or on fresh samples drawn like the training data but with another seed."""
    surrogate = as_surrogate(surrogate)
    if dataset is None:
        data = surrogate.recipe["data"]
        if data["sampler"] == "given":
            raise InputError("this surrogate learned from your own conditions; give a dataset")
        if seed == data["seed"]:
            raise InputError(f"seed {seed} made the training data; choose another")
        options = {name: data[name] for name in _SAMPLING}
        seed = data["seed"] + 1 if seed is None else seed
        dataset = generate_dataset(surrogate.case, samples, seed=seed, **options)
    elif not isinstance(dataset, Dataset):
        dataset = load_dataset(dataset)
    case = matching_case(surrogate, dataset.case)
    controls, n = widen_controls(dataset.case, case, dataset.controls), len(case.buses)
    error = np.abs(surrogate.predict(controls) - dataset.voltages)
    exact, learned = (
        solve_batch(case, controls, "distributed", each) for each in (None, surrogate)
    )
    slack = np.abs(learned.slack - exact.slack).max(axis=1)[exact.converged]
    in_range = np.logical_not(at_edge(surrogate, controls).any(axis=1))
    return Evaluation(
        error[:, :n], error[:, n:], np.where(np.isnan(slack), np.inf, slack), in_range
    )
