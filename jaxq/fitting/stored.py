"""Convert a `Fit` to and from its state, the dict that pickles and saved files hold.

The states of all earlier versions can still be read. See docs/saving.md.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxq.core import ranges
from jaxq.fitting.basis import Basis, Counts
from jaxq.fitting.data import Sample
from jaxq.io.clock import Clock
from jaxq.queues.finite import MXG1N
from jaxq.queues.infinite import MGInf
from jaxq.queues.load_only import LoadOnly
from jaxq.queues.varying.queue import MtGInf

_NUMBERS = np.ndarray | np.generic | float
_REQUIRED: dict[str, Any] = {
    "queue": MGInf | MtGInf | MXG1N | LoadOnly,
    **dict.fromkeys(["parameters", "stderr", "ranges", "fixed"], dict),
    **dict.fromkeys(["at_bound", "log_likelihood", "resolution"], _NUMBERS),
    **dict.fromkeys(["jobs", "rate_stderr"], _NUMBERS | None),
    **dict.fromkeys(["batched", "of_jobs"], bool),
    **dict.fromkeys(["samples", "warnings"], list),
    "converged": bool | np.ndarray,
    "free_parameters": int,
    "harmonics": int | None,
    "method": str,
}
"""The entries that every version of the state has, and their types."""
_ADDED_LATER: dict[str, Any] = {
    **dict.fromkeys(["load_stderr", "mean_stderr"], _NUMBERS),
    **dict.fromkeys(["unit", "fitted_to"], str),
    "constant_service": bool,
    "clock": dict,
}
"""The entries that an older state may lack, and their types."""
_OF_THE_FIT = "queue parameters stderr converged warnings jobs harmonics load_stderr fitted_to"
"""The fields of `Fit` that are stored unchanged."""
_OF_THE_BASIS = """batched method resolution fixed ranges at_bound free_parameters log_likelihood
    mean_stderr rate_stderr constant_service"""
"""The fields of `Basis` that are stored unchanged."""
_RECORDS = {"periods": Sample, "jobs": Sample, "counts": Counts, "arrivals": Counts}
"""The class of the data sets for each value of `Fit.fitted_to`."""


def to_state(fields: dict[str, Any]) -> dict[str, Any]:
    """The state for these fields of a `Fit`. A user's optimiser is code, so it is not stored."""
    basis = fields["_basis"]
    clock = fields["clock"]
    return {
        **{name: fields[name] for name in _OF_THE_FIT.split()},
        **{name: getattr(basis, name) for name in _OF_THE_BASIS.split()},
        "samples": [sample._asdict() for sample in basis.samples],
        "clock": clock and dataclasses.asdict(clock),
        # Versions 1 and 2 have these in place of `fitted_to` and `clock`.
        "of_jobs": fields["fitted_to"] == "jobs",
        "unit": clock and clock.unit,
    }


def from_state(state: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Fit`, from a state of any version."""
    state = _with_later_entries(state)
    record = _RECORDS[state["fitted_to"]]
    basis = Basis(
        samples=[record(**sample) for sample in state["samples"]],
        **{name: state[name] for name in _OF_THE_BASIS.split()},
    )
    clock = state["clock"] and Clock(**state["clock"])
    return {name: state[name] for name in _OF_THE_FIT.split()} | {"clock": clock, "_basis": basis}


def _with_later_entries(state: dict[str, Any]) -> dict[str, Any]:
    """Fill in the entries that an older state lacks, by deriving them from those that it has."""
    parameters = state["parameters"]
    stderr = state["stderr"]
    # Older states record this only in a warning. Their wording is fixed, so it is safe to match.
    constant = any(x.startswith("the service time is constant") for x in state["warnings"])
    implied = {
        "fitted_to": "jobs" if state["of_jobs"] else "periods",
        "clock": {"unit": state["unit"]} if state.get("unit") else None,
        "constant_service": constant,
        "mean_stderr": stderr.get("mean", np.nan),
    }
    if "load_stderr" not in state:
        # Add the relative errors of the mean and the rate as if they were independent. Their
        # correlation was not stored, and would make the result a little smaller.
        names = {"mean", "arrival_rate"} & parameters.keys()
        squares = sum((stderr[name] / parameters[name]) ** 2 for name in names)
        implied["load_stderr"] = np.sqrt(squares) * np.asarray(state["queue"].load)
    if state["of_jobs"] and state["jobs"] is None:
        counts = np.array([len(sample["busy"]) for sample in state["samples"]], float)
        jobs = counts if state["batched"] else counts[0]
        state = state | {"jobs": jobs, "stderr": stderr | {"jobs": 0 * jobs}}
    return implied | state


def check(state: dict[str, Any]) -> None:
    """Raise `ValueError` unless this is a valid state of a fit. A file may hold anything."""
    for name, kind in _REQUIRED.items():
        if not isinstance(state.get(name, ...), kind):
            raise ValueError(f"Fit: {name} is missing, or of the wrong type")
    for name, kind in _ADDED_LATER.items():
        if not isinstance(state.get(name), kind | None):
            raise ValueError(f"Fit: {name} is of the wrong type")
    if state.get("fitted_to", "periods") not in _RECORDS:
        raise ValueError(f"Fit: fitted_to must be one of {', '.join(_RECORDS)}")
    for sample in state["samples"]:
        if _RECORDS[state.get("fitted_to", "periods")] is Sample:
            Sample.of("Fit", *Sample(**sample)[:3])
            continue
        times = ranges.known("Fit", "times", sample["times"], ranges.FINITE)
        counts = ranges.known("Fit", "counts", sample["counts"], ranges.NONNEGATIVE)
        if times.ndim != 1 or times.shape != counts.shape:
            raise ValueError("Fit: there must be a count for each time")
    for name, value in state["parameters"].items():
        ranges.known("Fit", name, value, ranges.FINITE)
        error = state["stderr"].get(name)
        if not isinstance(error, _NUMBERS) or np.shape(error) != np.shape(value):
            raise ValueError(f"Fit: stderr does not match the parameter {name}")
    if len(state["samples"]) != np.prod(state["queue"].batch_shape):
        raise ValueError("Fit: there must be a data set for each queue")
