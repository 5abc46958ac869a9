import ast
import graphlib

from answers import ROOT

ORDER = [
    *("errors", "math", "files", "grid", "tables", "nlp", "exact", "formats", "surrogate"),
    *("devices", "blocks", "results", "solving", "studies", "learning", "plots", "paper", "cli"),
]


def _imports(room):
    package = ROOT / "rpf_opt"
    for path in [*package.glob(f"{room}.py"), *package.glob(f"{room}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rpf_opt"):
                for name in node.names:
                    yield path.name, f"{node.module}.{name.name}".split(".")[1]


def test_imports_point_one_way():
    rooms = {path.stem for path in (ROOT / "rpf_opt").iterdir() if path.stem[0] != "_"}
    assert rooms - {"py"} == set(ORDER)
    upward = [
        (room, file, target)
        for k, room in enumerate(ORDER)
        for file, target in _imports(room)
        if target in ORDER[k + 1 :]
    ]
    assert upward == []


def test_the_general_solver_knows_no_grid():
    assert {target for _, target in _imports("nlp")} <= {"errors", "files", "nlp"}


def test_no_modules_import_each_other_in_a_circle():
    paths = (ROOT / "rpf_opt").rglob("*.py")
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths}
    imports = {name: set() for name in names}
    for name in names:
        for node in ast.walk(ast.parse((ROOT / f"{name.replace('.', '/')}.py").read_text())):
            if isinstance(node, ast.ImportFrom):
                candidates = {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
                imports[name] |= candidates & names
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(names)
