"""The commands, each with its flags. A flag that is left out keeps the library's default."""

import argparse
from typing import Any, NoReturn

from rpf_opt import __version__
from rpf_opt.cli import flag_groups as groups
from rpf_opt.cli.flag_groups import AddFlag
from rpf_opt.errors import InputError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # A script that abbreviates a flag would break when a similar flag is added.
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rpf-opt",
        description="Residual Power Flow: power flow and AC-OPF, exact or on a neural surrogate.",
        epilog="The exit code is 0 if solved, 1 for no solution or a failed check, and 2 for bad "
        "input or a lack of memory.",
    )
    parser.add_argument("--version", action="version", version=f"rpf-opt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, run: str, summary: str) -> AddFlag:
        """Add a command. `run` names the function in this package that carries it out."""
        subparser = commands.add_parser(name, help=summary, description=summary)
        subparser.add_argument("--json", action="store_true", help="print one JSON object")
        subparser.set_defaults(run=run)
        return subparser.add_argument

    _rpf(command("rpf", "tasks:run", "find the voltages that minimise the residual"))
    _pf(command("pf", "tasks:run", "solve a power flow with a slack variable"))
    _qss(command("qss", "tasks:run", "find the quasi-steady state, with the frequency as slack"))
    _opf(command("opf", "tasks:run", "solve an AC optimal power flow"))
    _outages(command("outages", "outages:run", "solve the power flow after each outage"))
    _estimate(command("estimate", "tasks:run", "estimate the state from measurements"))
    _schedule(command("schedule", "schedule:run", "solve an OPF over many periods"))
    _generate(command("generate", "learning:generate", "solve sampled conditions for training"))
    _train(command("train", "learning:train", "train a surrogate; run it again to resume"))
    _adapt(command("adapt", "learning:adapt", "fit a surrogate to a changed grid or another table"))
    _evaluate(command("evaluate", "learning:evaluate", "measure a surrogate's errors"))
    _reproduce(command("reproduce", "learning:reproduce", "run the paper's case study"))
    command("demo", "demo:run", "compare the shipped surrogates with the exact equations")
    command("doctor", "doctor:run", "check which solvers and optional packages are installed")
    return parser


def _rpf(flag: AddFlag) -> None:
    groups.operating_point(flag)
    groups.surrogate(flag, has_balance=False)


def _pf(flag: AddFlag) -> None:
    groups.operating_point(flag)
    groups.power_flow(flag)
    groups.surrogate(flag)


def _qss(flag: AddFlag) -> None:
    groups.operating_point(flag)
    flag("--droop", type=float, help="each governor's droop, in p.u. of its Pmax (default 0.04)")
    groups.surrogate(flag)


def _opf(flag: AddFlag) -> None:
    groups.operating_point(flag)
    groups.decide(flag, default="gen_p, gen_vref and equipment")
    groups.limits(flag)
    groups.surrogate(flag)


def _outages(flag: AddFlag) -> None:
    groups.case(flag)
    flag("--surrogate", metavar="S", help="predict the outages that this surrogate has learned")
    flag("--branches", nargs="+", metavar="N", help="the branches to lose, all (default) or none")
    flag(
        "--generators", nargs="+", metavar="N", help="the generators to lose, all or none (default)"
    )
    flag("-o", "--out", metavar="FILE", help="write every row, as .csv, .xlsx or .json")
    groups.power_flow(flag)
    groups.workers(flag)


def _estimate(flag: AddFlag) -> None:
    groups.operating_point(flag, has_scenarios=False)
    flag(
        "measurements",
        metavar="MEASUREMENTS.csv",
        help="a table with the columns type, element, value and std, or a net.measurement as CSV",
    )
    flag(
        "--bad-data",
        choices=["warn", "drop"],
        help="if the meters fail the chi-squared test, name the likeliest bad one (default), or "
        "drop meters until they pass",
    )
    groups.surrogate(flag)


def _schedule(flag: AddFlag) -> None:
    groups.solving(flag, "prices, powers, stored energy and the voltage band", "r_decisions.csv")
    groups.periods(flag)
    groups.decide(flag, default=groups.SCHEDULE_DECISIONS)
    flag(
        "--start",
        dest="first",
        metavar="TIME",
        help="the time of the first period, such as 2016-07-25",
    )
    flag("--window", type=int, metavar="N", help="solve N periods at a time, as a rolling horizon")
    flag("--step", type=int, metavar="N", help="keep the first N periods of each window")
    flag(
        "--hours",
        type=groups.parse_hours,
        help="the length of a period, or of each one, such as 1,1,0.5 (default: the table's)",
    )
    flag(
        "--ramp",
        type=groups.parse_shares,
        help="the ramp limit as a share of Pmax per hour, such as 0.1, or by generator, such as "
        "1=0.1,3=0.5",
    )
    flag(
        "--commitment",
        "--units",
        metavar="UNITS.csv",
        help="a table of the generators that may be off, with the columns generator, min_up_h, "
        "start_cost and others",
    )
    flag("--shed", type=float, metavar="PRICE", help="let any load be shed, at this many $/MWh")
    groups.limits(flag)
    groups.polish(flag)
    flag(
        "--save", metavar="FILE", help="write each period's case: p.m gives p_0.m, p_1.m and so on"
    )


def _generate(flag: AddFlag) -> None:
    groups.case(flag)
    flag("-o", "--out", required=True, metavar="FILE.npz", help="the dataset to write")
    groups.sampling(flag)


def _train(flag: AddFlag) -> None:
    groups.case(flag, "CASE_OR_DATASET", ", or an .npz from generate")
    flag("-o", "--out", required=True, metavar="FILE.onnx", help="the surrogate to write")
    groups.periods(flag, "train for this schedule: ")
    groups.decide(flag, default=groups.SCHEDULE_DECISIONS)
    groups.first_period(flag)
    flag(
        "--features",
        choices=("tanh", "linear"),
        help="use hidden layers (tanh, the default), or none (linear)",
    )
    flag("--hidden", type=int, nargs="+", metavar="WIDTH", help="the widths of the hidden layers")
    flag(
        "--activation",
        choices=("tanh", "sigmoid", "softplus"),
        help="the activation function (default tanh)",
    )
    flag("--start", metavar="SURROGATE", help="fine-tune this one, in place of a new network")
    flag("--optimizer", choices=("soap", "adam", "lbfgs"), help="the optimiser (default soap)")
    flag("--steps", type=int, help="the optimiser's steps (default: chosen by the grid's size)")
    flag("--physics", type=float, metavar="WEIGHT", help="the weight of the physics-informed loss")
    switch_off = {"action": "store_false", "default": None}
    flag("--no-bypass", dest="bypass", **switch_off, help="leave out the network's linear part")
    flag(
        "--no-whiten",
        dest="whiten",
        **switch_off,
        help="train on the plain errors, without whitening them",
    )
    groups.sampling(flag)


def _adapt(flag: AddFlag) -> None:
    flag("surrogate", metavar="SURROGATE", help=groups.SURROGATE_HELP)
    groups.case(flag)
    flag("-o", "--out", required=True, metavar="FILE.onnx", help="the surrogate to write")
    groups.periods(flag, "adapt a schedule's surrogate to this new schedule: ")
    groups.first_period(flag)
    flag(
        "--samples",
        type=int,
        help="the number of conditions to solve exactly (default: chosen by the network's size)",
    )
    flag("--seed", type=int, help="the random seed (default 0)")


def _evaluate(flag: AddFlag) -> None:
    flag("surrogate", metavar="SURROGATE", help=groups.SURROGATE_HELP)
    flag(
        "dataset",
        nargs="?",
        metavar="DATASET.npz",
        help="use this dataset in place of fresh samples",
    )
    flag("--samples", type=int, help="the number of fresh samples (default 1000)")
    flag("--seed", type=int, help="the seed of the random conditions")
    flag("--plot", metavar="FILE", help="draw the errors")


def _reproduce(flag: AddFlag) -> None:
    flag(
        "--out",
        required=True,
        metavar="DIR",
        help="the folder for the figures and the table of claims",
    )
    flag("--case", default="case9", help=f"{groups.CASE_HELP} (default: the paper's case9)")
    flag("--omlt", action="store_true", help=groups.OMLT_HELP)
    flag("--quick", action="store_true", help="use small sizes, for a first look")
    flag("--seed", type=int, default=0, help="the random seed (default 0)")
