"""The commands `generate`, `train`, `adapt`, `evaluate` and `reproduce`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import rpf_opt as rpf
from rpf_opt.cli import flags, output, running, schedule_inputs, status
from rpf_opt.cli.case_input import read_case
from rpf_opt.errors import InputError
from rpf_opt.files.destination import require_output, require_picture
from rpf_opt.grid.case import Case
from rpf_opt.results.result import records
from rpf_opt.tables.conditions import conditions

_TOPOLOGIES_SHOWN = 5
# Any of these asks for a surrogate for a schedule.
_SCHEDULE_OPTIONS = ("periods", "first", "count", "price", "curtail", "zone")
# How random conditions are drawn, and how conditions are solved.
_DRAWING_OPTIONS = ("sampler", "load_range", "load_spread", "outages")
_SOLVING_OPTIONS = ("feasible", "slack", "engine")
_SAMPLING_OPTIONS = ("samples", *_DRAWING_OPTIONS, *_SOLVING_OPTIONS)
_TRAINING_OPTIONS = (
    "features",
    "hidden",
    "optimizer",
    "steps",
    "physics",
    "bypass",
    "whiten",
    "seed",
    "activation",
    "start",
)


def generate(args: Namespace) -> int:
    file = require_output(args.out, args.case, args.conditions)
    case, options = _case_and_sampling(args)
    options |= flags.given(args, "seed")
    with running.resumable(file) as folder, running.workers(args) as executor:
        data = rpf.generate_dataset(
            case, **options, executor=executor, checkpoint=folder, progress=status.on_terminal()
        )
        data.save(file)
    text = f"{file}: {len(data)} conditions; {data.failed} more had no solution and are left out"
    output.show(args, {"out": str(file), "samples": len(data), "failed": data.failed}, text)
    return 0


def train(args: Namespace) -> int:
    tables = schedule_inputs.input_files(args)
    file = require_output(args.out, args.case, args.conditions, args.start, *tables)
    source, options = _training_source(args)
    options |= flags.given(args, *_TRAINING_OPTIONS)
    with running.resumable(file) as folder, running.workers(args) as executor:
        if executor:
            options["executor"] = executor
        surrogate = rpf.train(source, **options, checkpoint=folder, progress=status.on_terminal())
        surrogate.save(file)
    _show_surrogate(args, file, surrogate)
    return 0


def adapt(args: Namespace) -> int:
    file = require_output(args.out, args.case, args.surrogate, *schedule_inputs.input_files(args))
    original = rpf.load_surrogate(args.surrogate)
    options = flags.given(args, "samples", "seed")
    table = None
    if flags.given(args, *_SCHEDULE_OPTIONS):
        case, table = schedule_inputs.case_and_table(args)
    else:
        case = read_case(args)
        if args.batteries is not None:
            case = case.with_batteries(args.batteries)
    if args.batteries is None:  # as for `schedule`, the surrogate brings its own
        case = replace(case, injectors=original.case.injectors)
    if table is not None:
        options["periods"] = schedule_inputs.selected_periods(args, case, table)
    with status.doing("adapting"):
        surrogate = original.adapt(case, **options)
    surrogate.save(file)
    _show_surrogate(args, file, surrogate)
    return 0


def evaluate(args: Namespace) -> int:
    if args.plot:
        require_picture(args.plot)
    evaluation = rpf.evaluate(args.surrogate, args.dataset, **flags.given(args, "samples", "seed"))
    if args.plot:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        rpf.plots.errors(evaluation, figure.subplots())
        output.save_figure(figure, args.plot)
    content, lines = _with_topologies(evaluation.errors, evaluation.errors_by_topology)
    output.show(args, content, "\n".join([str(evaluation), *lines]))
    return 0


def reproduce(args: Namespace) -> int:
    from rpf_opt.paper.report import claims_table, run_study

    with status.doing("reading the case"):
        case = rpf.load_case(args.case)
    claims = run_study(case, args.out, args.quick, args.seed, omlt=args.omlt)
    output.show(args, {"claims": [claim._asdict() for claim in claims]}, claims_table(claims))
    return 0


def _training_source(args: Namespace) -> tuple[Any, dict[str, Any]]:
    """The case or dataset to train on, with the options that say how to sample it."""
    is_dataset = args.case.lower().endswith(".npz")
    if flags.given(args, *_SCHEDULE_OPTIONS):
        if is_dataset:
            raise InputError("--periods draws its own conditions; give a case, not a dataset")
        unused = (*_DRAWING_OPTIONS, *_SOLVING_OPTIONS, "conditions", "physics", "bypass", "whiten")
        flags.refuse(args, unused, "does not go with --periods")
        case, table = schedule_inputs.case_and_table(args)
        options = flags.given(args, "decide", "samples")
        options["periods"] = schedule_inputs.selected_periods(args, case, table)
        return case, options
    flags.refuse(args, ("batteries", "decide"), "needs --periods")
    if is_dataset:
        equipment = ("tap", "shift_deg", "shunt_mvar", "impedance", "switch", "dc_lines")
        flags.refuse(args, equipment, "needs a case, not a dataset")
        return rpf.load_dataset(args.case), flags.given(args, *_SAMPLING_OPTIONS, "conditions")
    return _case_and_sampling(args)


def _case_and_sampling(args: Namespace) -> tuple[Case, dict[str, Any]]:
    case = read_case(args)
    options = flags.given(args, *_SAMPLING_OPTIONS)
    if args.outages and args.switch is None:
        case = case.with_switch()
    if args.slack is not None and not args.feasible:
        raise InputError("--slack needs --feasible")
    if args.conditions:
        flags.refuse(args, ("samples", *_DRAWING_OPTIONS), "does not go with --conditions")
        case, options["controls"] = conditions(case, args.conditions)
    return case, options


def _show_surrogate(args: Namespace, file: Path, surrogate: "rpf.Surrogate") -> None:
    data = surrogate.recipe["data"]
    lines = [
        f"{file}: {data['samples']} conditions; {data['failed']} more had no solution",
        "errors on held-out conditions:",
        *(f"  {name:<24}{value:.4g}" for name, value in surrogate.errors.items()),
    ]
    errors, more_lines = _with_topologies(surrogate.errors, surrogate.errors_by_topology)
    content = {"out": str(file), **errors, "recipe": surrogate.recipe}
    output.show(args, content, "\n".join(lines + more_lines))


def _with_topologies(errors: Any, table: Any) -> tuple[dict[str, Any], list[str]]:
    """The errors for JSON, and lines on the worst topologies if there are several."""
    if len(table) < 2:
        return {"errors": errors}, []
    worst = table.nlargest(_TOPOLOGIES_SHOWN, "vm_median_pu")[["vm_median_pu", "vm_max_pu"]]
    lines = [
        f"the worst of {len(table)} topologies:",
        worst.to_string(float_format="{:.2e}".format),
    ]
    return {"errors": errors, "errors_by_topology": records(table.reset_index())}, lines
