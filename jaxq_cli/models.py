"""Turn the command line's flags for a model into the arguments of the library's `choose`."""

import dataclasses
import math
from argparse import Namespace

import jaxq as jq
from jaxq.fitting.choice import TIME_LIMIT
from jaxq.fitting.coordinates import named_parameters
from jaxq.fitting.problem import Family
from jaxq.fitting.records import Options
from jaxq_cli.arguments import FITTED
from jaxq_cli.queues import family_named, with_mean_and_cv


def requested(arguments: Namespace) -> tuple[list[Family], Options]:
    """The families to try, and the `Options` that the other flags for the model ask for."""
    names = arguments.family or FITTED[:5]
    families = [family_named(name) for name in names]
    fixed = {}
    if arguments.mean is not None:
        if not 0 < arguments.mean < math.inf:
            raise ValueError(f"--mean must be above 0, got {arguments.mean}")
        fixed["mean"] = arguments.mean
    if arguments.cv is not None:
        if len(arguments.family or ()) > 1:
            raise ValueError("--cv sets the shape of one family, so give one --family at most")
        # Without --family, --cv means a gamma distribution, or a constant if it is 0. The fit holds
        # every parameter but the mean at the value that gives this cv.
        name = names[0] if arguments.family else "gamma" if arguments.cv else "deterministic"
        cv = None if name == "deterministic" and not arguments.cv else arguments.cv
        service = with_mean_and_cv("--family", name, arguments.mean or 1.0, cv)
        families = [type(service)]
        fixed |= {key: x for key, x in named_parameters(service).items() if key != "mean"}
    options = Options(
        arguments.use,
        arguments.rhythm,
        fixed,
        arguments.arrival_rate,
        arguments.capacity,
        arguments.keep_outages,
        TIME_LIMIT if arguments.time_limit is None else arguments.time_limit,
    )
    return families, options


def with_resolution(data: jq.Observations, resolution: float | None) -> jq.Observations:
    """The record with the given resolution in place of the detected one, if one was given."""
    return data if resolution is None else dataclasses.replace(data, resolution=resolution)
