"""Run every experiment, and write its figure and the table of claims."""

from pathlib import Path
from typing import Any

from rpf_opt.errors import InputError, require_count
from rpf_opt.files.access import PathLike, atomic_write, require_writable
from rpf_opt.grid.case import Case
from rpf_opt.learning.training import require_torch
from rpf_opt.paper import balancing, optimising, penalties, prediction, targets, training_sets
from rpf_opt.paper.conditions import require_suitable
from rpf_opt.paper.finding import Claim
from rpf_opt.paper.setup import FULL, QUICK, Setup

# Each figure's file is named after its experiment's place in this list and its function.
_EXPERIMENTS = (
    targets.angles,
    prediction.errors,
    prediction.residuals,
    training_sets.infeasible_training,
    balancing.slack_errors,
    balancing.rho_along_slack,
    balancing.frequency,
    optimising.contours,
    penalties.penalty_sweep,
)
_VERDICTS = {True: "yes", False: "no", None: "not tested"}


def run_study(
    case: Case, out: PathLike, quick: bool, seed: int, **solve_options: Any
) -> list[Claim]:
    """Write the study to the folder `out`. `solve_options` go to every call of `rpf.solve`."""
    require_count("seed", seed, least=0)
    require_suitable(case)
    require_torch()
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give --out a folder, or a name for a new one.")
    folder.mkdir(parents=True, exist_ok=True)
    table = require_writable(folder / "claims.md")

    setup = Setup(case, QUICK if quick else FULL, seed, solve_options)
    claims = []
    for number, experiment in enumerate(_EXPERIMENTS, start=1):
        finding = experiment(setup)
        claims += finding.claims
        picture = folder / f"{number}_{experiment.__name__}.png"
        if finding.figure is None:
            # The figure of an earlier study in this folder would pass for this one's.
            picture.unlink(missing_ok=True)
        else:
            with atomic_write(picture) as stream:
                finding.figure.savefig(stream, format="png", dpi=90)
    with atomic_write(table) as stream:
        stream.write(claims_table(claims).encode() + b"\n")
    return claims


def claims_table(claims: list[Claim]) -> str:
    lines = ["| the paper's claim | measured | holds |", "|---|---|---|"]
    for claim in claims:
        lines.append(f"| {claim.claim} | {claim.measured} | {_VERDICTS[claim.holds]} |")
    return "\n".join(lines)
