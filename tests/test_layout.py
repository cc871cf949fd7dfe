"""The direction of the imports, the folders' sizes, and who may touch private members."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ife"
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items()}
ARRAYS = {"solvers", "inference"}
BASE = ARRAYS | {"formula", "panel"}
ALLOWED = {
    "formula": set(),
    "panel": set(),
    "solvers": set(),
    "report": set(),
    "inference": {"solvers"},
    "inputs": BASE,
    "estimators": BASE | {"inputs", "runtime"},
    "analysis": BASE | {"inputs", "estimators", "report", "runtime"},
    "models": BASE | {"inputs", "estimators", "analysis", "report", "runtime", "_version"},
}


def imports(module):
    """All that a module imports, inside functions and for type checking too."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {name if name in MODULES else node.module for name in names}
    return found


def within(folder):
    return [name for name in MODULES if name.startswith(f"ife.{folder}.")]


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_go_one_way(folder):
    imported = set().union(*map(imports, within(folder)))
    ours = {name.partition(".")[2].partition(".")[0] for name in imported & MODULES.keys()}
    assert folder in ours and ours <= ALLOWED[folder] | {folder, "errors"}
    if folder in ARRAYS:
        assert not any(name.startswith("pandas") for name in imported)


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: imports(name) & MODULES.keys() for name in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_folder_holds_over_a_fifth_of_the_code():
    lines = {name: len(path.read_text("utf-8").splitlines()) for name, path in MODULES.items()}
    for folder in (path.parent.name for path in PACKAGE.glob("*/__init__.py")):
        assert sum(lines[name] for name in within(folder)) <= sum(lines.values()) / 5, folder


def private_uses(nodes):
    return [
        ast.unparse(node)
        for root in nodes
        for node in ast.walk(root)
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[:2] != "__"
        if ast.unparse(node.value) not in ("self", "cls", "super()")
    ]


def test_only_models_and_results_touch_their_private_members():
    classes = [n for name in within("models") for n in TREES[name].body if type(n) is ast.ClassDef]
    members = {
        getattr(node, "attr", None) or getattr(node, "name", None) or getattr(node, "id", None)
        for root in classes
        for node in ast.walk(root)
    }
    outside = [node for tree in TREES.values() for node in tree.body if node not in classes]
    assert {"_fit", "_spec", "_results"} <= members
    assert not [use for use in private_uses(outside) if use.rpartition(".")[2] in members]
