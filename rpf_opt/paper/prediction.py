"""Learning: RPF against BIM, and feasible against infeasible data."""

from itertools import product
from typing import Any

import numpy as np

from rpf_opt.grid.residual import residual
from rpf_opt.grid.vectors import bus_angles
from rpf_opt.paper.bim import BusTypes
from rpf_opt.paper.finding import COLOURS, Claim, Finding, canvas
from rpf_opt.paper.setup import Setup

_FEATURES = ("linear", "learned")


def angles(setup: Setup) -> Finding:
    case, data, n = setup.case, setup.feasible, len(setup.case.buses)
    theta = np.array([bus_angles(case, phi) for phi in data.voltages[:, n:]])
    figure, axes = canvas(2, 2, (9, 6), sharex="row")
    scatter = {}
    for g, (left, right) in enumerate(axes):
        bus, power, branches = case.generators.bus[g], data.controls[:, g], case.branches
        k = np.flatnonzero((branches.from_bus == bus) | (branches.to_bus == bus))[0]
        ends = (branches.from_bus[k], branches.to_bus[k])
        left.plot(power, data.voltages[:, n + k], ".", ms=2, color=COLOURS["RPF"])
        for end, colour in zip(ends, (COLOURS["BIM"], "0.5"), strict=True):
            right.plot(
                power, theta[:, end], ".", ms=2, color=colour, label=f"bus {case.buses.number[end]}"
            )
        left.set(title=f"T{g + 1}: branch angle (RPF)", xlabel=f"$P_{g + 1}$, p.u.", ylabel="rad")
        right.set(title=f"T{g + 1}: bus angles (BIM)", xlabel=f"$P_{g + 1}$, p.u.")
        right.legend(markerscale=4)
        scatter[g] = [
            1 - np.corrcoef(power, y)[0, 1] ** 2
            for y in (data.voltages[:, n + k], theta[:, ends[1]])
        ]
    branch, bus = scatter[1]
    measured = f"at T2, a line in P leaves {branch:.2%} of the variance, against {bus:.0%}"
    return figure, [
        Claim(
            "Branch angles are nearly linear in P; bus angles are not",
            measured,
            bool(branch < 0.01 < bus),
        )
    ]


def errors(setup: Setup) -> Finding:
    n, found = len(setup.case.buses), _predictions(setup)
    error = {key: np.abs(v - setup.feasible.voltages) for key, v in found.items()}
    figure, axes = canvas(2, 2, (10, 6.5), sharey="row")
    for (row, part), (column, features) in product(
        enumerate([slice(n), slice(n, None)]), enumerate(_FEATURES)
    ):
        ax = axes[row, column]
        for name, shift in (("RPF", -0.2), ("BIM", 0.2)):
            values = error[name, features][:, part]
            _boxes(ax, values, np.arange(values.shape[1]) + 1 + shift, COLOURS[name], name)
        ax.set_xticks(range(1, values.shape[1] + 1), map(str, range(1, values.shape[1] + 1)))
        ax.set(title=f"{features} features", xlabel=("bus", "branch")[row], ylim=(1e-7, 1e-1))
        axes[row, 0].set_ylabel(("magnitude error, p.u.", "branch angle error, rad")[row])
    axes[0, 0].legend(loc="lower right")
    pq = BusTypes(setup.case).pq
    vm = {key: float(np.median(e[:, pq])) for key, e in error.items()}
    phi = {key: float(np.median(e[:, n:])) for key, e in error.items()}
    by_bus = [np.median(error[name, "linear"][:, pq], axis=0) for name in ("RPF", "BIM")]
    gain = vm["RPF", "linear"] / vm["RPF", "learned"]

    def both(medians: dict[tuple[str, str], float], features: str) -> str:
        return (
            f"median {medians['RPF', features]:.1e} (RPF) and {medians['BIM', features]:.1e} (BIM)"
        )

    def alike(medians: dict[tuple[str, str], float], features: str) -> bool:
        return 0.5 < medians["RPF", features] / medians["BIM", features] < 2

    better = int((by_bus[0] < by_bus[1]).sum())
    return figure, [
        Claim(
            "Learned features cut the errors roughly tenfold",
            f"{gain:.0f}-fold, for RPF's magnitudes",
            gain > 5,
        ),
        Claim(
            "With linear features, RPF's magnitudes beat BIM's",
            f"at {better} of {len(pq)} PQ buses; {both(vm, 'linear')}",
            better == len(pq),
        ),
        Claim(
            "With linear features, the angles differ little",
            both(phi, "linear"),
            alike(phi, "linear"),
        ),
        Claim(
            "With learned features, the two are comparable",
            f"magnitudes: {both(vm, 'learned')}",
            alike(vm, "learned"),
        ),
    ]


def residuals(setup: Setup) -> Finding:
    case, controls, n = setup.case, setup.feasible.controls, len(setup.case.buses)
    figure, axes = canvas(4, 2, (9, 8), sharex=True)
    medians = {}
    for (name, features), voltages in _predictions(setup).items():
        r = np.abs(
            BusTypes(case).residual(voltages, controls)
            if name == "BIM"
            else residual(case, voltages, controls)
        )
        kinds = {"Re KCL": r[:, :n], "Im KCL": r[:, n : 2 * n], "KVL": r[:, 2 * n :]}
        kinds["mean of the non-zero"] = r.sum(axis=1) / (r > 1e-9).sum(axis=1)
        for ax, (kind, values) in zip(
            axes[:, _FEATURES.index(features)], kinds.items(), strict=True
        ):
            present = values[values > 1e-9]
            label = f"{name}: {1 - present.size / values.size:.0%} at zero"
            weights = np.full(present.size, 100 / values.size)
            ax.hist(
                present,
                np.logspace(-8, 0, 65),
                weights=weights,
                color=COLOURS[name],
                alpha=0.65,
                label=label,
            )
            ax.set(xscale="log", ylabel=f"{kind}, %")
            ax.legend(fontsize=8, loc="upper left")
            medians[name, features, kind] = float(np.median(present)) if present.size else 0.0
    for column, features in enumerate(_FEATURES):
        axes[0, column].set_title(f"{features} features")
        axes[-1, column].set_xlabel("residual, p.u.")
    claims = []
    for kind, claim in (
        ("Im KCL", "BIM's Im KCL residuals are higher"),
        ("mean of the non-zero", "RPF's mean residual is lower"),
    ):
        ratios = [
            medians["BIM", features, kind] / medians["RPF", features, kind]
            for features in _FEATURES
        ]
        measured = f"BIM / RPF: {ratios[0]:.2f} (linear), {ratios[1]:.2f} (learned)"
        claims.append(Claim(claim, measured, min(ratios) > 1))
    return figure, claims


def infeasible_training(setup: Setup) -> Finding:
    networks = {"feasible": setup.networks["RPF", "learned"], "infeasible": setup.surrogate.network}
    figure, (left, right) = canvas(1, 2, (9, 4.2), sharey=True, width_ratios=[1, 3])
    on_feasible, excess, true = {}, {}, setup.infeasible.rho
    for k, (name, colour) in enumerate((("feasible", "C3"), ("infeasible", "C0"))):
        rho = [
            0.5
            * (residual(setup.case, networks[name](data.controls), data.controls) ** 2).sum(axis=1)
            for data in (setup.feasible, setup.infeasible)
        ]
        _boxes(left, rho[0][:, None], np.array([k]), colour, name)
        right.loglog(true, rho[1], ".", ms=3, color=colour, label=f"trained on {name} conditions")
        on_feasible[name], excess[name] = np.median(rho[0]), np.median(np.abs(rho[1] - true))
    right.plot([true.min(), true.max()], [true.min(), true.max()], "k--", lw=1)
    left.set_xticks([0, 1], list(networks))
    left.set(title="feasible test set", xlabel="trained on", ylabel=r"predicted $\rho$")
    right.set(title="infeasible test set", xlabel=r"exact $\rho$")
    right.legend(markerscale=3)
    ratio, gain = (
        on_feasible["infeasible"] / on_feasible["feasible"],
        excess["feasible"] / excess["infeasible"],
    )
    return figure, [
        Claim(
            "On feasible conditions, either training set does as well",
            f"median rho is {ratio:.1f} times as high after infeasible training",
            bool(0.5 < ratio < 2),
        ),
        Claim(
            "On infeasible ones, infeasible training is over ten times better",
            f"the error in rho is {gain:.0f} times lower",
            bool(gain > 10),
        ),
    ]


def _predictions(setup: Setup) -> dict[tuple[str, str], np.ndarray]:
    data, types = setup.feasible, BusTypes(setup.case)
    return {
        key: network(data.controls) if key[0] == "RPF" else types.predict(network, data)
        for key, network in setup.networks.items()
    }


def _boxes(ax: Any, values: np.ndarray, positions: np.ndarray, colour: str, label: str) -> None:
    style = {"marker": "x", "markersize": 2, "markeredgecolor": colour}
    drawn = ax.boxplot(
        values,
        positions=positions,
        widths=0.32,
        patch_artist=True,
        flierprops=style,
        medianprops={"color": "k"},
    )
    for box in drawn["boxes"]:
        box.set_facecolor(colour)
    drawn["boxes"][0].set_label(label)
    ax.set_yscale("log")
