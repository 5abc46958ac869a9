"""The commands and their flags. An option that is left out keeps the library's default."""

import argparse
from typing import Any, NoReturn

from rpf_opt import __version__
from rpf_opt.errors import InputError

_CASE = (
    "a name such as case118, a SimBench code, or a .m, .mat, .json, .raw, .rawx or CGMES .zip file"
)
_OMLT = "give the solver the network as OMLT's constraints, not as the quicker matrices"
_POLISH = "go on from the surrogate to the exact answer"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)  # a later flag must not break a script

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rpf-opt",
        description="Residual Power Flow: power flow and AC-OPF, exact or on a neural surrogate.",
        epilog="Exit 0: solved. 1: no solution, or a failed check. 2: bad input.",
    )
    parser.add_argument("--version", action="version", version=f"rpf-opt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, run: str, summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.set_defaults(run=run)
        return sub.add_argument

    flag = _task(command("rpf", "tasks:run", "the voltages that minimise the residual"))
    _surrogate(flag, balanced=False)

    flag = _task(command("pf", "tasks:run", "power flow with a slack variable"))
    _flow(flag)
    _surrogate(flag)

    flag = _task(command("qss", "tasks:run", "quasi-steady state: the frequency is the slack"))
    flag("--droop", type=float, help="of each governor, on Pmax (default 0.04)")
    _surrogate(flag)

    flag = _task(command("opf", "tasks:run", "AC optimal power flow"))
    flag(
        "--decide",
        nargs="+",
        metavar="CONTROL",
        help="free controls (default: gen_p, gen_vref and equipment)",
    )
    flag("--branch-limit", choices=("apparent", "current"), help="what a rating limits")
    _securing(flag)
    _surrogate(flag)

    flag = command("outages", "outages:run", "the power flow after each outage, worst first")
    _case(flag)
    flag("--branches", nargs="+", metavar="N", help="numbers, all (default) or none")
    flag("--generators", nargs="+", metavar="N", help="numbers, all or none (default)")
    flag("-o", "--out", metavar="FILE", help="write every row, as .csv, .xlsx or .json")
    _flow(flag)
    _workers(flag)

    flag = _task(command("estimate", "tasks:run", "state estimation"), scenarios=False)
    flag("measurements", metavar="MEASUREMENTS.csv", help="columns type, element, value, std")
    _surrogate(flag)

    flag = command("schedule", "schedule:run", "an OPF over many periods, with batteries and ramps")
    _solving(flag, "prices, powers, stored energy and the voltage band", "r_decisions.csv")
    _schedule(flag, "")
    flag("--start", dest="first", metavar="TIME", help="of the first period, such as 2016-07-25")
    flag("--window", type=int, metavar="N", help="solve N periods at a time, as a rolling horizon")
    flag("--step", type=int, metavar="N", help="keep the first N periods of each window")
    flag(
        "--hours",
        type=_hours,
        help="a period's length, or each one's: 1,1,0.5 (default: the table's)",
    )
    flag("--ramp", type=_ramp, help="share of Pmax per hour: 0.1, or by generator, 1=0.1,3=0.5")
    flag("--branch-limit", choices=("apparent", "current"), help="what a rating limits")
    _securing(flag)
    flag("--polish", action="store_true", help=_POLISH)
    flag(
        "--save", metavar="FILE", help="write each period's case: p.m gives p_0.m, p_1.m and so on"
    )

    flag = command("generate", "learning:generate", "solve sampled conditions for training")
    _case(flag)
    flag("-o", "--out", required=True, metavar="FILE.npz", help="the dataset to write")
    _sampling(flag)

    flag = command("train", "learning:train", "train a surrogate; run it again to resume")
    _case(flag, "CASE_OR_DATASET", ", or an .npz from generate")
    flag("-o", "--out", required=True, metavar="FILE.onnx", help="the surrogate to write")
    _schedule(flag, "train for this schedule: ")
    flag("--first", metavar="TIME", help="of the first period, as --start is for a schedule")
    flag("--features", choices=("tanh", "linear"), help="hidden layers (default), or none")
    flag("--hidden", type=int, nargs="+", metavar="WIDTH", help="the layers' widths")
    flag("--activation", choices=("tanh", "sigmoid", "softplus"), help="default tanh")
    flag("--start", metavar="SURROGATE", help="fine-tune this one, in place of a new network")
    flag("--optimizer", choices=("soap", "adam", "lbfgs"), help="default soap")
    flag("--steps", type=int, help="of the optimiser (default: by the grid's size)")
    flag("--physics", type=float, metavar="WEIGHT", help="of the physics-informed loss")
    flag("--no-bypass", dest="bypass", action="store_false", default=None, help="no linear part")
    flag(
        "--no-whiten",
        dest="whiten",
        action="store_false",
        default=None,
        help="plain errors as loss",
    )
    _sampling(flag)

    flag = command("adapt", "learning:adapt", "fit a surrogate to a changed grid or another table")
    flag("surrogate", metavar="SURROGATE", help="a shipped name or an .onnx file")
    _case(flag)
    flag("-o", "--out", required=True, metavar="FILE.onnx", help="the surrogate to write")
    _schedule(flag, "for a schedule's surrogate, the new table: ", decides=False)
    flag("--first", metavar="TIME", help="of the first period, as --start is for a schedule")
    flag("--samples", type=int, help="of exact conditions (default: by the network's size)")
    flag("--seed", type=int, help="default 0")

    flag = command("evaluate", "learning:evaluate", "a surrogate's errors on fresh samples")
    flag("surrogate", metavar="SURROGATE", help="a shipped name or an .onnx file")
    flag("dataset", nargs="?", metavar="DATASET.npz", help="in place of fresh samples")
    flag("--samples", type=int, help="default 1000")
    flag("--seed", type=int, help="of the random conditions")
    flag("--plot", metavar="FILE", help="draw the errors")

    flag = command("reproduce", "learning:reproduce", "run the paper's case study")
    flag("--out", required=True, metavar="DIR", help="for the figures and the table of claims")
    flag("--case", default="case9", help=f"{_CASE} (default: the paper's case9)")
    flag("--omlt", action="store_true", help=_OMLT)
    flag("--quick", action="store_true", help="small sizes, for a first look")
    flag("--seed", type=int, default=0, help="default 0")

    command("demo", "demo:run", "three tasks and a week's schedule, by surrogates and exactly")
    command("doctor", "doctor:run", "which routes to IPOPT and which extras are present")
    return parser


def _case(flag: Any, name: str = "CASE", other: str = "") -> None:
    flag("case", metavar=name, help=_CASE + other)
    ranged = {"action": "append", "metavar": "N=LOW:HIGH[:STEP]"}
    flag("--tap", **ranged, help="make branch N's ratio a control; repeat it for more")
    flag("--shift-deg", **ranged, help="the same for its phase shift")
    flag("--shunt-mvar", **ranged, help="the same for bus N's shunt")
    flag("--dc-lines", action="store_true", default=None, help="bring in the file's DC lines")


def _securing(flag: Any) -> None:
    flag("--secure", action="store_true", help="keep the limits after any one branch is lost")
    flag("--outages", nargs="+", metavar="BRANCH", help="with --secure (default: all)")
    flag("--rating-factor", type=float, help="on the ratings after an outage (default 1)")
    flag("--voltage-margin", type=float, help="widens voltage limits after an outage, in p.u.")
    flag("--method", choices=("auto", "reduced", "full"), help="for periods and outages")


def _solving(flag: Any, picture: str, beside: str, note: str = "") -> None:
    _case(flag)
    flag("--surrogate", metavar="S", help="a shipped name or an .onnx file")
    flag("--omlt", action="store_true", default=None, help=_OMLT)
    flag("--solver", help="auto (default), rpf_ipopt, ipopt, or another of Pyomo's")
    flag("--time-limit", type=float, metavar="SECONDS", help="with steps, take the best so far")
    flag("--tee", action="store_true", help="show the solver's log, on standard error")
    flag("--plot", metavar="FILE", help=f"draw {picture}")
    flag(
        "-o",
        "--out",
        metavar="FILE",
        help=f"write all tables: r.csv (with {beside} and so on), a folder, .xlsx or .json{note}",
    )


def _task(flag: Any, scenarios: bool = True) -> Any:
    note = "; with --scenarios, one row per scenario" if scenarios else ""
    _solving(flag, "the network, voltages and dispatch", "r_generators.csv", note)
    flag("--save", metavar="FILE", help="write the case at the solved point, as .m or .mat")
    if scenarios:
        flag(
            "--scenarios",
            metavar="FILE.csv",
            help="a condition a row, in columns like load_p_mw[5]",
        )
        _workers(flag)
    return flag


def _flow(flag: Any) -> None:
    flag("--slack", type=_slack, help="a generator, 'distributed', or weights such as 1=2,3=1")
    switch = {"action": "store_true", "default": None}
    flag("--hold-voltage", **switch, help="hold set points, as MATPOWER does")
    flag("--q-limits", **switch, help="hold set points as far as reactive limits allow")


def _schedule(flag: Any, purpose: str, decides: bool = True) -> None:
    flag(
        "--periods",
        metavar="FILE.csv",
        help=f"{purpose}a period a row, in columns like load_scale and price[1]; or feeder_week. "
        "Without it, CASE is a SimBench code or a pandapower .json, with its own profiles",
    )
    flag("--count", type=int, metavar="N", help="of periods (default: all)")
    flag(
        "--batteries",
        nargs="?",
        const="all",
        metavar="FILE.csv",
        help="columns bus, power_mw, energy_mwh and others; or feeder_batteries; or of a net's "
        "storage units, all or indices such as 0,4",
    )
    flag("--price", help="of a net's import, in $/MWh: a number, or a table of time and price")
    flag("--curtail", nargs="*", metavar="INDEX", help="a net's sgens that may give less, or all")
    if decides:
        usual = "gen_p, gen_vref, equipment and every battery"
        flag("--decide", nargs="+", metavar="CONTROL", help=f"free controls (default: {usual})")


def _surrogate(flag: Any, balanced: bool = True) -> None:
    flag("--polish", action="store_true", help=_POLISH)
    flag("--formulation", choices=("full", "reduced"), help="OMLT's space")
    if balanced:
        flag("--feasibility", choices=("balance", "penalty"), help="on a surrogate")
        flag("--penalty", type=float, metavar="LAMBDA", help="with --feasibility penalty")


def _sampling(flag: Any) -> None:
    flag("-n", "--samples", type=int, help="the number of conditions")
    flag("--sampler", choices=("auto", "paper", "dispatch", "wide"), help="how to draw them")
    flag("--load-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="factors of the load")
    flag("--load-spread", type=float, help="of each load beside that (default 0.1)")
    flag("--conditions", metavar="FILE.csv", help="your own conditions, as for --scenarios")
    flag("--feasible", action="store_true", default=None, help="close each balance with a slack")
    flag("--slack", type=_slack, help="with --feasible; as for pf")
    flag("--engine", choices=("batch", "pyomo"), help="what solves them (default batch)")
    flag("--seed", type=int, help="of the random conditions")
    _workers(flag)


def _workers(flag: Any) -> None:
    flag("--jobs", type=int, metavar="N", help="worker processes")
    flag("--scheduler", metavar="ADDRESS", help="a Dask scheduler")


def _hours(text: str) -> Any:
    try:
        return [float(each) for each in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a length in hours such as 0.25, or one for each period: 1,1,0.5"
        ) from None


def _ramp(text: str) -> Any:
    try:
        return _by_generator(text) if "=" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a share such as 0.1, or shares by generator such as 1=0.1,3=0.5"
        ) from None


def _by_generator(text: str) -> dict[int, float]:
    return {int(g): float(value) for g, value in (pair.split("=") for pair in text.split(","))}


def _slack(text: str) -> Any:
    try:
        if "=" in text:
            return _by_generator(text)
        return text if text in ("distributed", "default") else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a generator's number, 'distributed', or weights such as 1=2,3=1"
        ) from None
