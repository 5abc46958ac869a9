"""The duals of periods and outages, in the suffixes that IPOPT's executable would fill."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from rpf_opt.blocks.copies.entries import ROLES
from rpf_opt.nlp.structure import active
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.solving.engine.workspace import Workspace

_SIGN_OF_BOUND_DUALS = {"ipopt_zL_out": 1, "ipopt_zU_out": -1}
Entry = tuple[int, int, Any]  # its copy, its row or column, and the Pyomo object


def fill_suffixes(workspace: Workspace, is_solved: bool) -> None:
    """For the entries made so far. Those that are made later fetch their own."""
    objectives = active(workspace.model, pyo.Objective) if workspace.grids else []
    sense = float(objectives[0].sense) if objectives else 1.0
    for iterate in (grid.iterate for grid in workspace.grids):
        copies, numbers = iterate.copies, pd.Index(iterate.numbers)
        copies.suffixes = {}
        for name in ("dual", *_SIGN_OF_BOUND_DUALS):
            suffix = workspace.model.component(name)
            if not (is_solved and _imports(suffix)):
                continue
            values, entries = _of_rows(iterate) if name == "dual" else _of_bounds(iterate, name)
            copies.suffixes[name] = suffix, numbers, sense * values
            for copy, place, entry in entries:
                if copy in numbers or entry not in suffix:
                    copies.fill_suffix(name, copy, place, entry)


def _imports(suffix: Any) -> bool:
    return isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled()


def _of_rows(iterate: Iterate) -> tuple[np.ndarray, list[Entry]]:
    components = [own.made(name) for own in iterate.copies.entries() for name in ROLES]
    entries = [entry for component in components for entry in component]
    return np.where(iterate.on, iterate.duals, np.nan), entries


def _of_bounds(iterate: Iterate, name: str) -> tuple[np.ndarray, list[Entry]]:
    copies, duals = iterate.copies, iterate.bound_duals
    made = zip(*copies.made_at, copies.made, strict=True)
    entries = [(copy, column, variable) for copy, column, variable in made if not variable.fixed]
    return np.where(_SIGN_OF_BOUND_DUALS[name] * duals <= 0, 0.0, duals), entries
