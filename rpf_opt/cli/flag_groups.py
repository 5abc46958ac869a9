"""The groups of flags that several commands share, and the parsers of their values."""

from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any

AddFlag = Callable[..., Any]  # the `add_argument` of one command's parser

CASE_HELP = (
    "a name such as case118, a SimBench code, or a .m, .mat, .json, .raw, .rawx or CGMES .zip file"
)
SURROGATE_HELP = "the name of a shipped surrogate, or an .onnx file"
OMLT_HELP = "give the solver the network as OMLT's constraints, not as the quicker matrices"
SCHEDULE_DECISIONS = "gen_p, gen_vref, equipment and every battery"

# A switch that is None when it is left out, so that it does not count as given.
_SWITCH = {"action": "store_true", "default": None}


def case(flag: AddFlag, metavar: str = "CASE", more_help: str = "") -> None:
    flag("case", metavar=metavar, help=CASE_HELP + more_help)
    ranged = {"action": "append", "metavar": "N=LOW:HIGH[:STEP]"}
    flag("--tap", **ranged, help="make branch N's tap ratio a control; repeat the flag for more")
    flag("--shift-deg", **ranged, help="make branch N's phase shift a control")
    flag("--shunt-mvar", **ranged, help="make bus N's shunt a control")
    flag(
        "--impedance",
        action="append",
        metavar="N=LOW:HIGH",
        help="make a factor on branch N's series impedance a control",
    )
    flag("--switch", nargs="+", metavar="N", help="give these branches a switch, or all")
    flag("--dc-lines", **_SWITCH, help="include the file's DC lines")


def solving(flag: AddFlag, picture: str, second_file: str, more_out_help: str = "") -> None:
    case(flag)
    flag("--surrogate", metavar="S", help=SURROGATE_HELP)
    flag("--omlt", **_SWITCH, help=OMLT_HELP)
    flag("--solver", help="auto (default), rpf_ipopt, ipopt, or another of Pyomo's solvers")
    flag(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop the solver after this time; with steps or switches, take the best point so far",
    )
    flag("--tee", action="store_true", help="show the solver's log, on standard error")
    flag("--plot", metavar="FILE", help=f"draw {picture}")
    flag(
        "-o",
        "--out",
        metavar="FILE",
        help=f"write all tables: r.csv (with {second_file} and so on), a folder, .xlsx or .json"
        + more_out_help,
    )


def operating_point(flag: AddFlag, has_scenarios: bool = True) -> None:
    more_out_help = "; with --scenarios, one row per scenario" if has_scenarios else ""
    solving(flag, "the network, voltages and dispatch", "r_generators.csv", more_out_help)
    flag("--save", metavar="FILE", help="write the case at the solved point, as .m or .mat")
    if has_scenarios:
        flag(
            "--scenarios",
            metavar="FILE.csv",
            help="solve each row of this table, which has columns such as load_p_mw[5]",
        )
        workers(flag)


def power_flow(flag: AddFlag) -> None:
    flag("--slack", type=parse_slack, help="a generator, 'distributed', or weights such as 1=2,3=1")
    flag("--hold-voltage", **_SWITCH, help="hold the voltage set points, as MATPOWER does")
    flag(
        "--q-limits", **_SWITCH, help="hold the voltage set points as far as reactive limits allow"
    )


def decide(flag: AddFlag, default: str) -> None:
    flag(
        "--decide",
        nargs="+",
        metavar="CONTROL",
        help=f"the controls to optimise (default: {default})",
    )


def limits(flag: AddFlag) -> None:
    flag(
        "--branch-limit",
        choices=("apparent", "current"),
        help="whether a rating limits apparent power or current",
    )
    flag("--secure", action="store_true", help="keep the limits after any one branch is lost")
    flag(
        "--outages",
        nargs="+",
        metavar="BRANCH",
        help="the branches whose loss --secure covers (default: all)",
    )
    flag(
        "--generator-outages",
        nargs="+",
        metavar="GENERATOR",
        help="the generators whose loss --secure covers too, or all",
    )
    flag(
        "--corrective",
        type=parse_shares,
        metavar="SHARE",
        help="let the generators move after an outage, by a share of Pmax such as 0.1, or by "
        "generator, such as 1=0.1,3=0.5",
    )
    flag(
        "--rating-factor",
        type=float,
        help="multiply the ratings by this after an outage (default 1)",
    )
    flag(
        "--voltage-margin",
        type=float,
        help="widen the voltage limits by this after an outage, in p.u.",
    )
    flag(
        "--method",
        choices=("auto", "reduced", "full"),
        help="solve periods and outages in the reduced or the full space",
    )


def periods(flag: AddFlag, purpose: str = "") -> None:
    flag(
        "--periods",
        metavar="FILE.csv",
        help=f"{purpose}a table with a row for each period and columns such as load_scale and "
        "price[1], or feeder_week. Without it, CASE is a SimBench code or a pandapower .json, with "
        "its own profiles",
    )
    flag("--count", type=int, metavar="N", help="the number of periods (default: all)")
    flag(
        "--zone",
        help="such as Europe/Berlin: whose clock the time stamps without a zone follow, where they "
        "meet stamps that have one",
    )
    flag(
        "--batteries",
        nargs="?",
        const="all",
        metavar="FILE.csv",
        help="a table with the columns bus, power_mw, energy_mwh and others, or feeder_batteries. "
        "For a pandapower net's own storage units, give all, or indices such as 0,4",
    )
    flag(
        "--price",
        help="the price of a net's import, in $/MWh: a number, or a table of time and price",
    )
    flag(
        "--curtail",
        nargs="*",
        metavar="INDEX",
        help="the net's sgens that may be curtailed, or all",
    )


def first_period(flag: AddFlag) -> None:
    flag("--first", metavar="TIME", help="the time of the first period, like --start of schedule")


def polish(flag: AddFlag) -> None:
    flag(
        "--polish",
        action="store_true",
        help="continue from the surrogate's answer to the exact one",
    )


def surrogate(flag: AddFlag, has_balance: bool = True) -> None:
    polish(flag)
    flag(
        "--formulation",
        choices=("full", "reduced"),
        help="OMLT's full-space or reduced-space formulation",
    )
    if has_balance:
        flag(
            "--feasibility",
            choices=("balance", "penalty"),
            help="on a surrogate, enforce the power balance or penalise the residual",
        )
        flag("--penalty", type=float, metavar="LAMBDA", help="the weight for --feasibility penalty")


def sampling(flag: AddFlag) -> None:
    flag("-n", "--samples", type=int, help="the number of conditions")
    flag(
        "--sampler",
        choices=("auto", "paper", "dispatch", "wide"),
        help="how to draw the conditions",
    )
    flag(
        "--load-range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the range of the factor on all loads",
    )
    flag(
        "--load-spread", type=float, help="how far each load varies about that factor (default 0.1)"
    )
    flag(
        "--outages",
        type=int,
        metavar="N",
        help="open up to N switches in each condition; without --switch, every branch gets one",
    )
    flag("--conditions", metavar="FILE.csv", help="your own conditions, as for --scenarios")
    flag("--feasible", **_SWITCH, help="balance each condition with a slack")
    flag("--slack", type=parse_slack, help="the slack for --feasible, as for pf")
    flag("--engine", choices=("batch", "pyomo"), help="what solves the conditions (default batch)")
    flag("--seed", type=int, help="the seed of the random conditions")
    workers(flag)


def workers(flag: AddFlag) -> None:
    flag("--jobs", type=int, metavar="N", help="the number of worker processes")
    flag("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")


def parse_hours(text: str) -> Any:
    try:
        return [float(each) for each in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is not a length in hours such as 0.25, or one for each period: 1,1,0.5"
        ) from None


def parse_shares(text: str) -> Any:
    try:
        return _parse_by_generator(text) if "=" in text else float(text)
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is not a share such as 0.1, or shares by generator such as 1=0.1,3=0.5"
        ) from None


def parse_slack(text: str) -> Any:
    try:
        if "=" in text:
            return _parse_by_generator(text)
        return text if text in ("distributed", "default") else int(text)
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is not a generator's number, 'distributed', or weights such as 1=2,3=1"
        ) from None


def _parse_by_generator(text: str) -> dict[int, float]:
    pairs = (pair.split("=") for pair in text.split(","))
    return {int(generator): float(value) for generator, value in pairs}
