"""The command `rpf-opt reproduce`, at sizes that are only good for testing the code."""

import json
import re

import pytest

import rpf_opt as rpf
from rpf_opt.cli import main
from rpf_opt.paper import balancing, optimising, report, setup

TINY = setup.Sizes(training=200, test=20, iterations=50, qss=5, opf=2, contour=5)


@pytest.fixture
def reproduce(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(report, "QUICK", TINY)

    def run(*flags):
        assert main(["reproduce", "--quick", "--out", str(tmp_path), "--json", *flags]) == 0
        claims = json.loads(capsys.readouterr().out)["claims"]
        assert len(claims) == 15
        assert not any(re.search(r"\b(nan|inf)\b", claim["measured"]) for claim in claims)
        assert (tmp_path / "claims.md").read_text().count("\n") == len(claims) + 2
        return claims

    return run


def test_the_study_solves_every_task_through_a_block(reproduce, tmp_path, monkeypatch):
    tasks, batch_slacks = set(), []

    def solve(block, *arguments, **options):
        if not hasattr(block, "learned"):
            form = "exact"
        elif hasattr(block.learned, "balance"):
            form = "balance"
        else:
            form = "penalty"
        tasks.add((type(block), form))
        return rpf.solve(block, *arguments, **options)

    def solve_batch(case, controls, slack=None, surrogate=None):
        batch_slacks.append(slack)
        return rpf.solve_batch(case, controls, slack, surrogate)

    monkeypatch.setattr(setup, "solve", solve)
    monkeypatch.setattr(balancing, "solve_batch", solve_batch)
    monkeypatch.setattr(optimising, "solve_batch", solve_batch)
    claims = reproduce()

    blocks = (rpf.PowerFlow, rpf.QuasiSteadyState, rpf.OptimalPowerFlow)
    assert tasks == {(block, form) for block in blocks for form in ("exact", "penalty", "balance")}
    assert set(batch_slacks) == {None}  # a batch only evaluates rho for a picture
    assert len(list(tmp_path.glob("*.png"))) == 9
    assert "at branch 7" in claims[0]["measured"]  # the paper's T2
    assert None not in [claim["holds"] for claim in claims]


def test_a_radial_feeder_from_a_file_skips_what_it_cannot_test(reproduce, tmp_path):
    """It has one generator, no cycle, no costs and no ratings, and its buses are 10, 20 and 30."""
    file = tmp_path / "chain.m"
    file.write_text(
        """function mpc = chain
        mpc.baseMVA = 100;
        mpc.bus = [10 3 0 0 0 0 1 1 0 110 1 1.1 0.9;
                   20 1 40 10 0 0 1 1 0 110 1 1.1 0.9;
                   30 1 30 10 0 0 1 1 0 110 1 1.1 0.9];
        mpc.gen = [10 70 0 100 -100 1.02 100 1 200 0];
        mpc.branch = [10 20 0.01 0.05 0 0 0 0 0 0 1; 20 30 0.01 0.05 0 0 0 0 0 0 1];
        """
    )
    (tmp_path / "8_contours.png").write_text("from an earlier study")
    claims = reproduce("--case", str(file))

    reasons = [claim["measured"] for claim in claims if claim["holds"] is None]
    assert len(reasons) == 3
    assert "no dispatchable generator that is connected by a single branch" in reasons[0]
    assert all("chain has no costs" in reason for reason in reasons[1:])
    assert sorted(picture.name[0] for picture in tmp_path.glob("*.png")) == list("234567")
    assert (tmp_path / "claims.md").read_text().count("| not tested |") == 3


def test_an_unknown_case_is_refused_before_anything_is_written(tmp_path, capsys):
    assert main(["reproduce", "--case", "no_such_case", "--out", str(tmp_path / "study")]) == 2
    assert "no_such_case" in capsys.readouterr().err
    assert not (tmp_path / "study").exists()
