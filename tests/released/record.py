"""Record what a release promises. Run in that release's checkout: python record.py OUT.json"""

import base64
import contextlib
import inspect
import json
import pickle
import sys
import types

import numpy as np


def signatures(jq):
    """For each public name: (parameter, whether it can be given by position, whether it must)."""
    found = {}
    for prefix, module in {"jq": jq, "bounds": jq.bounds, "planning": jq.planning}.items():
        for name in module.__all__:
            thing = getattr(module, name)
            members = [x for x in dir(thing) if x[0] != "_"] if inspect.isclass(thing) else []
            things = {name: thing} | {f"{name}.{x}": getattr(thing, x, None) for x in members}
            if name == "Status":
                things = {name: None} | {f"{name}.{x.name}": None for x in thing}
            for label, member in things.items():
                found[f"{prefix}.{label}"] = []
                if isinstance(member, types.MethodDescriptorType):
                    continue  # a method of Python's own, whose signature depends on its version
                with contextlib.suppress(TypeError, ValueError):
                    found[f"{prefix}.{label}"] = [
                        [
                            x.name,
                            x.kind is x.POSITIONAL_OR_KEYWORD,
                            x.default is x.empty and "VAR" not in x.kind.name,
                        ]
                        for x in inspect.signature(member).parameters.values()
                    ]
    return found


def models(jq):
    gamma, unit = jq.Gamma(mean=[1.0, 2.0], shape=2.0), jq.Exponential(mean=1.0)
    riccati = jq.Riccati(arrival_rate=1.0, mean=1.0, beta=0.1)
    pool = jq.MGInf(arrival_rate=0.7, service=gamma)
    open_link = jq.MXG1(arrival_rate=0.2, service=gamma, batch=jq.FixedBatch(size=2))
    link = jq.MXG1N(arrival_rate=0.4, service=gamma, capacity=9, batch=jq.GeometricBatch(mean=1.5))
    network = jq.Network(arrival_rates=[1, 0], routing=[[0, 0.5], [0, 0]], services=[unit, unit])
    laws = [
        riccati,
        jq.Deterministic(mean=np.float32(2)),
        *(family(mean=1.0, shape=3.0) for family in (jq.Weibull, jq.Pareto, jq.Lomax)),
        jq.LogNormal(mean=1.0, sigma=0.5),
        jq.Mixture(
            components=[jq.Uniform(low=0, high=1), jq.Shifted(base=unit, delay=1)], weights=[1, 3]
        ),
        jq.HyperExponential(weights=[1, 2], means=[1, 5]),
        jq.Empirical(values=[1, 3]),
        jq.PhaseType(initial=[1], generator=[[-2]]),
        jq.PiecewiseHazard(rates=[1, 2], knots=[1]),
        jq.DiscreteBatch(probs=[1, 1]),
    ]
    queues = [pool, link, open_link, network, jq.MGInf(arrival_rate=1.0, service=riccati)]
    periods = [pool.busy_cycle(), link.batch_busy_period(), network.sojourn()]
    if hasattr(jq, "MtGInf"):
        day = jq.HarmonicRate(level=0.5, cosines=[0.4], sines=[0.1], period=24.0)
        week = jq.WeeklyRate(daily=jq.StepRate(rates=[0, 1.0], period=24.0), factors=[1, 2])
        periods += [day, week, jq.MtGInf(arrivals=day, service=unit), pool.overflow_period(2)]
    return [*laws, *queues, *(queue.busy_period() for queue in queues), *periods]


def mean(model):
    return np.asarray(
        (model.busy_period() if hasattr(model, "busy_period") else model).mean
    ).tolist()


if __name__ == "__main__":
    sys.path.insert(0, ".")
    import jaxq

    pickles = [[repr(x), base64.b64encode(pickle.dumps(x)).decode(), mean(x)] for x in models(jaxq)]
    with open(sys.argv[1], "w") as file:
        json.dump({"signatures": signatures(jaxq), "pickles": pickles}, file)
