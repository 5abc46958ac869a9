from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from answers import pypower_opf

import rpf_opt as rpf
from rpf_opt.files.tables import write_csv
from rpf_opt.studies import scenarios

PLAIN = "scenario,load_p_mw[5],gen_vref_pu[1]\nlow,80.5,1.025\nhigh,110.25,\n"


def run(case, tmp_path, content, task="pf", **options):
    path = tmp_path / "s.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rpf.solve_scenarios(case, path, task, **options)


def test_each_row_is_pypowers_opf(case9, tmp_path):
    table = run(case9, tmp_path, "load_p_mw[5],load_p_mw[4],load_scale\n120,,\n,30,0.9\n", "opf")
    first, second = case9.to_dict(), case9.scale_loads(0.9).to_dict()
    first["bus"][4, 2], second["bus"][3, 2] = 120, 30
    np.testing.assert_allclose(
        table.cost, [pypower_opf(each)["f"] for each in (first, second)], rtol=1e-6
    )


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("load_p_mw[5]", " Load_P_MW [5] "),
        "Winter study, draft\n\n" + PLAIN.replace("\n", "\n,,\n\n"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace("80.5", '"80,5"').replace("110.25", '"110,25"').replace("1.025", '"1,025"'),
    ],
)
def test_however_it_was_saved(case9, tmp_path, content):
    pd.testing.assert_frame_equal(run(case9, tmp_path, content), run(case9, tmp_path, PLAIN))


def test_remarks_and_a_legacy_code_page_get_a_warning(case9, tmp_path):
    with pytest.warns(UserWarning, match="column remarks is left out"):
        noted = run(case9, tmp_path, "load_p_mw[5],remarks\n90,as in 2020\n")
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        legacy = run(case9, tmp_path, "load_p_mw[5],name\n90,été\n".encode("cp1252"))
    assert (legacy.scenario[0], legacy.slack_mw[0]) == ("été", noted.slack_mw[0])


def test_bad_scenarios_do_not_lose_the_others(case9, tmp_path):
    table = run(
        case9,
        tmp_path,
        'name,load_p_mw[5]\na,90\nb,ninety\nc,5000\nd,1,2\ne,"1,250"\nf,nan\ng,90\n',
    )
    assert table.status.tolist() == ["solved", "invalid", "infeasible", *["invalid"] * 3, "solved"]
    assert "line 3: load_p_mw[5] is 'ninety'" in table.message[1]
    assert "thousands" in table.message[4]
    np.testing.assert_allclose(table.slack_mw, [-0.6601551, *[np.nan] * 5, -0.6601551], atol=1e-6)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("load_p[5]\n1\n", r"Did you mean load_p_mw\[5\]"),
        ("load_p_mw[5],lod_scale\n90,1.1\n", "Did you mean load_scale"),
        ("load_p_mw[77]\n1\n", "no bus 77"),
        ("load_p_mw[5],LOAD_P_MW[5]\n1,2\n", "twice"),
        ("load_p_mw[5]\n", "no rows"),
        ("a,b\n1,2\n", "no header"),
    ],
)
def test_bad_tables(case9, tmp_path, content, named):
    with pytest.raises(rpf.InputError, match=named):
        run(case9, tmp_path, content)


def test_an_executor_and_a_checkpoint(case9, tmp_path, monkeypatch):
    frame = pd.DataFrame({"load_scale": np.linspace(0.8, 1.1, 25)})
    alone = rpf.solve_scenarios(case9, frame, "qss")
    with ThreadPoolExecutor(2) as pool:
        shared = rpf.solve_scenarios(case9, frame, "qss", executor=pool, checkpoint=tmp_path)
    np.testing.assert_allclose(shared.frequency_pu, alone.frequency_pu, atol=1e-10, rtol=0)
    monkeypatch.delattr(scenarios, "solve")
    pd.testing.assert_frame_equal(
        rpf.solve_scenarios(case9, frame, "qss", checkpoint=tmp_path), shared
    )


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "o.csv", pd.DataFrame({"scenario": ["=1+1", "@a", "-5"], "x": [-1.0] * 3}))
    assert (tmp_path / "o.csv").read_text() == "scenario,x\n'=1+1,-1.0\n'@a,-1.0\n-5,-1.0\n"
