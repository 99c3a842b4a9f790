"""The cases in reference/, as queues."""

import json
from pathlib import Path

import jaxq as jq


def load(name):
    lines = (Path(__file__).parent / "reference" / f"{name}.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


def build(spec):
    if isinstance(spec, list):
        return [build(item) for item in spec]
    if isinstance(spec, dict):
        return getattr(jq, spec["law"])(
            **{name: build(x) for name, x in spec.items() if name != "law"}
        )
    return spec


def infinite(case):
    return jq.MGInf(
        arrival_rate=case["arrival_rate"],
        service=build(case["service"]),
        batch=build(case.get("batch")),
    )


def finite(case):
    return jq.MXG1N(
        arrival_rate=case["arrival_rate"],
        service=build(case["service"]),
        capacity=case["capacity"],
        batch=build(case["batch"]),
        max_capacity=max(case["capacity"], 30),
    )
