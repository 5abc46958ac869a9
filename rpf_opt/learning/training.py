"""Train a surrogate on a case or a dataset."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, require_choice, require_count, require_finite
from rpf_opt.files.access import PathLike
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import as_rows
from rpf_opt.learning.dataset import Dataset, require_valid_dataset, select_rows
from rpf_opt.learning.defaults import default_samples_with_outages, default_sizes, training_range
from rpf_opt.learning.evaluation import evaluate
from rpf_opt.learning.generation import generate_dataset
from rpf_opt.learning.memory_needs import require_memory_to_train
from rpf_opt.learning.outages import INTACT_SHARE
from rpf_opt.learning.scaling import Scaling, fit_scaling
from rpf_opt.learning.schedules.training import Options, train_for_schedule
from rpf_opt.learning.topologies import train_on_topologies
from rpf_opt.learning.tuning import require_tunable
from rpf_opt.studies.options import require_options
from rpf_opt.surrogate.identity import alike
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate, as_surrogate
from rpf_opt.surrogate.topologies import group_by_topology
from rpf_opt.tables.periods import read_periods

_ACTIVATIONS = ("tanh", "sigmoid", "softplus")
_MIN_SAMPLES = 10  # so that some are left to train on after the split
_HELD_OUT_SHARE = 0.05  # of the samples are for validation, and as many again for the test
_MAX_HELD_OUT = 2000  # samples for each of the two; more would slow down every validation
_FINE_TUNING_DIVISOR = 5  # Fine-tuning takes the default number of steps divided by this.
_MAX_STEPS_PER_SAMPLE = 2  # by default, since a small dataset is overfitted long before the end


def train(
    source: Case | Dataset,
    *,
    periods: Any = None,
    decide: str | Iterable[str] | None = None,
    features: str = "tanh",
    hidden: Sequence[int] | None = None,
    activation: str | None = None,
    start: Any = None,
    optimizer: str = "soap",
    steps: int | None = None,
    bypass: bool = True,
    whiten: bool = True,
    physics: float = 0.0,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **sampling: Any,
) -> Surrogate:
    """Fit a surrogate. Hidden layers need torch.

    Up to 5% of the conditions are held out for validation, and as many others for the test that
    gives `errors`. An option left as None is chosen from the grid's size, or with `periods` from
    the number of decisions.

    With `outages=1` on a case with switches, one network learns the intact grid and each single
    outage. Its hidden layers learn the intact grid, and each other topology gets about 20 units of
    its own. A dataset with several topologies is treated in the same way.

    With `periods`, the samples cover:

    - for controls that are not decided, mixtures of the table's rows, up to 25% further from their
      mean, with all power scaled by up to 5%;
    - a battery's ratings, another injector's `ranges`, and the limits of `gen_p`. The table's
      `gen_p_max_mw` is raised by 25% for this, but not above Pmax;
    - every `gen_vref` that keeps its bus's voltage and `gen_q` within their limits;
    - the surroundings of 6 to 48 exact OPFs of the table's rows, if a meshed grid has over four
      generators, or a quarter of the samples would have no power flow.

    The hidden layers then take the decisions, and up to 16 directions in which the table varies.
    Any other change is modelled to first order, by the exact Jacobian at the samples' centre.

    Args:
        source: A `Dataset`, or a `Case` to draw one for.
        periods: A `Schedule`'s table. The network then learns only what such a schedule can do.
            `bypass`, `whiten`, `physics` and all of `sampling` but `samples` and `executor` are
            refused.
        decide: With `periods`, the schedule's free controls.
        features: "tanh" for hidden layers, or "linear" for least squares alone.
        hidden: The layers' widths, such as (100, 100).
        activation: "tanh" (the default), "sigmoid" or "softplus".
        start: A surrogate with the same controls and voltages, to fine-tune. Its layers are kept,
            its bypass is fitted again, and it takes a fifth of the usual steps.
        optimizer: "soap" (Vyas and others, arXiv:2409.11321), "adam" or "lbfgs".
        steps: The number of optimiser steps. With `periods`, None stops when more no longer help.
        bypass: Adds a least-squares linear map beside the network.
        whiten: Weighs an error by the residual that it leaves, with Stiasny and Cremer's `(mean
            J'J)^(-1/2)`, and by its effect on the power balance. It also scales each control by how
            far it moves the voltages. It is skipped above 3000 voltages.
        physics: The weight of the Kirchhoff residual itself in the loss.
        seed: The seed of the samples and of the initial weights.
        checkpoint: A folder for finished work, from which the same call resumes.
        progress: Shows a bar on a terminal or in a notebook.
        **sampling: For a case, the options of `generate_dataset`. It draws up to 150,000 samples,
            or more with `outages`.

    Returns:
        The `Surrogate`, with its errors on held-out conditions.

    Examples:
        >>> case = rpf.load_case("case9")
        >>> rpf.train(case, samples=500, sampler="paper", hidden=(16,), steps=100, progress=False)
        <Surrogate of case9: tanh 16>
    """
    require_options("train", sampling, train, generate_dataset)
    require_choice("features", features, ("tanh", "linear"))
    require_choice("optimizer", optimizer, ("soap", "adam", "lbfgs"))
    require_count("seed", seed, least=0)
    if require_finite("physics", physics) < 0:
        raise InputError(f"physics must not be negative, not {physics}")
    if not isinstance(source, Case | Dataset):
        raise InputError(f"train takes a case or a dataset, not {type(source).__name__}")
    if isinstance(source, Dataset):
        require_valid_dataset(source)
    if hidden is not None:
        _require_widths(hidden)
        hidden = tuple(map(int, hidden))
    if steps is not None:
        require_count("steps", steps)
    if activation is not None:
        require_choice("activation", activation, _ACTIVATIONS)
    if features == "tanh":
        _load_torch()
    elif activation is not None or start is not None:
        raise InputError('features="linear" has no layers; leave out activation= and start=')
    if start is not None:
        start = as_surrogate(start)
        if isinstance(source, Case):
            source = alike(source, start.case)
    options = Options(features, hidden, optimizer, steps, int(seed), checkpoint, progress)
    options = replace(options, activation=_trained_as(activation), start=start)
    if periods is not None:
        if not isinstance(source, Case):
            raise InputError("periods= draws its own conditions; give train a case, not a dataset")
        _refuse_unused_with_periods(sampling, bypass, whiten, physics)
        return _for_schedule(source, periods, decide, replace(options, **sampling), activation)
    if decide is not None:
        raise InputError("decide= needs periods=, the table of the schedule to train for")
    return _for_every_task(source, options, sampling, activation, bypass, whiten, physics)


def _refuse_unused_with_periods(
    sampling: dict[str, Any], bypass: bool, whiten: bool, physics: float
) -> None:
    unused = [name for name in sampling if name not in ("samples", "executor")]
    if not bypass:
        unused.append("bypass")
    if not whiten:
        unused.append("whiten")
    if physics:
        unused.append("physics")
    if unused:
        raise InputError(f"{listing(unused)} would have no effect with periods=; leave it out")


def _for_schedule(
    case: Case, periods: Any, decide: Any, options: Options, activation: str | None
) -> Surrogate:
    if options.start is None:
        return _with_activation(train_for_schedule(case, periods, decide, options), activation)
    require_tunable(options.start, read_periods(case, periods).case)
    _layers_of(options.start, options.hidden, activation)
    return train_for_schedule(case, periods, decide, options)


def _for_every_task(
    source: Case | Dataset,
    options: Options,
    sampling: dict[str, Any],
    activation: str | None,
    bypass: bool,
    whiten: bool,
    physics: float,
) -> Surrogate:
    """Choose the sizes, get the data, fit the network, and measure its errors."""
    case = source if isinstance(source, Case) else source.case
    samples, hidden, steps = default_sizes(case, options.optimizer)
    if outages := sampling.get("outages", 0):
        require_count("outages", outages, least=0)
        samples = default_samples_with_outages(case, outages)
    if options.start is not None:
        require_tunable(options.start, case)
        widths, activation = _layers_of(options.start, options.hidden, activation)
        bypass = options.start.network.bypass is not None
        options = replace(options, hidden=widths)
    require_memory_to_train(
        case,
        _count_conditions(source, sampling, samples),
        is_drawn=isinstance(source, Case),
        hidden=() if options.features == "linear" else options.hidden or hidden,
        optimizer=options.optimizer,
        steps=options.steps or steps,
        shared_share=INTACT_SHARE if outages else 1.0,
    )
    dataset = _dataset_from(source, sampling, samples, options)
    fit = partial(_fitted, options, activation, bypass, whiten, physics)
    if list(group_by_topology(case, dataset.controls)) != [()]:
        return train_on_topologies(dataset, fit, options.start is not None, options.progress)
    surrogate, _, test = fit(dataset)
    return replace(surrogate, errors=evaluate(surrogate, test).errors)


def _fitted(
    options: Options,
    activation: str | None,
    bypass: bool,
    whiten: bool,
    physics: float,
    dataset: Dataset,
) -> tuple[Surrogate, Scaling, Dataset]:
    """A surrogate without errors, its scaling, and the conditions that were held out to test it."""
    case, start, is_linear = dataset.case, options.start, options.features == "linear"
    training, validation, test = _split(dataset, options.seed)
    scaling = fit_scaling(
        case, training.controls, training.voltages, bypass or is_linear, whiten and not is_linear
    )
    data = dataset.recipe | {
        "samples": len(dataset),
        "failed": dataset.failed,
        "seed": dataset.seed,
    }
    recipe: dict[str, Any] = {"features": options.features, "seed": options.seed, "data": data}
    if is_linear:
        network = scaling.fold([])
    else:
        from rpf_opt.learning.fitting import Recipe, fit  # This imports torch.

        _, default_hidden, default_steps = default_sizes(case, options.optimizer)
        if start is not None:
            default_steps //= _FINE_TUNING_DIVISOR
        if options.optimizer != "lbfgs":
            default_steps = min(default_steps, _MAX_STEPS_PER_SAMPLE * len(dataset))
        plan = Recipe(
            hidden=tuple(map(int, options.hidden or default_hidden)),
            optimizer=options.optimizer,
            steps=int(options.steps or default_steps),
            physics=float(physics),
            seed=options.seed,
            activation=_trained_as(activation),
        )
        recipe |= asdict(plan)
        recipe |= {"hidden": list(plan.hidden), "bypass": bool(bypass), "whiten": bool(whiten)}
        arrays = [dataset.controls, dataset.voltages]
        initial = None
        if start is not None:
            initial = start.network
            arrays += initial.arrays()
            recipe["start"] = start.recipe
        store = Checkpoints(options.checkpoint, recipe, *arrays)
        network = fit(training, validation, scaling, plan, store, options.progress, initial)

    surrogate = Surrogate(case, network, *training_range(dataset), {}, recipe)
    if start is None:
        surrogate = _with_activation(surrogate, activation)
    elif activation is not None:
        recipe["activation"] = activation
    return surrogate, scaling, test


def _dataset_from(
    source: Case | Dataset, sampling: dict[str, Any], default_samples: int, options: Options
) -> Dataset:
    if isinstance(source, Dataset):
        if sampling:
            raise InputError(
                f"{listing(sampling)} would have no effect, since the dataset is given; "
                "leave it out"
            )
        return source
    sampling = {"samples": default_samples, **sampling}
    return generate_dataset(
        source,
        **sampling,
        seed=options.seed,
        checkpoint=options.checkpoint,
        progress=options.progress,
    )


def _trained_as(activation: str | None) -> str:
    """The activation to train with. Sigmoid layers are trained as tanh, which learns faster."""
    return "softplus" if activation == "softplus" else "tanh"


def _with_activation(surrogate: Surrogate, activation: str | None) -> Surrogate:
    """Convert tanh layers to sigmoid if that was asked for, by tanh(x) = 2 sigmoid(2 x) - 1."""
    if activation != "sigmoid":
        return surrogate
    layers = list(surrogate.network.layers)
    for k in range(len(layers) - 1):
        (weights, biases), (following, shift) = layers[k : k + 2]
        layers[k] = (2 * weights, 2 * biases)
        layers[k + 1] = (2 * following, shift - following.sum(axis=0))
    network = Network(tuple(layers), surrogate.network.bypass, ("sigmoid",) * (len(layers) - 1))
    return replace(surrogate, network=network, recipe=surrogate.recipe | {"activation": "sigmoid"})


def require_torch() -> None:
    if find_spec("torch") is None:
        raise InputError("training needs torch, from the extra rpf-opt[train]: pip install torch")


def _load_torch() -> None:
    """Import torch before the free memory is measured, since it takes a good part of a low cap."""
    require_torch()
    try:
        import_module("torch")
    except (ImportError, OSError) as error:
        raise InputError(
            f"torch is installed but could not be loaded ({error}); if this process has a cap on "
            "its memory, raise it, and otherwise install torch again"
        ) from error


def _count_conditions(source: Case | Dataset, sampling: dict[str, Any], default: int) -> int:
    """The number of conditions that are given, or that will be drawn."""
    if isinstance(source, Dataset):
        return len(source)
    if sampling.get("controls") is not None:
        return len(np.atleast_2d(as_rows(sampling["controls"], source.control_names, "controls")))
    samples = sampling.get("samples", default)
    require_count("samples", samples)
    return int(samples)


def _layers_of(start: Surrogate, hidden: Any, activation: str | None) -> tuple[list[int], str]:
    """The widths and the activation of `start`. Options that contradict them are refused."""
    widths = [len(biases) for _, biases in start.network.layers[:-1]]
    kinds = start.network.kinds
    has_other_widths = hidden is not None and list(hidden) != widths
    has_other_activation = activation is not None and activation not in kinds
    if has_other_widths or has_other_activation:
        raise InputError(
            f"start= brings its own layers, {start!r}; leave out hidden and activation"
        )
    return widths, kinds[0]


def _require_widths(hidden: Any) -> None:
    if np.ndim(hidden) != 1 or not len(hidden):
        raise InputError(f"hidden must list the layers' widths, such as (100, 100), not {hidden!r}")
    for width in hidden:
        require_count("a layer's width", width)


def _split(data: Dataset, seed: int) -> list[Dataset]:
    """Split the data at random into the training, validation and test sets."""
    if len(data) < _MIN_SAMPLES:
        raise InputError(
            f"training needs at least {_MIN_SAMPLES} solved conditions, not {len(data)}"
        )
    held = int(np.clip(_HELD_OUT_SHARE * len(data), 1, _MAX_HELD_OUT))
    order = np.random.default_rng(seed).permutation(len(data))
    parts = np.split(order, [len(data) - 2 * held, len(data) - held])
    return [select_rows(data, rows) for rows in parts]
