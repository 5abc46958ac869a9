import pandas as pd
import pytest
from answers import ROOT

import rpf_opt as rpf


@pytest.fixture(scope="session")
def network():
    return rpf.load_surrogate("feeder")


@pytest.fixture(scope="session")
def feeder(network):
    return network.case


@pytest.fixture
def day():
    """The shipped week's fourth day, whose evening needs the batteries."""
    return pd.read_csv(ROOT / "cases" / "feeder_week.csv")[72:96].reset_index(drop=True)


@pytest.fixture(params=["exact", "surrogate"])
def physics(request, network):
    return network if request.param == "surrogate" else None
