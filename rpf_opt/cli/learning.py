"""`generate`, `train`, `adapt`, `evaluate` and `reproduce`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import rpf_opt as rpf
from rpf_opt.cli import running, status, study
from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.tables.conditions import conditions

_PERIODS = ("periods", "first", "count", "price", "curtail")
_SAMPLING = ("samples", "sampler", "load_range", "load_spread", "feasible", "slack", "engine")
_TRAINING = ("features", "hidden", "optimizer", "steps", "physics", "bypass", "whiten", "seed")
_NETWORK = ("activation", "start")


def generate(args: Namespace) -> int:
    output = running.require_output(args.out, args.case, args.conditions)
    case, options = _sampling(args)
    with running.resumable(output) as folder, running.workers(args) as executor:
        options |= running.given(args, "seed")
        data = rpf.generate_dataset(
            case, **options, executor=executor, checkpoint=folder, progress=status.on_terminal()
        )
        data.save(output)
    text = f"{output}: {len(data)} conditions; {data.failed} more had no solution and are left out"
    running.show(args, {"out": str(output), "samples": len(data), "failed": data.failed}, text)
    return 0


def train(args: Namespace) -> int:
    tables = running.schedule_tables(args)
    output = running.require_output(args.out, args.case, args.conditions, args.start, *tables)
    source: Any
    if running.given(args, *_PERIODS):
        source, options = _for_schedule(args)
    elif idle := running.given(args, "batteries", "decide"):
        raise InputError(f"--{next(iter(idle))} needs --periods")
    elif args.case.lower().endswith(".npz"):
        if idle := running.given(args, "tap", "shift_deg", "shunt_mvar", "dc_lines"):
            raise InputError(f"--{next(iter(idle)).replace('_', '-')} needs a case, not a dataset")
        source, options = rpf.load_dataset(args.case), running.given(args, *_SAMPLING, "conditions")
    else:
        source, options = _sampling(args)
    with running.resumable(output) as folder, running.workers(args) as executor:
        options |= running.given(args, *_TRAINING, *_NETWORK) | (
            {"executor": executor} if executor else {}
        )
        surrogate = rpf.train(source, **options, checkpoint=folder, progress=status.on_terminal())
        surrogate.save(output)
    return _show_surrogate(args, output, surrogate)


def adapt(args: Namespace) -> int:
    output = running.require_output(
        args.out, args.case, args.surrogate, *running.schedule_tables(args)
    )
    start, options = rpf.load_surrogate(args.surrogate), running.given(args, "samples", "seed")
    source = None
    if running.given(args, *_PERIODS):
        case, source = study.case_and_table(args)
    else:
        case = running.read_case(args)
        case = case if args.batteries is None else case.with_batteries(args.batteries)
    if args.batteries is None:  # as for `schedule`, the surrogate brings its own
        case = replace(case, injectors=start.case.injectors)
    if source is not None:
        options["periods"] = study.periods(args, case, source)
    with status.doing("adapting"):
        surrogate = start.adapt(case, **options)
    surrogate.save(output)
    return _show_surrogate(args, output, surrogate)


def _show_surrogate(args: Namespace, output: Path, surrogate: "rpf.Surrogate") -> int:
    data = surrogate.recipe["data"]
    lines = [
        f"{output}: {data['samples']} conditions; {data['failed']} more had no solution",
        "errors on held-out conditions:",
        *(f"  {name:<24}{value:.4g}" for name, value in surrogate.errors.items()),
    ]
    content = {"out": str(output), "errors": surrogate.errors, "recipe": surrogate.recipe}
    running.show(args, content, "\n".join(lines))
    return 0


def evaluate(args: Namespace) -> int:
    if args.plot:
        running.require_picture(args.plot)
    found = rpf.evaluate(args.surrogate, args.dataset, **running.given(args, "samples", "seed"))
    if args.plot:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        rpf.plots.errors(found, figure.subplots())
        running.save_figure(figure, args.plot)
    running.show(args, {"errors": found.errors}, found)
    return 0


def reproduce(args: Namespace) -> int:
    from rpf_opt.paper.report import claims_table, run_study

    with status.doing("reading the case"):
        case = rpf.load_case(args.case)
    claims = run_study(case, args.out, args.quick, args.seed, omlt=args.omlt)
    running.show(args, {"claims": [claim._asdict() for claim in claims]}, claims_table(claims))
    return 0


def _for_schedule(args: Namespace) -> tuple[Case, dict[str, Any]]:
    if args.case.lower().endswith(".npz"):
        raise InputError("--periods draws its own conditions; give a case, not a dataset")
    if idle := running.given(args, *_SAMPLING[1:], "conditions", "physics", "bypass", "whiten"):
        name, value = next(iter(idle.items()))
        flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
        raise InputError(f"{flag} does not go with --periods")
    case, source = study.case_and_table(args)
    return case, {"periods": study.periods(args, case, source)} | running.given(
        args, "decide", "samples"
    )


def _sampling(args: Namespace) -> tuple[Case, dict[str, Any]]:
    case, options = running.read_case(args), running.given(args, *_SAMPLING)
    if args.slack is not None and not args.feasible:
        raise InputError("--slack needs --feasible")
    if args.conditions:
        if idle := running.given(args, *_SAMPLING[:4]):
            raise InputError(
                f"--{next(iter(idle)).replace('_', '-')} does not go with --conditions"
            )
        case, options["controls"] = conditions(case, args.conditions)
    return case, options
