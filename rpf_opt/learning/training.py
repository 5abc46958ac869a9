"""From a case or a dataset to a surrogate."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, require_choice, require_count, require_finite
from rpf_opt.files.access import PathLike
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import as_rows
from rpf_opt.learning.dataset import Dataset, require_sound
from rpf_opt.learning.defaults import training_range, usual_sizes
from rpf_opt.learning.evaluation import evaluate
from rpf_opt.learning.generation import generate_dataset
from rpf_opt.learning.memory_needs import require_memory_to_train
from rpf_opt.learning.scaling import fit_scaling
from rpf_opt.learning.schedules.training import Options, train_for_schedule
from rpf_opt.learning.tuning import require_tunable
from rpf_opt.studies.options import require_options
from rpf_opt.surrogate.identity import alike
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.surrogate import Surrogate, as_surrogate
from rpf_opt.tables.periods import read_periods

_ACTIVATIONS = ("tanh", "sigmoid", "softplus")
_FEWEST = 10  # conditions
_HELD_OUT, _MOST_HELD_OUT = 0.05, 2000  # each for validation and for the test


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

    Up to 5% of the conditions choose the weights, and as many others give `errors`. What is left as
    None follows the grid's size, or with `periods` the number of decisions.

    With `periods`, the samples cover:

    - what is not decided: mixes of the table's rows, up to 25% further from their mean, with all
      power scaled by up to 5%;
    - a battery's ratings, another injector's `ranges`, and the limits of `gen_p`, where
      `gen_p_max_mw` counts with 25% to spare, up to Pmax;
    - whatever `gen_vref` keeps its bus's voltage and `gen_q` within their limits;
    - the surroundings of 6 to 48 exact OPFs of the table's rows, if a meshed grid has over four
      generators, or a quarter of the samples would have no power flow.

    The hidden layers then see the decisions, and up to 16 directions in which the table varies. Any
    other change is right to first order, by the exact Jacobian at the samples' centre.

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
        steps: The optimiser's. With `periods`, None stops when more no longer help.
        bypass: Adds a least-squares linear map beside the network.
        whiten: Weighs an error by the residual that it leaves, with Stiasny and Cremer's `(mean
            J'J)^(-1/2)`, and by its effect on the power balance. It also scales each control by how
            far it moves the voltages. It is skipped above 3000 voltages.
        physics: The weight of the Kirchhoff residual itself in the loss.
        seed: Of the samples and the first weights.
        checkpoint: A folder for finished work, from which the same call resumes.
        progress: Shows a bar on a terminal or in a notebook.
        **sampling: For a case, the options of `generate_dataset`. It draws up to 150,000 samples.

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
        require_sound(source)
    if hidden is not None:
        _require_widths(hidden)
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
        source = alike(source, start.case) if isinstance(source, Case) else source
    if periods is not None:
        if not isinstance(source, Case):
            raise InputError("periods= draws its own conditions; give train a case, not a dataset")
        changed = {
            "bypass": not bypass,
            "whiten": not whiten,
            "physics": physics,
        }
        idle = [name for name in sampling if name not in ("samples", "executor")]
        if idle := idle + [name for name in changed if changed[name]]:
            raise InputError(f"{listing(idle)} would have no effect with periods=; leave it out")
        options = Options(features, hidden, optimizer, steps, int(seed), checkpoint, progress)
        options = replace(options, activation=_trained_as(activation), **sampling)
        if start is not None:
            require_tunable(start, read_periods(source, periods).case)
            _layers_of(start, hidden, activation)
            return train_for_schedule(source, periods, decide, replace(options, start=start))
        return _with_activation(train_for_schedule(source, periods, decide, options), activation)
    if decide is not None:
        raise InputError("decide= needs periods=, the table of the schedule to train for")

    case = source if isinstance(source, Case) else source.case
    usual_samples, usual_hidden, usual_steps = usual_sizes(case, optimizer)
    if start is not None:
        require_tunable(start, case)
        hidden, activation = _layers_of(start, hidden, activation)
        bypass, usual_steps = start.network.bypass is not None, usual_steps // 5
    hidden = usual_hidden if hidden is None else hidden
    require_memory_to_train(
        case,
        _count_conditions(source, sampling, usual_samples),
        is_drawn=isinstance(source, Case),
        hidden=() if features == "linear" else hidden,
        optimizer=optimizer,
        steps=steps or usual_steps,
    )
    if isinstance(source, Case):
        sampling = {"samples": usual_samples, **sampling}
        source = generate_dataset(
            case, **sampling, seed=seed, checkpoint=checkpoint, progress=progress
        )
    elif sampling:
        raise InputError(f"{listing(sampling)} would have no effect, since the dataset is given")
    training, validation, test = _split(source, seed)
    linear = features == "linear"
    scaling = fit_scaling(
        case, training.controls, training.voltages, bypass or linear, whiten and not linear
    )
    data = {**source.recipe, "samples": len(source), "failed": source.failed, "seed": source.seed}
    recipe: dict[str, Any] = {"features": features, "seed": int(seed), "data": data}
    if linear:
        network = scaling.fold([])
    else:
        from rpf_opt.learning.fitting import Recipe, fit

        # A small dataset is learned by heart long before the usual number of steps.
        steps = steps or (
            usual_steps if optimizer == "lbfgs" else min(usual_steps, 2 * len(source))
        )
        plan = Recipe(tuple(map(int, hidden)), optimizer, int(steps), float(physics), int(seed))
        plan = replace(plan, activation=_trained_as(activation))
        recipe |= {
            **asdict(plan),
            "hidden": list(plan.hidden),
            "bypass": bool(bypass),
            "whiten": bool(whiten),
        }
        begun = None if start is None else start.network
        weights = [] if begun is None else begun.arrays()
        if start is not None:
            recipe["start"] = start.recipe
        store = Checkpoints(checkpoint, recipe, source.controls, source.voltages, *weights)
        network = fit(training, validation, scaling, plan, store, progress, begun)
    surrogate = Surrogate(case, network, *training_range(source), {}, recipe)
    if start is None:
        surrogate = _with_activation(surrogate, activation)
    elif activation is not None:
        recipe["activation"] = activation
    return replace(surrogate, errors=evaluate(surrogate, test).errors)


def _trained_as(activation: str | None) -> str:
    """Sigmoid layers can hold the same functions as tanh layers, which learn faster."""
    return "softplus" if activation == "softplus" else "tanh"


def _with_activation(surrogate: Surrogate, activation: str | None) -> Surrogate:
    """By tanh(x) = 2 sigmoid(2 x) - 1."""
    if activation != "sigmoid":
        return surrogate
    layers = list(surrogate.network.layers)
    for k in range(len(layers) - 1):
        (weights, biases), (following, shift) = layers[k : k + 2]
        layers[k : k + 2] = (
            (2 * weights, 2 * biases),
            (2 * following, shift - following.sum(axis=0)),
        )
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
    widths, kinds = [len(biases) for _, biases in start.network.layers[:-1]], start.network.kinds
    if (hidden is not None and list(hidden) != widths) or {activation} - {None, *kinds}:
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
    if len(data) < _FEWEST:
        raise InputError(f"training needs at least {_FEWEST} solved conditions, not {len(data)}")
    held = int(np.clip(_HELD_OUT * len(data), 1, _MOST_HELD_OUT))
    order = np.random.default_rng(seed).permutation(len(data))
    return [
        replace(
            data, controls=data.controls[rows], voltages=data.voltages[rows], rho=data.rho[rows]
        )
        for rows in np.split(order, [len(data) - 2 * held, len(data) - held])
    ]
