"""Convert a case to and from plain arrays and JSON values, for datasets and surrogates."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import EXTRAS, Matrices
from rpf_opt.grid.equipment import Setting
from rpf_opt.grid.formula import Formula
from rpf_opt.grid.injectors import Placed, Store
from rpf_opt.grid.topology import cycle_entries

_MATRICES = ("bus", "gen", "branch", "gencost", "branch_g", "k_v")
_DC_MATRICES = ("dcline", "dclinecost")
_VERSION_5_EXTRAS = {"gen_given_p", "branch_by_tap", "dcline_fixed_q"}
_VERSION_9_EXTRAS = {"bus_generation", "gen_commitment", "gen_unlimited_q"}
# Versions 2 to 4 hold five ratings of a battery: the fields of `Store` that have no default.
_VERSION_2_BATTERY_RATINGS = 5


def case_version(case: Case) -> int:
    """Return the lowest format version that can hold this case."""
    if _VERSION_9_EXTRAS.intersection(case.data.extras):
        return 9
    if any(each.kind in ("impedance", "closed") for each in case.settings):
        return 8
    stores = [each.store for each in case.injectors if each.store]
    has_newer_battery = any(len(each.given) > _VERSION_2_BATTERY_RATINGS for each in stores)
    if has_newer_battery or _VERSION_5_EXTRAS.intersection(case.data.extras):
        return 5
    if case.settings or case.has_dc_lines or case.data.extras or case.data.labels:
        return 4
    return 2 if stores else 1


def pack_case(case: Case) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return a header of JSON values and a dict of arrays.

    They include the cycle basis and the K_V in use, so that a later change of the defaults does not
    change a saved case.
    """
    arrays = {name: getattr(case.data, name) for name in _MATRICES}
    arrays["k_v"] = case.data.k_v.copy()
    arrays["k_v"][case.generators.number - 1] = case.generators.k_v
    arrays |= {"loaded": case.loaded, "load_model": case.load_model}
    arrays["cycles"] = cycle_entries(case.cycles)
    injectors = [_pack_injector(injector) for injector in case.injectors]
    header = {"name": case.name, "base_mva": case.base_mva, "credit": case.credit}
    if case.data.unread_costs:
        header["unread_costs"] = case.data.unread_costs
    if case.settings:
        header["settings"] = [_pack_setting(each) for each in case.settings]
    if case.data.labels:
        header["labels"] = case.data.labels
    arrays |= case.data.extras
    if case.has_dc_lines:
        arrays |= {name: getattr(case.data, name) for name in _DC_MATRICES}
    return header | {"injectors": injectors}, arrays


def unpack_case(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Case:
    names = list(_MATRICES)
    if "dcline" in arrays:
        names += _DC_MATRICES
    matrices: dict[str, Any] = {name: np.asarray(arrays[name], dtype=float) for name in names}
    matrices["extras"] = {name: arrays[name] for name in EXTRAS if name in arrays}
    matrices["labels"] = dict(header.get("labels", {}))
    unread_costs = str(header.get("unread_costs", ""))
    return Case(
        name=str(header["name"]),
        data=Matrices(float(header["base_mva"]), **matrices, unread_costs=unread_costs),
        loaded=np.asarray(arrays["loaded"], dtype=bool),
        load_model=np.asarray(arrays["load_model"], dtype=float),
        injectors=tuple(map(_unpack_injector, header["injectors"])),
        stored_cycles=np.asarray(arrays["cycles"], dtype=np.int64),
        credit=str(header["credit"]),
        settings=tuple(Setting(**each) for each in header.get("settings", ())),
        has_dc_lines="dcline" in arrays,
    )


def _pack_setting(setting: Setting) -> dict[str, Any]:
    saved = setting._asdict()
    if setting.kind != "impedance":  # the releases that read version 4 know no such field
        del saved["stored_factor"]
    return saved


def _pack_injector(injector: Placed) -> dict[str, Any]:
    saved = {key: value for key, value in asdict(injector).items() if value is not None}
    if injector.store:
        saved["store"] = injector.store.given
    return saved


def _unpack_injector(saved: Mapping[str, Any]) -> Placed:
    law = saved["law"]
    formula = Formula(
        int(law["arguments"]),
        tuple(map(float, law["constants"])),
        tuple((str(name), int(a), int(b)) for name, a, b in law["steps"]),
        tuple(map(int, law["outputs"])),
    )
    ranges = {key: (float(low), float(high)) for key, (low, high) in saved["ranges"].items()}
    controls, states = dict(saved["controls"]), dict(saved["states"])
    store = Store(**saved["store"]) if "store" in saved else None
    return Placed(str(saved["name"]), int(saved["bus"]), controls, ranges, states, formula, store)
