"""Each public name's docstring is whole, and its example runs."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import ROOT

import rpf_opt as rpf
from rpf_opt.blocks.declared import declarations


def with_members(name):
    """The object, and its public functions that we wrote."""
    found = getattr(rpf, name)
    if inspect.ismodule(found):
        return [getattr(found, each) for each in found.__all__]
    members = inspect.getmembers(found, inspect.isroutine) if inspect.isclass(found) else []
    public = (each for key, each in members if not key.startswith("_"))
    return [found, *(each for each in public if "rpf_opt" in getattr(each, "__module__", ""))]


@pytest.mark.parametrize("name", rpf.__all__)
@pytest.mark.usefixtures("own_solver_names")
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"rpf": rpf, "np": np, "pd": pd, "pyo": pyo}
    examples = doctest.DocTestFinder().find(getattr(rpf, name), name, module=False, globs=names)
    own = [each for each in examples if each.name.count(".") < 2 and each.examples]
    assert own and own[0].name == name
    assert not any(doctest.DocTestRunner().run(each).failed for each in own)


@pytest.mark.parametrize("name", sorted(set(rpf.__all__) - {"InputError", "CaseWarning"}))
def test_each_argument_is_described(name):
    for each in with_members(name):
        text = inspect.getdoc(each) or ""
        arguments = [a for a in inspect.signature(each).parameters if a != "self" and a[0] != "_"]
        assert [a for a in arguments if not re.search(rf"[ *]{a}: |[`(]{a}[`)]", text)] == [], each
        assert (
            name == "math" or inspect.isclass(each) or re.search("Return|Write|Change|Make", text)
        )


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: rpf_opt\.(\w+)", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(rpf.__all__)


def test_the_components_beside_the_equations_exist(case9):
    case = case9.with_injector(rpf.Battery(0.1, 0.4, efficiency=0.9), bus=5, name="b")
    tasks = rpf.PowerFlow, rpf.QuasiSteadyState, rpf.SecureOptimalPowerFlow
    blocks = [task(case) for task in tasks] + [rpf.PowerFlow(case9, surrogate="case9")]
    blocks += [rpf.PowerFlow(case, hold_voltage=True)]
    committed = case9.with_commitment(pd.DataFrame({"generator": [1, 2, 3]}))
    blocks += [rpf.Schedule(committed, {"load_scale": [1, 1], "reserve_mw": [5, 5]}, shed=1000)]
    known = {part.local_name for block in blocks for part in block.component_objects()}
    known |= {*declarations(rpf.Schedule), *declarations(rpf.StateEstimation)}
    page = (ROOT / "docs" / "mathematics.md").read_text()
    cells = re.findall(r"^\|.*\|([^|]*)\|$", page, re.M)
    named = {name for cell in cells for name in re.findall(r"`(\w+)", cell)}
    assert len(named) > 25 and named <= known, named - known
