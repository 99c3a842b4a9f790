"""Distributions, queues and fits as JSON. The format is in docs/saving.md."""

import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxq.core import Model, ranges, submodels
from jaxq.fitting.result import Comparison, Fit, restored
from jaxq.io.clock import Clock
from jaxq.queues.finite.busy import DefaultSize
from jaxq.queues.load_only import LoadOnly
from jaxq.reports.writing import open_output
from jaxq.solvers.auto import Auto, FixedNode
from jaxq.solvers.inversion.classical import DeHoog, Euler, Talbot
from jaxq.solvers.inversion.platzman import Platzman
from jaxq.solvers.problem import Solvable

VERSION = 3
"""The newest format version. A file is written with the lowest one that holds its content."""
_DTYPES = ("float64", "float32", "float16", "bfloat16", "int64", "int32", "bool")
_METHODS = {x.__name__: x for x in (Auto, DeHoog, Euler, FixedNode, Platzman, Talbot)}
_STORED = Model, Fit, Comparison, *_METHODS.values()
_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}


def _class_name(cls: type) -> str:
    own = cls.__module__.partition(".")[0] == "jaxq"
    return cls.__qualname__ if own else f"{cls.__module__}.{cls.__qualname__}"


def _defined(base: type) -> dict[str, type]:
    """The subclasses of `base` that exist already, by name. A file can never cause an import."""
    found: dict[str, type] = {}
    cls: type
    for cls in base.__subclasses__():
        found |= {_class_name(cls): cls} | _defined(cls)
    return found


def _encode_array(value: float | np.ndarray | np.generic | jax.Array) -> dict[str, Any]:
    """The entry for an array. Its `kind` records whether to restore it for JAX, NumPy or Python."""
    array = np.asarray(value)
    if array.dtype.name not in _DTYPES:
        raise ValueError(f"an array of {array.dtype} cannot be saved")
    values = array.ravel().tolist()
    if not np.isfinite(array).all():
        values = [x if math.isfinite(x) else str(x) for x in values]
    kind = "jax" if isinstance(value, jax.Array) else "numpy"
    if not array.ndim and not isinstance(value, np.ndarray):
        weak = type(value) is float or getattr(value, "weak_type", False)
        kind = "python" if weak else "scalar" if kind == "numpy" else kind
    return {"array": values, "shape": array.shape, "dtype": array.dtype.name, "kind": kind}


def _decode_array(array: list, shape: list, dtype: str, kind: str) -> Any:
    if dtype not in _DTYPES or kind not in ("jax", "numpy", "scalar", "python"):
        raise ValueError(f"an array has the unknown dtype or kind {dtype!r:.40}, {kind!r:.40}")
    values = [_NOT_FINITE.get(x) if type(x) is str else x for x in array]
    if set(map(type, values)) - {float, int, bool} or len(values) != math.prod(shape):
        raise ValueError(f"an array of shape {shape!r:.40} does not hold that many numbers")
    found = np.array(values, jax.numpy.dtype(dtype)).reshape(shape)
    if kind == "jax":
        if dtype == "float64":
            ranges.require_float64("An array in this file")
        return jax.device_put(found)
    return found.item() if kind == "python" else found[()] if kind == "scalar" else found


def _encode(value: Any) -> Any:
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, DefaultSize):
        return None  # The queue chooses its size anew when it is loaded.
    if type(value) in _METHODS.values():
        # Readers of version 2 know an `Auto` with no fields.
        settings = {} if value == Auto() else vars(value)
        return {"method": type(value).__name__, "fields": _encode(settings)}
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Model):
        fields = {name: _encode(x) for name, x in vars(value).items()}
        if isinstance(value, Solvable) and value.method is None:
            del fields["method"]  # Readers of versions 1 and 2 do not know this field.
        return {"model": _class_name(type(value)), "fields": fields}
    if isinstance(value, Fit):
        return {"fit": _encode(value.__getstate__())}
    if isinstance(value, Comparison):
        return {"comparison": [_encode(x) for x in value]}
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return _encode_array(value)
    if type(value) is list:
        return [_encode(x) for x in value]
    if type(value) is tuple:
        return {"tuple": [_encode(x) for x in value]}
    if type(value) is dict and all(isinstance(name, str) for name in value):
        return {"dict": {name: _encode(x) for name, x in value.items()}}
    raise ValueError(f"{value!r:.80} is not data, so it cannot be saved")


def _decode(item: Any) -> Any:
    match item:
        case list():
            return [_decode(x) for x in item]
        case {"array": list()}:
            return _decode_array(**item)
        case {"model": str(name), "fields": dict(fields)}:
            if not (cls := _defined(Model).get(name)):
                raise ValueError(f"there is no class {name!r:.80}; define or import it first")
            return cls(**{key: _decode(x) for key, x in fields.items()})
        case {"method": str(name), "fields": {"dict": dict()} as fields}:
            return _METHODS[name](**_decode(fields))
        case {"fit": {"dict": dict()} as state}:
            return restored(_decode(state))
        case {"comparison": list(fits)} if all("fit" in x for x in fits):
            return Comparison(_decode(fits))
        case {"tuple": list(items)}:
            return tuple(_decode(items))
        case {"dict": dict(items)}:
            return {name: _decode(x) for name, x in items.items()}
        case dict():
            raise ValueError(f"an entry is of no known form: {item!r:.80}")
    return item


def _is_stored(thing: Any) -> bool:
    if type(thing) is dict:
        return bool(thing) and all(isinstance(x, Fit) for x in thing.values())
    return isinstance(thing, _STORED)


def _lowest_version(thing: Any) -> int:
    """The first format version whose readers would lose nothing of this object."""
    if isinstance(thing, dict):
        return 3
    if isinstance(thing, Comparison):
        return max(map(_lowest_version, thing), default=1)
    if isinstance(thing, Fit):
        has_dates = thing.clock is not None and thing.clock != Clock(thing.clock.unit)
        if has_dates or thing.fitted_to in ("counts", "arrivals"):
            return 3
        return 1 if thing.rate_memory is None else 2
    if isinstance(thing, LoadOnly | FixedNode) or (isinstance(thing, Auto) and thing != Auto()):
        return 3
    if isinstance(thing, Model):
        return 3 if any(isinstance(x, Solvable) and x.method for x in submodels(thing)) else 1
    return 2 if type(thing) in _METHODS.values() else 1


def as_json(thing: Any) -> str:
    """The text of the file that `save` writes."""
    if not _is_stored(thing):
        raise ValueError(
            f"save takes a distribution, a queue or a fit, then a path; got {thing!r:.80}"
        )
    if ranges.is_traced(thing):
        raise ValueError("save: the parameters must be known, so it cannot run under jit or grad")
    version = _lowest_version(thing)
    try:
        text = json.dumps({"format": "jaxq", "version": version, "content": _encode(thing)})
        _decode(json.loads(text)["content"])  # Never write what would not open again.
    except ValueError as error:
        raise ValueError(f"save: {error}") from error
    return text + "\n"


def save(thing: Any, path: str | os.PathLike) -> None:
    """Keep a distribution, a rate, a queue, a method, a fit or a comparison as JSON, exactly.

    A fit is saved with its clock and the data that it was fitted to. A dict of fits by name, such
    as one for each site, is kept too.

    Args:
        thing: what to keep.
        path: the file. An old one is replaced only when the new content has been written in full.

    Examples:
        >>> jq.save(jq.Gamma(mean=1.0, shape=2.0), "service.json")
    """
    text = as_json(thing)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"save: there is no folder {Path(path).parent}")
    if target.exists() and not target.is_file():
        raise OSError(f"save: {path} is not a plain file")
    with open_output(target) as file:
        file.write(text)


def load(path: str | os.PathLike) -> Any:
    """What `save` wrote. It is checked as by its constructor, and no code in the file is run.

    Args:
        path: the file.

    Returns:
        What was saved, with its dtypes.

    Examples:
        >>> jq.save(jq.Gamma(mean=1.0, shape=2.0), "service.json")
        >>> jq.load("service.json")
        Gamma(mean=1., shape=2.)
    """
    try:
        saved = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"load: {path} is cut off, or is not JSON ({error})") from None
    if not isinstance(saved, dict) or saved.get("format") != "jaxq":
        raise ValueError(f"load: {path} was not written by jaxq.save or `jaxq fit --save`")
    version = saved.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"load: {path} has no valid format version")
    if version > VERSION:
        raise ValueError(
            f"load: {path} has the newer format version {version}, and this jaxq reads up to "
            f"{VERSION}: upgrade jaxq"
        )
    try:
        thing = _decode(saved.get("content"))
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise ValueError(f"load: {path} is not valid: {error}") from error
    if not _is_stored(thing):
        raise ValueError(f"load: {path} holds no distribution, queue or fit")
    return thing
