"""Two of the paper's claims on case9 at full size, for several seeds.

    python benchmarks/paper_seeds.py [SEED ...]

The claims are that either training set does as well on feasible conditions, and that the OPF's
optimum is close to the exact one. The seeds are 0 to 4 by default. Each trains only the two
networks that these claims need, and gives the figures of `rpf-opt reproduce --seed SEED`.
"""

import timing  # noqa: F401  # isort: skip  (it limits the libraries to one thread)

import argparse
import time

import rpf_opt as rpf
from rpf_opt.paper.optimising import contours
from rpf_opt.paper.report import claims_table
from rpf_opt.paper.setup import FULL, Setup
from rpf_opt.paper.training_sets import infeasible_training


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int, default=range(5), metavar="SEED")
    case = rpf.load_case("case9")
    for seed in parser.parse_args().seeds:
        began = time.process_time()
        setup = Setup(case, FULL, seed)
        either_training_set, _ = infeasible_training(setup).claims
        (close_optimum,) = contours(setup).claims
        print(f"Seed {seed} took {time.process_time() - began:.0f} s of CPU time.\n")
        print(claims_table([either_training_set, close_optimum]), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
