"""Imports go one way, those under TYPE_CHECKING or inside a function too."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[2]
LAYERS = """core engine numerics distributions derived queues bounds observed optimization planning
    fitting reports pickles""".split()
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("jaxq/**/*.py")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


IMPORTS = {name: MODULES.keys() & imported(path) for name, path in MODULES.items()}


def test_a_layer_imports_only_from_those_before_it():
    for name in IMPORTS.keys() - {"jaxq", "jaxq.__main__"}:
        allowed = LAYERS[: LAYERS.index(name.split(".")[1]) + 1]
        assert not [x for x in IMPORTS[name] if x == "jaxq" or x.split(".")[1] not in allowed], name


def test_no_modules_make_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)
