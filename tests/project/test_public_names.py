"""A user can name every class that the public interface says it returns."""

import inspect
import pickle
import re
import sys

import pytest

import jaxq as jq

PUBLIC = [getattr(module, x) for module in (jq, jq.planning, jq.bounds) for x in module.__all__]
EXPORTED = {x.__name__ for x in PUBLIC if inspect.isclass(x)}
CLASSES = {
    x.__name__
    for name, module in list(sys.modules.items())
    if name.startswith("jaxq.")
    for x in vars(module).values()
    if inspect.isclass(x) and x.__module__.startswith("jaxq.")
}
INTERNAL_FIELDS = {"Fit.queue": {"LoadOnly"}, "Scenario.profile": {"Profile"}}
"""The fields that may hold a class whose name and constructor are not promised."""


def annotations(thing):
    """Each place where a public function or class hands out a value, and its annotation."""
    if not inspect.isclass(thing):
        if callable(thing):
            yield thing.__name__, inspect.signature(thing).return_annotation
        return
    for base in thing.__mro__:
        if not base.__module__.startswith("jaxq."):
            continue
        found = dict(inspect.get_annotations(base))
        for name, member in vars(base).items():
            for wrapped in "fget", "func", "__func__":
                member = getattr(member, wrapped, member)
            if inspect.isfunction(member):
                found[name] = inspect.signature(member).return_annotation
        yield from ((f"{base.__name__}.{x}", y) for x, y in found.items() if x[0] != "_")


def hidden(annotation):
    """The names in an annotation that are of jaxq's classes, but are not exported."""
    names = re.findall(r"[\w.]+", str(annotation))
    own = {x.rpartition(".")[2] for x in names if "." not in x or x.startswith("jaxq.")}
    return (own & CLASSES) - EXPORTED


def test_every_class_that_is_returned_is_exported():
    places = dict(x for thing in PUBLIC for x in annotations(thing))
    assert {"reserve", "Fit.forecast", "Fit.clock", "Minimum.converged"} <= places.keys()
    assert {x: hidden(y) for x, y in places.items() if hidden(y)} == INTERNAL_FIELDS


@pytest.mark.parametrize(
    ("module", "cls"),
    [
        ("jaxq.io.periods.merging", jq.Periods),
        ("jaxq.fitting.inference.diagnostics", jq.TestResult),
        ("jaxq.queues.infinite.bounds", jq.Bounds),
    ],
)
def test_results_open_from_pickles_by_module_and_by_name(module, cls):
    assert pickle.loads(f"c{module}\n{cls.__name__}\n.".encode()) is cls
    back = pickle.loads(pickle.dumps(cls(1.0, 2.0)))
    assert type(back) is cls and back == (1.0, 2.0) and vars(back) == vars(cls(1.0, 2.0))
