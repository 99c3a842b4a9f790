"""Imports go one way, those under TYPE_CHECKING or inside a function too."""

import ast
import graphlib
import re
from pathlib import Path

from jaxq.distributions import BatchSize, Distribution
from jaxq.distributions.abstract import AbstractDistribution
from jaxq.distributions.rates import Rate

ROOT = Path(__file__).parents[2]
LAYERS = """version core engine numerics distributions solvers queues bounds io optimization fitting
    planning reports pickles""".split()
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


def test_the_library_imports_nothing_from_the_command():
    for name in MODULES.keys() - {"jaxq.__main__"}:
        assert not [x for x in imported(MODULES[name]) if x.startswith("jaxq_cli")], name


def test_no_modules_make_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def hooks(cls):
    own = {name: x for base in cls.__mro__[:-2] for name, x in vars(base).items()}
    return {name: x for name, x in own.items() if re.match("_[a-z]", name)}


def test_a_distribution_has_few_hooks_and_each_is_documented():
    methods = {name: x for name, x in hooks(AbstractDistribution).items() if callable(x)}
    assert len(methods) <= 14 and all(x.__doc__ for x in methods.values())
    assert hooks(Distribution).keys() - hooks(AbstractDistribution).keys() == {
        "_evaluate",
        "_statistic",
    }


def test_a_module_uses_no_private_name_of_another_but_the_hooks():
    allowed = {"_asdict", "_fields", "_replace", "_problem"}
    allowed = allowed.union(*map(hooks, [AbstractDistribution, BatchSize, Rate]))
    used = {}
    for name, path in MODULES.items():
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        own = {x.name for x in nodes if isinstance(x, ast.FunctionDef)} | allowed
        own |= {
            x.attr for x in nodes if isinstance(x, ast.Attribute) and isinstance(x.ctx, ast.Store)
        }
        for x in nodes:
            private = isinstance(x, ast.Attribute) and re.match("_[a-z]", x.attr)
            if (
                private
                and x.attr not in own
                and ast.unparse(x.value) not in ("self", "cls", "super()")
            ):
                used[x.attr] = name
    assert not used
