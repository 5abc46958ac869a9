"""How well the networks predict: RPF against BIM, with linear and with learned features."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import residual
from rpf_opt.paper.bim import BusTypes
from rpf_opt.paper.finding import COLOURS, Claim, Finding, draw_boxes, new_figure, ratio, untested
from rpf_opt.paper.setup import Setup

_TENFOLD = "Learned features cut the errors roughly tenfold"
_LINEAR_MAGNITUDES = "With linear features, RPF's magnitudes beat BIM's"
_LINEAR_ANGLES = "With linear features, the angles differ little"
_COMPARABLE = "With learned features, the two are comparable"
_IMAGINARY_RESIDUALS = "BIM's Im KCL residuals are higher"
_MEAN_RESIDUAL = "RPF's mean residual is lower"

_FEATURES = ("linear", "learned")
_MEAN = "mean of the non-zero"
# Our threshold for "roughly tenfold": the least factor.
_ROUGHLY_TENFOLD = 5.0
# Our threshold for "differ little" and "comparable": the largest factor.
_ALIKE = 2.0
# In p.u. A smaller residual counts as zero, like the paper's "at numerical tolerance".
_ZERO_RESIDUAL = 1e-9
# More buses or branches than this cannot all be labelled along an axis.
_MOST_LABELS = 15

ByNetwork = dict[tuple[str, str], np.ndarray]  # the key is the formulation and the features


def errors(setup: Setup) -> Finding:
    case, bus_count = setup.case, len(setup.case.buses)
    vm_errors, phi_errors = {}, {}
    for key, voltages in _predictions(setup).items():
        error = np.abs(voltages - setup.feasible.test.voltages)
        vm_errors[key], phi_errors[key] = np.hsplit(error, [bus_count])

    figure, (upper, lower) = new_figure(2, 2, (10, 6.5), sharey="row")
    _draw_errors(upper, vm_errors, "bus", case.buses.number, "magnitude error, p.u.")
    _draw_errors(lower, phi_errors, "branch", case.branches.number, "branch angle error, rad")
    upper[0].legend(loc="lower right")

    tenfold, linear_magnitudes, comparable = _magnitude_claims(case, vm_errors)
    linear_angles = Claim(
        _LINEAR_ANGLES, _both_medians(phi_errors, "linear"), _are_alike(phi_errors, "linear")
    )
    return Finding(figure, [tenfold, linear_magnitudes, linear_angles, comparable])


def residuals(setup: Setup) -> Finding:
    case, controls = setup.case, setup.feasible.test.controls
    bus_types = BusTypes(case)
    by_kind: dict[str, ByNetwork] = {}
    for (formulation, features), voltages in _predictions(setup).items():
        if formulation == "BIM":
            found = bus_types.residual(voltages, controls)
        else:
            found = residual(case, voltages, controls)
        for kind, values in _split_by_kind(case, np.abs(found)).items():
            by_kind.setdefault(kind, {})[formulation, features] = values

    if len(bus_types.pq) > 0:
        imaginary = _bim_is_higher(_IMAGINARY_RESIDUALS, by_kind["Im KCL"])
    else:
        imaginary = untested(_IMAGINARY_RESIDUALS, _no_pq_bus(case))
    mean = _bim_is_higher(_MEAN_RESIDUAL, by_kind[_MEAN])
    return Finding(_residual_figure(by_kind), [imaginary, mean])


def _predictions(setup: Setup) -> ByNetwork:
    """Each network's voltages for the feasible test conditions."""
    data, bus_types = setup.feasible.test, BusTypes(setup.case)
    found = {}
    for (formulation, features), network in setup.networks.items():
        if formulation == "BIM":
            found[formulation, features] = bus_types.predict(network, data)
        else:
            found[formulation, features] = network(data.controls)
    return found


def _no_pq_bus(case: Case) -> str:
    return (
        f"Every bus of {case.name} has a generator, so BIM is given every voltage magnitude and "
        "meets every reactive balance."
    )


def _magnitude_claims(case: Case, vm_errors: ByNetwork) -> list[Claim]:
    """BIM is given the magnitudes of the other buses, so only the PQ buses are compared."""
    pq = BusTypes(case).pq
    if len(pq) == 0:
        claims = (_TENFOLD, _LINEAR_MAGNITUDES, _COMPARABLE)
        return [untested(claim, _no_pq_bus(case)) for claim in claims]
    at_pq = {key: values[:, pq] for key, values in vm_errors.items()}
    gain = ratio(np.median(at_pq["RPF", "linear"]), np.median(at_pq["RPF", "learned"]))
    rpf_by_bus = np.median(at_pq["RPF", "linear"], axis=0)
    bim_by_bus = np.median(at_pq["BIM", "linear"], axis=0)
    better = int((rpf_by_bus < bim_by_bus).sum())
    return [
        Claim(
            _TENFOLD,
            f"RPF's magnitude errors are {gain:.1f} times as large with linear features",
            gain > _ROUGHLY_TENFOLD,
        ),
        Claim(
            _LINEAR_MAGNITUDES,
            f"at {better} of {len(pq)} PQ buses; {_both_medians(at_pq, 'linear')}",
            better == len(pq),
        ),
        Claim(
            _COMPARABLE,
            f"magnitudes: {_both_medians(at_pq, 'learned')}",
            _are_alike(at_pq, "learned"),
        ),
    ]


def _both_medians(found: ByNetwork, features: str) -> str:
    of_rpf, of_bim = np.median(found["RPF", features]), np.median(found["BIM", features])
    return f"median {of_rpf:.1e} (RPF) and {of_bim:.1e} (BIM)"


def _are_alike(found: ByNetwork, features: str) -> bool:
    factor = ratio(np.median(found["RPF", features]), np.median(found["BIM", features]))
    return 1 / _ALIKE < factor < _ALIKE


def _draw_errors(
    axes: Any, found: ByNetwork, element: str, numbers: np.ndarray, quantity: str
) -> None:
    """Draw a panel for each kind of features, with a pair of boxes for each bus or branch."""
    positions = np.arange(len(numbers))
    stride = int(np.ceil(len(numbers) / _MOST_LABELS))
    # BIM's errors of zero must not stretch the logarithmic axis.
    bottom = max(np.median(found["RPF", "learned"]) / 300, np.finfo(float).eps)
    for ax, features in zip(axes, _FEATURES, strict=True):
        for formulation, shift in (("RPF", -0.2), ("BIM", 0.2)):
            values = found[formulation, features]
            draw_boxes(ax, values, positions + shift, COLOURS[formulation], formulation)
        ax.set_xticks(positions[::stride], [str(number) for number in numbers[::stride]])
        ax.set(title=f"{features} features", xlabel=element)
    top = 2 * max(values.max() for values in found.values())
    axes[0].set(ylabel=quantity, ylim=(bottom, top))


def _split_by_kind(case: Case, sizes: np.ndarray) -> dict[str, np.ndarray]:
    bus_count = len(case.buses)
    real, imaginary, kvl = np.hsplit(sizes, [bus_count, 2 * bus_count])
    kinds = {"Re KCL": real, "Im KCL": imaginary}
    if kvl.size > 0:  # a radial grid has no cycles
        kinds["KVL"] = kvl
    non_zero_count = (sizes > _ZERO_RESIDUAL).sum(axis=1)
    kinds[_MEAN] = sizes.sum(axis=1) / np.maximum(non_zero_count, 1)
    return kinds


def _median_of_non_zero(sizes: np.ndarray) -> float:
    non_zero = sizes[sizes > _ZERO_RESIDUAL]
    if non_zero.size == 0:
        return _ZERO_RESIDUAL
    return float(np.median(non_zero))


def _bim_is_higher(claim: str, sizes: ByNetwork) -> Claim:
    linear, learned = (
        _median_of_non_zero(sizes["BIM", features]) / _median_of_non_zero(sizes["RPF", features])
        for features in _FEATURES
    )
    measured = f"BIM / RPF: {linear:.2f} (linear), {learned:.2f} (learned)"
    return Claim(claim, measured, linear > 1 and learned > 1)


def _residual_figure(by_kind: dict[str, ByNetwork]) -> Figure:
    figure, axes = new_figure(len(by_kind), 2, (9, 2 * len(by_kind)), sharex=True)
    bins = np.logspace(-8, 0, 65)
    for row, (kind, by_network) in zip(axes, by_kind.items(), strict=True):
        for (formulation, features), sizes in by_network.items():
            ax = row[_FEATURES.index(features)]
            non_zero = sizes[sizes > _ZERO_RESIDUAL]
            ax.hist(
                non_zero,
                bins,
                weights=np.full(non_zero.size, 100 / sizes.size),
                color=COLOURS[formulation],
                alpha=0.65,
                label=f"{formulation}: {1 - non_zero.size / sizes.size:.0%} at zero",
            )
            ax.set(xscale="log", ylabel=f"{kind}, %")
            ax.legend(fontsize=8, loc="upper left")
    for column, features in enumerate(_FEATURES):
        axes[0, column].set_title(f"{features} features")
        axes[-1, column].set_xlabel("residual, p.u.")
    return figure
