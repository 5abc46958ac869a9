"""Ordinary MATLAB in a case file. The expected values follow MATLAB's rules, not NumPy's."""

import time

import numpy as np
import pytest
from answers import CASE9_TEXT, DATA, solved

import rpf_opt as rpf
from rpf_opt.formats.matpower.mfile import read_script

NEXT_LINE = CASE9_TEXT.count("\n") + 1
TWO_BUSES = (DATA / "matlab_ones.m").read_text()


def load(tmp_path, text):
    (tmp_path / "mine.m").write_text(text)
    return rpf.load_case(tmp_path / "mine.m")


def far_voltage(case):
    return solved(rpf.PowerFlow(case, hold_voltage=True)).buses.vm_pu[2]


@pytest.mark.parametrize(("name", "vm"), [("matlab_ones", 0.98351), ("matlab_append", 0.99214)])
def test_ones_and_an_appended_row(name, vm):
    assert far_voltage(rpf.load_case(DATA / f"{name}.m")) == pytest.approx(vm, abs=1e-5)


@pytest.mark.parametrize(
    "statements",
    [
        "mpc.gencost = repmat([2 0 0 2 10 0], size(mpc.gen, 1), 1);",
        "mpc.gencost = zeros(1, 6); mpc.gencost(:, [1 4]) = 2; mpc.gencost(:, 5) = 10;",
        "[ng, ~] = size(mpc.gen); mpc.gencost = [2*ones(ng,1) zeros(ng,2) 2 10 0];",
        "mpc.gen = [mpc.gen zeros(1, 11)];",
        "mpc.gen(:, 21) = 0;",
        "mpc.branch = [mpc.branch; mpc.branch]; mpc.branch(end, :) = [];",
        "mpc.bus(3, :) = [7 1 5 0 0 0 1 1 0 110 1 1.1 0.9]; mpc.bus(mpc.bus(:, 1) == 7, :) = [];",
        "mpc.dcline = ones(1, 17); mpc = rmfield(mpc, 'dcline');",
        "if ~isfield(mpc, 'gencost'), mpc.bus(:, 3) = 0; end",
        "mpc.notes = sprintf('%d buses', 2); disp(mpc.notes); clear notes",
    ],
)
@pytest.mark.filterwarnings("error::rpf_opt.CaseWarning")
def test_other_ways_to_write_the_same_case(tmp_path, statements):
    case = load(tmp_path, TWO_BUSES + statements)
    assert far_voltage(case) == pytest.approx(0.98351, abs=1e-5)
    assert solved(rpf.OptimalPowerFlow(case)).cost == pytest.approx(502.208, abs=1e-3)


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("x = zeros(2)", [[0, 0], [0, 0]]),
        ("x = ones(size(a))", [[1, 1, 1], [1, 1, 1]]),
        ("x = eye(2) * a", [[1, 5, 3], [4, 2, 6]]),
        ("x = repmat([1; 2], 1, 2)", [[1, 1], [2, 2]]),
        ("x = reshape(a, [], 2)", [[1, 2], [4, 3], [5, 6]]),
        ("x = [(1:2)' a(:, end)]", [[1, 3], [2, 6]]),
        ("x = kron([1; 2], [1 5])", [[1, 5], [2, 10]]),
        ("x = diag([1 2]) * diag(a)", [[1], [4]]),
        ("x = cat(2, flipud(a(:, 1)), transpose(fliplr([7 8])))", [[4, 8], [1, 7]]),
        ("x = [round(1.26, 1) round(acosd(0.5)) power(2, 3)]", [[1.3, 60, 8]]),
        ("s = struct(); s.a = 2; s.a(2) = 3; x = s.a", [[2, 3]]),
        ("x = 5:-2:0", [[5, 3, 1]]),
        ("x = linspace(0, 1, 3)", [[0, 0.5, 1]]),
        ("x = [1 -2, 1 - 2, -2^2, 2^-1]", [[1, -2, -1, -4, 0.5]]),
        ("x = [a(2) a(end) a(end, 1)]", [[4, 6, 4]]),
        ("x = a(a > 3)", [[4], [5], [6]]),
        ("x = find(a(1, :) > 2)", [[2, 3]]),
        ("x = [max(a); min(a)]", [[4, 5, 6], [1, 2, 3]]),
        ("x = [max(a, [], 2) min(a(:, 1), 2) max(a(:, 1), 2)]", [[5, 1, 2], [6, 2, 4]]),
        ("x = [sum(a) sum(a(1, :)) mean(a(2, :))]", [[5, 7, 9, 9, 4]]),
        ("x = [numel(a) length(a) size(a, 1) isempty(a)]", [[6, 3, 2, 0]]),
        ("x = [round([0.5 2.5 -0.5]) mod(-1, 3) rem(-1, 3)]", [[1, 3, -1, 2, -1]]),
        ("x = sortrows(a, -1)", [[4, 2, 6], [1, 5, 3]]),
        ("x = a(ismember(a(:, 1), [4 9]), :)", [[4, 2, 6]]),
        ("x = setdiff(1:4, a(:, 1))", [[2, 3]]),
        ("x = vertcat(a(2, :), [], a(1, :))", [[4, 2, 6], [1, 5, 3]]),
        ("x = a; x(end+2, 1) = 7", [[1, 5, 3], [4, 2, 6], [0, 0, 0], [7, 0, 0]]),
        ("x = []; x(end+1, :) = [1 2]; x(end+1, :) = [3 4]", [[1, 2], [3, 4]]),
        ("x = [1; 2]; x(end+1) = 3", [[1], [2], [3]]),
        ("x = a; x(1, :) = []", [[4, 2, 6]]),
        ("x = a; x(:, [1 3]) = []", [[5], [2]]),
        ("x = a; x(x(:, 1) > 9, :) = []", [[1, 5, 3], [4, 2, 6]]),
        ("x = a; x(x > 3) = 0", [[1, 0, 3], [0, 2, 0]]),
        ("x = a; a(1) = 9", [[1, 5, 3], [4, 2, 6]]),
    ],
)
def test_values_are_matlabs(statements, expected):
    fields, _ = read_script(f"a = [1 5 3; 4 2 6];\n{statements};")
    assert fields["x"].tolist() == expected


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "for k = 1:3, mpc.bus(k, 3) = 0; end",
        "while mpc.baseMVA > 1, mpc.baseMVA = 1; end",
        "mpc.bus(:, 3) = rand(9, 1);",
        "mpc.bus = ones(9, 13, 2);",
        "mpc.bus(:, 3) = mpc.bus(:, 4:12) \\ mpc.bus(:, 3);",
        "x = csvread('loads.csv'); mpc.bus(:, 3) = x;",
        "load('other.mat');",
        "old = mpc; old.bus(9, 3) = 5; mpc.bus(:, 3) = old.bus(:, 3);",
        "s.base = 10; s = settings(); mpc.baseMVA = s.base;",
        "if exist('scale'), mpc.baseMVA = 1; end",
    ],
)
def test_what_is_not_followed_points_to_savecase(tmp_path, statement):
    with pytest.raises(rpf.InputError, match=f"line {NEXT_LINE}: .*savecase"):
        load(tmp_path, CASE9_TEXT + statement)


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("mpc.branch(end+1, :) = [1 2 3];", "1 by 13, but the right side is 1 by 3"),
        ("mpc.branch(10, :) = [];", "index 10 is not a whole number from 1 to 9"),
        ("mpc.branch(1, 2) = [];", "only whole rows or whole columns"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);", r"is \.\* meant"),
        ("mpc.branch(end+1, :) = [1 77 0 0.1 0 0 0 0 0 0 1 0 0];", "branch 10.*unknown bus 77"),
    ],
)
def test_mistakes_are_named_by_their_line(tmp_path, statement, named):
    with pytest.raises(rpf.InputError, match=f"line {NEXT_LINE}: .*{named}"):
        load(tmp_path, CASE9_TEXT + statement)


def test_a_row_keeps_its_line_when_another_is_deleted(tmp_path):
    text = TWO_BUSES + "mpc.branch = [\n1 2 0 1 0 0 0 0 0 0 1\n1 9 0 1 0 0 0 0 0 0 1];\n"
    line = text.count("\n")
    with pytest.raises(rpf.InputError, match=f"line {line}: branch 1 is at unknown bus 9"):
        load(tmp_path, text + "mpc.branch(1, :) = [];")


@pytest.mark.parametrize(
    "statement",
    [
        "x = zeros(1e6);",
        "x = eye(1e5);",
        "x = zeros(0, 1e12);",
        "x = repmat(mpc.bus, 1e5, 1e5);",
        "x = kron(ones(1e3), ones(1e3));",
        "x = diag(1:1e5);",
        "x = 1:1e12;",
        "x = linspace(0, 1, 1e12);",
        "x = ones(1e5, 1) * ones(1, 1e5);",
        "x = ones(1e5, 1) + ones(1, 1e5);",
        "x = mpc.bus(ones(1e5, 1), ones(1e5, 1));",
        "mpc.bus(1e9, :) = 0;",
    ],
)
def test_a_huge_result_is_refused_before_it_is_made(tmp_path, statement):
    start = time.process_time()
    with pytest.raises(rpf.InputError, match=f"line {NEXT_LINE}: .*limit of 100,000,000 numbers"):
        load(tmp_path, CASE9_TEXT + statement)
    assert time.process_time() - start < 1


def test_an_unknown_value_that_the_case_does_not_use_stops_nothing(tmp_path, case9):
    case = load(tmp_path, CASE9_TEXT + "when = datestr(now); mpc.bus_name{3} = 'Mill';")
    np.testing.assert_array_equal(case.controls, case9.controls)
