"""Interpret the statements of a MATPOWER `.m` file, to find the fields that it defines."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.formats.matpower import indexing
from rpf_opt.formats.matpower.expressions import Parser
from rpf_opt.formats.matpower.scope import SAVECASE_ADVICE, SEARCH_COST, EvaluationError, Scope
from rpf_opt.formats.matpower.statements import (
    CONTINUED,
    MAX_NESTING,
    ScriptError,
    Statement,
    split_statements,
)

# This bounds the time to read a file. A whole matrix is one statement, so a case needs few.
MAX_STATEMENTS = 100_000

# What each of MATPOWER's index functions returns, in the order in which it returns it.
_INDEX_NAMES = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
    "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX "
    "MU_QMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "idx_cost": "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST",
}
_INDEX_VALUES = {
    "idx_bus": [*range(1, 5), *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}

# function mpc = ...
_HEADER = re.compile(r"function\s+([A-Za-z]\w*)\s*=|function\s*\[\s*([A-Za-z]\w*)\s*\]\s*=")
# [a, b] = ...
_UNPACKING = re.compile(r"\[([\w\s,~]*)\]\s*=(?!=)\s*(.*)", re.DOTALL)
# name = ..., or name(index) = ...
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*+)\s*+(?:[({].*?[)}][\w.]*+\s*+)?=(?!=)", re.DOTALL)
# mpc = struct(), or mpc = []
_NEW_STRUCT = re.compile(r"([A-Za-z]\w*)\s*=\s*(?:struct\s*(?:\(\s*\))?|\[\s*\])")
# mpc = rmfield(mpc, "field")
_REMOVAL = re.compile(r'([A-Za-z]\w*)\s*=\s*rmfield\s*\(\s*\1\s*,\s*"(\w+)"\s*\)')
# mpc.bus_name = {"a"; "b"}
_CELL_ARRAY_OF_NAMES = re.compile(
    r'((?:\w++\.)?[a-z]++_(?:name|zone|source_(?:table|id)))\s*+=\s*+\{((?:"[\w.]*+"|[\s,;])*+)\}\'?'
)
# The right side of matrix(index) = []
_DELETION = re.compile(r"\s*\[\s*\]")
_RUNS_OTHER_CODE = re.compile(r"\b(?:eval|evalc|evalin|assignin|feval|run|load)\s*\(")
_IGNORED_COMMANDS = (
    "disp",
    "display",
    "fprintf",
    "printf",
    "warning",
    "assert",
    "clc",
    "close",
    "format",
)
_UNSUPPORTED_BLOCKS = ("for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "end_try_catch")


@dataclass
class _Block:
    """An open `if`, or another block inside a branch that is skipped."""

    line: int
    running: bool  # whether the statements of its present branch count
    has_taken_branch: bool  # if so, its later branches are skipped


@np.errstate(all="ignore")
def read_script(text: str) -> tuple[dict[str, Any], dict[str, list[int]]]:
    """Return the case's fields, and the line number of each row of its matrices.

    A field that could not be evaluated holds the error that says why.
    """
    scope = Scope()
    prefix: str | None = None  # of the case's fields: "mpc.", or "" for version 1's bare variables
    open_blocks: list[_Block] = []
    for count, statement in enumerate(split_statements(text)):
        if count >= MAX_STATEMENTS:
            raise ScriptError(
                statement.line, f"the file is past the limit of {MAX_STATEMENTS:,} statements"
            )
        word = re.split(r"\W", statement.text[:20], maxsplit=1)[0]
        if word == "function":
            if count:
                break  # a local function; any call to it has been refused
            header = _HEADER.match(statement.text)
            scope.values |= {"nargin": 0.0, "nargout": 1.0}  # as when loadcase calls it
            prefix = f"{header[1] or header[2]}." if header else ""
            if header and prefix not in text:
                raise ScriptError(statement.line, f"{prefix[:-1]} has no fields; is it a case?")
        elif _follow_control_flow(word, statement, scope, open_blocks):
            continue
        elif word == "return":
            open_blocks.clear()
            break
        else:
            _interpret(word, statement, scope, prefix or "mpc.")
    if open_blocks:
        raise ScriptError(open_blocks[-1].line, "this block has no end")
    if prefix is None:
        prefix = "mpc." if any(name.startswith("mpc.") for name in scope.values) else ""

    def fields(named: dict[str, Any]) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in named.items() if k.startswith(prefix)}

    return fields(scope.values), fields(scope.lines)


def _follow_control_flow(
    word: str, statement: Statement, scope: Scope, blocks: list[_Block]
) -> bool:
    """Handle if, elseif, else and end. Return True if the statement is one, or is skipped."""

    def condition_holds() -> bool:
        condition = Statement(statement.line, statement.text[len(word) :])
        value = Parser(condition, scope).evaluate_rest()
        return bool(np.size(value) and np.all(value))

    running = all(block.running for block in blocks)
    if word == "if" or (word in _UNSUPPORTED_BLOCKS and not running):
        taken = running and condition_holds()
        blocks.append(_Block(statement.line, running=taken, has_taken_branch=taken or not running))
        if len(blocks) > MAX_NESTING:
            raise ScriptError(
                statement.line, f"blocks are nested deeper than the limit of {MAX_NESTING}"
            )
    elif blocks and (word == "elseif" or statement.text == "else"):
        block = blocks[-1]
        block.running = not block.has_taken_branch and (word == "else" or condition_holds())
        block.has_taken_branch |= block.running
    elif word == "else":
        raise ScriptError(statement.line, "put what follows `else` on a line of its own")
    elif statement.text in _ENDS:
        if blocks:  # otherwise it ends the function
            blocks.pop()
    else:
        return not running
    return True


def _interpret(word: str, statement: Statement, scope: Scope, prefix: str) -> None:
    """Apply a statement to the scope, or refuse it. `word` is its first word."""
    text = statement.text.replace(CONTINUED, " ")
    struct = prefix.removesuffix(".")
    refusal = ScriptError(
        statement.line,
        f"this statement could change the case and is not supported: {text[:50].splitlines()[0]!r}"
        f"; {SAVECASE_ADVICE}",
    )
    if _RUNS_OTHER_CODE.search(text):
        raise refusal
    if text == "define_constants":
        for function, names in _INDEX_NAMES.items():
            scope.values.update(
                zip(names.split(), map(float, _INDEX_VALUES[function]), strict=True)
            )
    elif unpacking := _UNPACKING.fullmatch(text):
        targets = unpacking[1].replace(",", " ").split()
        if struct in targets:
            raise refusal
        _unpack(targets, Parser(Statement(statement.line, unpacking[2]), scope))
    elif (new := _NEW_STRUCT.fullmatch(text)) and new[1] == struct:
        _clear([struct], Parser(statement, scope))
    elif removal := _REMOVAL.fullmatch(text):
        _clear([f"{removal[1]}.{removal[2]}"], Parser(statement, scope))
    elif word in ("clear", "clearvars") and re.fullmatch(r"[\w\s]*", text):
        cleared = text.split()[1:]
        if cleared in ([], ["all"], ["variables"]):
            scope.values.clear()
        _clear(cleared, Parser(statement, scope))
    elif cells := _CELL_ARRAY_OF_NAMES.fullmatch(text):
        scope.values[cells[1]] = _first_column(cells[2], statement.quoted)
    elif (target := _ASSIGNMENT.match(text)) and target[1] != struct:
        try:
            _assign(Parser(statement, scope))
        except EvaluationError as error:
            if target[0].rstrip("= \t") == target[1]:  # all of it is replaced, so its fields go
                _clear([target[1]], Parser(statement, scope))
            scope.values[target[1]] = error
    elif word not in _IGNORED_COMMANDS:
        raise refusal


def _first_column(cells: str, quoted: tuple[str, ...]) -> list[str]:
    """Return the first column of a cell array of texts, or all of it if it is a single row."""
    rows = [row for row in re.split(r"[;\n]", cells) if '"' in row]
    if len(rows) < 2:
        return list(quoted)
    width = rows[0].count('"') // 2
    return list(quoted[::width])


def _clear(names: list[str], parser: Parser) -> None:
    """Remove these variables, with their fields."""
    for name in names:
        parser.charge(SEARCH_COST * len(parser.scope.values))
        for key in parser.scope.names_under(name):
            del parser.scope.values[key]


def _unpack(targets: list[str], parser: Parser) -> None:
    """Interpret `[a, b] = ...`, for one of MATPOWER's index functions or for `size`."""
    try:
        function = parser.name()
        if function in _INDEX_VALUES:
            values: list[Any] = list(map(float, _INDEX_VALUES[function]))
        elif function == "size" and len(targets) == 2:
            parser.cursor = 0
            values = parser.evaluate_rest().ravel().tolist()
        else:
            raise parser.unsupported(f"several results of {function} are not supported")
    except EvaluationError as error:
        values = [error] * len(targets)
    parser.scope.values.update(zip(targets, values, strict=False))


def _assign(parser: Parser) -> None:
    """Interpret an assignment to a whole variable or to a part, or the deletion of a part."""
    name = parser.name()
    values = parser.scope.values
    lines = parser.scope.lines
    if parser.take("="):
        values[name] = parser.evaluate_rest()
        parser.charge(np.size(values[name]))  # a later change to a part will copy it
        lines[name] = parser.row_lines
        return
    owner = values.get(name.rpartition(".")[0])
    if name not in values and isinstance(owner, EvaluationError):
        raise owner  # the unknown struct may have had this field, so it cannot start as empty
    matrix = parser.lookup(name) if name in values else np.zeros((0, 0))
    if not parser.take("("):
        raise parser.unsupported()
    index = parser.index(matrix)
    if not parser.take("="):
        raise parser.unsupported()
    row_lines = lines.get(name, [])
    if _DELETION.fullmatch(parser.text, parser.cursor):
        values[name], deleted_rows = parser.apply(indexing.delete, matrix, index)
        lines[name] = (
            np.delete(row_lines, deleted_rows).tolist() if len(row_lines) == len(matrix) else []
        )
        return
    value = parser.evaluate_rest()
    if isinstance(value, str):
        raise parser.unsupported("a text cannot be put into a matrix")
    values[name] = parser.apply(indexing.assign, matrix, index, value)
    if len(row_lines) == len(matrix) < len(values[name]):
        lines[name] = row_lines + [parser.line] * (len(values[name]) - len(matrix))
