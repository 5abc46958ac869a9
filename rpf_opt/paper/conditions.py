"""The operating conditions of the study, for any case."""

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.generation import generate_dataset
from rpf_opt.learning.sampling import resolve

# In p.u.: the active load of the paper's nine-bus system.
_PAPER_LOAD = 3.15
# The paper draws each load's power factor between this and 1, lagging.
_LOWEST_POWER_FACTOR = 0.9
# In p.u.: the paper draws each voltage set point between these.
_VREF_RANGE = (1.0, 1.05)
# A share of the generation. The paper makes conditions infeasible by changing it this much.
_IMBALANCE = 0.08


def require_suitable(case: Case) -> None:
    """Refuse a case on which none of the experiments would mean anything."""
    if len(case.islands) > 1:
        raise InputError(
            f"{case.name} has {len(case.islands)} islands, but the paper's study has one slack and "
            "one frequency. Connect the islands, or give a case that holds only one of them."
        )
    if len(case.branches) == 0:
        raise InputError(
            f"{case.name} has no branch, so there are no branch angles to learn. "
            "Give a case with at least two buses."
        )
    if case.loads.p.sum() <= 0:
        raise InputError(
            f"The loads of {case.name} draw no active power in total, but the paper's study shares "
            "that power among the generators. Give a case with a positive total load."
        )


def dispatchable(case: Case) -> np.ndarray:
    """The positions of the generators whose active power an OPF can move."""
    generators = case.generators
    return np.flatnonzero((generators.p_max > generators.p_min) & ~generators.given_p)


def relative_size(case: Case) -> float:
    """The case's load as a multiple of the paper's. The ranges of the pictures grow with it."""
    return float(case.loads.p.sum() / _PAPER_LOAD)


def fits_paper_sampler(case: Case) -> bool:
    """Whether the paper's random shares of power cover the conditions in which this case runs.

    They would have a synchronous condenser generate. Among many generators they are all nearly
    equal, so the network would see nothing like an optimal dispatch.
    """
    is_small = resolve(case, "auto", None)[0] == "wide"
    if not is_small or len(dispatchable(case)) < len(case.generators):
        return False
    loads, vref = case.loads, case.generators.vref
    power_factor = loads.p / np.hypot(loads.p, loads.q)
    covers_loads = (loads.q >= 0).all() and (power_factor >= _LOWEST_POWER_FACTOR).all()
    covers_voltages = _VREF_RANGE[0] <= vref.min() and vref.max() <= _VREF_RANGE[1]
    return bool(covers_loads and covers_voltages)


def draw_conditions(case: Case, count: int, feasible: bool, seed: int) -> Dataset:
    """Draw conditions by the paper's sampler if it fits, and otherwise round optimal dispatches."""
    if fits_paper_sampler(case):
        return generate_dataset(case, count, sampler="paper", feasible=feasible, seed=seed)
    balanced = generate_dataset(case, count, sampler="dispatch", feasible=True, seed=seed)
    if feasible:
        return balanced
    # These conditions already cover their losses, so the imbalance goes to either side.
    factors = np.random.default_rng(seed).uniform(1 - _IMBALANCE, 1 + _IMBALANCE, len(balanced))
    controls = balanced.controls.copy()
    controls[:, control_slices(case).gen_p] *= factors[:, None]
    return generate_dataset(case, controls=controls, seed=seed)


def lossless(case: Case, controls: np.ndarray) -> np.ndarray:
    """The same conditions, with the generation of each scaled to equal its load."""
    parts = control_slices(case)
    load = controls[:, parts.load_p].sum(axis=1, keepdims=True)
    generation = controls[:, parts.gen_p].sum(axis=1, keepdims=True)
    scaled = controls.copy()
    scaled[:, parts.gen_p] *= load / generation
    return scaled
