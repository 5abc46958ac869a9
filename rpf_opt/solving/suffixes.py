"""The duals of periods and outages, in the suffixes that IPOPT's executable would fill."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from rpf_opt.blocks.copies.entries import ROLES
from rpf_opt.nlp.structure import active
from rpf_opt.solving.engine.workspace import Workspace


def fill_suffixes(workspace: Workspace, is_solved: bool) -> None:
    """For the entries made so far. Those that are made later fetch their own."""
    objectives = active(workspace.model, pyo.Objective) if workspace.grids else []
    sense = float(objectives[0].sense) if objectives else 1.0
    for iterate in (grid.iterate for grid in workspace.grids):
        copies = iterate.copies
        copies.suffixes = {}
        for name, side in (("dual", 0), ("ipopt_zL_out", 1), ("ipopt_zU_out", -1)):
            suffix = workspace.model.component(name)
            if not (
                is_solved
                and isinstance(suffix, pyo.Suffix)
                and suffix.active
                and suffix.import_enabled()
            ):
                continue
            if side:
                values = np.where(side * iterate.bound_duals <= 0, 0.0, iterate.bound_duals)
                entries = [
                    each
                    for each in zip(*copies.made_at, copies.made, strict=True)
                    if not each[2].fixed
                ]
            else:
                values = np.where(iterate.on, iterate.duals, np.nan)
                entries = [
                    each for own in copies.entries() for kind in ROLES for each in own.made(kind)
                ]
            copies.suffixes[name] = suffix, pd.Index(iterate.numbers), sense * values
            for copy, place, entry in entries:
                if copy in copies.suffixes[name][1] or entry not in suffix:
                    copies.note(name, copy, place, entry)
