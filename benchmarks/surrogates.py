"""Measure surrogates against the exact equations, on conditions that training never saw.

python benchmarks/surrogates.py [NAME_OR_FILE ...] [--seed N]
"""

import argparse

import numpy as np

import rpf_opt as rpf

SHIPPED = ("case9", "pglib_opf_case30_ieee", "pglib_opf_case118_ieee")
SAMPLES, OPFS = 10_000, 100


def flow_errors(surrogate: rpf.Surrogate, seed: int) -> dict[str, str]:
    """A small grid is judged on the paper's conditions, a large one on its own sampler's."""
    sampler = "paper" if surrogate.recipe["data"]["sampler"] == "wide" else "dispatch"
    data = rpf.generate_dataset(surrogate.case, SAMPLES, sampler=sampler, seed=seed)
    errors = rpf.evaluate(surrogate, data).errors
    return {
        "`vm` error, median, p.u.": f"{errors['vm_median_pu']:.1e}",
        "`vm` error, 99th percentile": f"{errors['vm_p99_pu']:.1e}",
        "slack error, median, p.u.": f"{errors['slack_median_pu']:.1e}",
        "slack errors below 1e-3": f"{errors['slack_share_below_1e-3']:.2%}",
    }


def opf_errors(surrogate: rpf.Surrogate, seed: int) -> dict[str, str]:
    """The file's loads, then random loads until the exact OPF has solved `OPFS` of them."""
    case, rng = surrogate.case, np.random.default_rng(seed)
    exact, learned = rpf.OptimalPowerFlow(case), rpf.OptimalPowerFlow(case, surrogate=surrogate)
    costs, violations, failed, skipped, variant = [], [], 0, 0, case
    while len(costs) <= OPFS:
        exact.set_controls(variant.controls)
        learned.set_controls(variant.controls)
        if (truth := rpf.solve(exact)).status != "solved":
            skipped += 1
        elif (result := rpf.solve(learned)).status != "solved":
            raise SystemExit(f"{case.name}: {result.message}")
        else:
            vm = rpf.solve_batch(case, result.controls, "default").voltages[0, : len(case.buses)]
            violations.append(np.max([vm - case.buses.vm_max, case.buses.vm_min - vm], initial=0))
            costs.append(abs(result.cost / truth.cost - 1))
            failed += not result.check.ok
        factors = rng.uniform(0.8, 1.05) * rng.uniform(0.9, 1.1, len(case.loads))
        variant = case.scale_loads(dict(zip(case.loads.number, factors, strict=True)))
    return {
        "OPF cost error at the file's loads": f"{costs[0]:.1e}",
        f"OPF cost error, median of {OPFS}": f"{np.median(costs[1:]):.1e}",
        f"OPF cost error, worst of {OPFS}": f"{max(costs[1:]):.1e}",
        "true voltage violation, worst, p.u.": f"{max(violations):.1e}",
        "failed checks": str(failed),
        "loads left out, with no exact OPF": str(skipped),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("surrogates", nargs="*", default=SHIPPED)
    parser.add_argument("--seed", type=int, default=1221)
    args = parser.parse_args()
    columns = [
        flow_errors(surrogate, args.seed) | opf_errors(surrogate, args.seed)
        for surrogate in map(rpf.load_surrogate, args.surrogates)
    ]
    print("| | " + " | ".join(f"`{name}`" for name in args.surrogates) + " |")
    print("|---" * (len(columns) + 1) + "|")
    for figure in columns[0]:
        print(f"| {figure} | " + " | ".join(column[figure] for column in columns) + " |")


if __name__ == "__main__":
    main()
