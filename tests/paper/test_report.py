import json

import numpy as np
from answers import pypower_flow

import rpf_opt as rpf
from rpf_opt.cli import main
from rpf_opt.paper.bim import BusTypes


def test_bims_inputs_and_targets_are_a_power_flows(case9):
    data = BusTypes(case9).recast(rpf.generate_dataset(case9, 1, sampler="paper", feasible=True))
    scheduled, held, load_p, load_q = np.split(data.controls[0], [2, 5, 8])
    grid = case9.to_dict()
    grid["gen"][1:, 1], grid["gen"][:, 5] = 100 * scheduled, held
    grid["bus"][[4, 6, 8], 2], grid["bus"][[4, 6, 8], 3] = 100 * load_p, 100 * load_q
    bus = pypower_flow(grid)["bus"]
    np.testing.assert_allclose(data.voltages[0], [*bus[3:, 7], *np.radians(bus[1:, 8])], atol=1e-8)


def test_the_quick_study(tmp_path, capsys):
    assert main(["reproduce", "--quick", "--out", str(tmp_path), "--json"]) == 0
    claims = json.loads(capsys.readouterr().out)["claims"]
    assert len(list(tmp_path.glob("*.png"))) == 9
    assert claims[0]["holds"]
    assert not any("nan" in claim["measured"] for claim in claims)
    assert (tmp_path / "claims.md").read_text().count("\n") == len(claims) + 2
