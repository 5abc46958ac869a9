"""Follow the statements of a MATPOWER `.m` file to the fields that it defines."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.formats.matpower import indexing
from rpf_opt.formats.matpower.expressions import Parser
from rpf_opt.formats.matpower.scope import SAVECASE, Scope, UnreadError
from rpf_opt.formats.matpower.statements import (
    CONTINUED,
    MAX_NESTING,
    ScriptError,
    Statement,
    split_statements,
)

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
_HEADER = re.compile(r"function\s+([A-Za-z]\w*)\s*=|function\s*\[\s*([A-Za-z]\w*)\s*\]\s*=")
_UNPACKING = re.compile(r"\[([\w\s,~]*)\]\s*=(?!=)\s*(.*)", re.DOTALL)
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*+)\s*+(?:[({].*?[)}][\w.]*+\s*+)?=(?!=)", re.DOTALL)
_NEW_STRUCT = re.compile(r"([A-Za-z]\w*)\s*=\s*(?:struct\s*(?:\(\s*\))?|\[\s*\])")
_REMOVAL = re.compile(r'([A-Za-z]\w*)\s*=\s*rmfield\s*\(\s*\1\s*,\s*"(\w+)"\s*\)')
_NAMES = re.compile(
    r'((?:\w++\.)?[a-z]++_(?:name|source_table))\s*+=\s*+\{((?:"[\w.]*+"|[\s,;])*+)\}\'?'
)
_DELETION = re.compile(r"\s*\[\s*\]")
_REACHES_OUT = re.compile(r"\b(?:eval|evalc|evalin|assignin|feval|run|load)\s*\(")
_HARMLESS = ("disp", "display", "fprintf", "printf", "warning", "assert", "clc", "close", "format")
_LOOPS = ("for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "end_try_catch")


@dataclass
class _Branching:
    line: int
    running: bool
    decided: bool


@np.errstate(all="ignore")
def read_script(text: str) -> tuple[dict[str, Any], dict[str, list[int]]]:
    """The case's fields, and the line of each row of its matrices.

    A field that could not be worked out holds the error that says why.
    """
    scope = Scope()
    prefix: str | None = None
    open_blocks: list[_Branching] = []
    for count, statement in enumerate(split_statements(text)):
        if count >= MAX_STATEMENTS:
            raise ScriptError(statement.line, f"past the limit of {MAX_STATEMENTS:,} statements")
        word = re.split(r"\W", statement.text[:20], maxsplit=1)[0]
        if word == "function":
            if count:
                break  # a local function; any call to it has been refused
            header = _HEADER.match(statement.text)
            prefix = f"{header[1] or header[2]}." if header else ""
            if header and prefix not in text:
                raise ScriptError(statement.line, f"{prefix[:-1]} has no fields; is it a case?")
        elif _steer(word, statement, scope, open_blocks):
            continue
        elif word == "return":
            open_blocks.clear()
            break
        else:
            _run(word, statement, scope, prefix or "mpc.")
    if open_blocks:
        raise ScriptError(open_blocks[-1].line, "this block has no end")
    if prefix is None:
        prefix = "mpc." if any(name.startswith("mpc.") for name in scope.values) else ""

    def fields(named: dict[str, Any]) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in named.items() if k.startswith(prefix)}

    return fields(scope.values), fields(scope.lines)


def _steer(word: str, statement: Statement, scope: Scope, blocks: list[_Branching]) -> bool:
    """Follow if, elseif, else and end. Return whether there is nothing more to do."""

    def holds() -> bool:
        value = Parser(Statement(statement.line, statement.text[len(word) :]), scope).rest()
        return bool(np.size(value) and np.all(value))

    running = all(block.running for block in blocks)
    if word == "if" or (word in _LOOPS and not running):
        taken = running and holds()
        blocks.append(_Branching(statement.line, taken, taken or not running))
        if len(blocks) > MAX_NESTING:
            raise ScriptError(statement.line, f"nested deeper than the limit of {MAX_NESTING}")
    elif blocks and (word == "elseif" or statement.text == "else"):
        block = blocks[-1]
        block.running = not block.decided and (word == "else" or holds())
        block.decided |= block.running
    elif word == "else":
        raise ScriptError(statement.line, "put what follows `else` on a line of its own")
    elif statement.text in _ENDS:
        del blocks[-1:]
    else:
        return not running
    return True


def _run(word: str, statement: Statement, scope: Scope, prefix: str) -> None:
    text, struct = statement.text.replace(CONTINUED, " "), prefix[:-1]
    refusal = ScriptError(
        statement.line,
        f"this statement could change the case and is not supported: {text[:50].splitlines()[0]!r}"
        f"; {SAVECASE}",
    )
    if _REACHES_OUT.search(text):
        raise refusal
    if text == "define_constants":
        for function, names in _INDEX_NAMES.items():
            scope.values.update(
                zip(names.split(), map(float, _INDEX_VALUES[function]), strict=True)
            )
    elif unpacking := _UNPACKING.fullmatch(text):
        if struct in (targets := unpacking[1].replace(",", " ").split()):
            raise refusal
        _unpack(targets, Parser(Statement(statement.line, unpacking[2]), scope))
    elif (new := _NEW_STRUCT.fullmatch(text)) and new[1] == struct:
        _forget([struct], Parser(statement, scope))
    elif removal := _REMOVAL.fullmatch(text):
        _forget([f"{removal[1]}.{removal[2]}"], Parser(statement, scope))
    elif word in ("clear", "clearvars") and re.fullmatch(r"[\w\s]*", text):
        cleared = text.split()[1:]
        if cleared in ([], ["all"], ["variables"]):
            scope.values.clear()
        _forget(cleared, Parser(statement, scope))
    elif cells := _NAMES.fullmatch(text):
        scope.values[cells[1]] = _first_column(cells[2], statement.quoted)
    elif (target := _ASSIGNMENT.match(text)) and target[1] != struct:
        try:
            _assign(Parser(statement, scope))
        except UnreadError as error:
            if target[0].rstrip("= \t") == target[1]:  # all of it is replaced, so its fields go
                _forget([target[1]], Parser(statement, scope))
            scope.values[target[1]] = error
    elif word not in _HARMLESS:
        raise refusal


def _first_column(cells: str, quoted: tuple[str, ...]) -> list[str]:
    """Of a cell array of texts. One row is a list of names too."""
    rows = [row for row in re.split(r"[;\n]", cells) if '"' in row]
    return list(quoted if len(rows) < 2 else quoted[:: rows[0].count('"') // 2])


def _forget(names: list[str], parser: Parser) -> None:
    for name in names:
        parser.spend(100 * len(parser.scope.values))
        for key in parser.scope.under(name):
            del parser.scope.values[key]


def _unpack(targets: list[str], parser: Parser) -> None:
    """`[a, b] = ...`, from one of MATPOWER's index functions or from `size`."""
    try:
        function = parser.name()
        if function in _INDEX_VALUES:
            values: list[Any] = list(map(float, _INDEX_VALUES[function]))
        elif function == "size" and len(targets) == 2:
            parser.at = 0
            values = parser.rest().ravel().tolist()
        else:
            raise parser.unsupported(f"several results of {function} are not supported")
    except UnreadError as error:
        values = [error] * len(targets)
    parser.scope.values.update(zip(targets, values, strict=False))


def _assign(parser: Parser) -> None:
    name, values, lines = parser.name(), parser.scope.values, parser.scope.lines
    if parser.take("="):
        values[name] = parser.rest()
        parser.spend(np.size(values[name]))  # a later change to a part will copy it
        lines[name] = parser.row_lines
        return
    owner = values.get(name.rpartition(".")[0])
    if name not in values and isinstance(owner, UnreadError):
        raise owner  # the rest of this field came with its struct, so it is not zeros
    matrix = parser.lookup(name) if name in values else np.zeros((0, 0))
    if not parser.take("("):
        raise parser.unsupported()
    index = parser.index(matrix)
    if not parser.take("="):
        raise parser.unsupported()
    known = lines.get(name, [])
    if _DELETION.fullmatch(parser.text, parser.at):
        values[name], gone = parser.apply(indexing.delete, matrix, index)
        lines[name] = np.delete(known, gone).tolist() if len(known) == len(matrix) else []
        return
    if isinstance(value := parser.rest(), str):
        raise parser.unsupported("a text cannot be put into a matrix")
    values[name] = parser.apply(indexing.assign, matrix, index, value)
    if len(known) == len(matrix) < len(values[name]):
        lines[name] = known + [parser.line] * (len(values[name]) - len(matrix))
