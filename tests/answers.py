"""Answers from outside our code, and small helpers that the tests share."""

import gzip
import json
import shutil
import sysconfig
from pathlib import Path

import pyomo.environ as pyo
from pypower.api import ppoption, runopf, runpf

import rpf_opt as rpf

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
CASE9_TEXT = (ROOT / "cases" / "case9.m").read_text()
MATPOWER = json.loads(gzip.decompress((DATA / "matpower_results.json.gz").read_bytes()))
STUDIES = json.loads(gzip.decompress((DATA / "matpower_studies.json.gz").read_bytes()))
RPF_POINTS = [
    v for k, v in json.loads((DATA / "case9_rpf.json").read_text()).items() if k != "about"
]
POUNCE = shutil.which("pounce", path=sysconfig.get_path("scripts"))
_QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11)


def solved(model, **options):
    result = rpf.solve(model, **{"solver": "rpf_ipopt", **options})
    assert result.status == "solved", result.message
    return result


def model_of(block):
    model = pyo.ConcreteModel()
    model.grid = block
    return model


def executable():
    """A solver that speaks IPOPT's .nl and .sol protocol, behind Pyomo's own interface."""
    return pyo.SolverFactory("ipopt", executable=POUNCE)


def pypower_flow(data):
    result, success = runpf(data, _QUIET)
    assert success
    return result


def pypower_opf(data):
    result = runopf(data, _QUIET)
    assert result["success"]
    return result
