"""Run every experiment, and write its figure and the table of claims."""

from pathlib import Path

from rpf_opt.errors import InputError, require_count
from rpf_opt.files.access import PathLike, atomic_write, require_writable
from rpf_opt.learning.training import require_torch
from rpf_opt.paper import balancing, optimising, prediction
from rpf_opt.paper.finding import Claim
from rpf_opt.paper.setup import QUICK, Sizes, prepare

_EXPERIMENTS = (
    *(prediction.angles, prediction.errors, prediction.residuals, prediction.infeasible_training),
    *(balancing.slack_errors, balancing.rho_along_slack, balancing.frequency),
    *(optimising.contours, optimising.penalty_sweep),
)


def run_study(out: PathLike, quick: bool, seed: int) -> list[Claim]:
    require_count("seed", seed, least=0)
    require_torch()
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    table = require_writable(folder / "claims.md")
    setup, claims = prepare(QUICK if quick else Sizes(), seed), []
    for number, experiment in enumerate(_EXPERIMENTS, start=1):
        figure, found = experiment(setup)
        with atomic_write(folder / f"{number}_{experiment.__name__}.png") as stream:
            figure.savefig(stream, format="png", dpi=90)
        claims += found
    with atomic_write(table) as stream:
        stream.write(claims_table(claims).encode() + b"\n")
    return claims


def claims_table(claims: list[Claim]) -> str:
    rows = (f"| {c.claim} | {c.measured} | {'yes' if c.holds else 'no'} |" for c in claims)
    return "\n".join(["| the paper's claim | measured | holds |", "|---|---|---|", *rows])
