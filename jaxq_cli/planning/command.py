"""`jaxq plan`: make the plan that the flags ask for, for one model or for each group's fit."""

import contextlib
import itertools
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

import jaxq as jq
from jaxq.fitting.forecasting.scenario import scaled_queue
from jaxq.planning.demand import combined_cv
from jaxq.queues.load_only import with_known_load
from jaxq_cli import queues
from jaxq_cli.destinations import Destinations
from jaxq_cli.output import write_csv, write_mixed_csv
from jaxq_cli.planning import demand, evidence, reserves, schedules, staffing
from jaxq_cli.planning.output import PlanOutput


def _warn(group: str, doubts: list[str]) -> None:
    for text in doubts:
        print(f"jaxq: warning: {f'{group}: ' if group else ''}{text}", file=sys.stderr)


def _grown(blocks: Iterator[queues.Block], growth: float | None) -> Iterator[queues.Block]:
    """The blocks of queues with their arrival rates multiplied by --growth, if it was given."""
    for columns, queue in blocks:
        if growth is not None:
            if isinstance(queue, jq.Network):
                raise ValueError("--growth takes a queue or a fit, and not a network")
            columns = {x: y * growth if x == "arrival_rate" else y for x, y in columns.items()}
            queue = scaled_queue(queue, growth, 1)
        yield columns, queue


def _plan(arguments: Namespace, model: Any, record: jq.Observations | None) -> PlanOutput:
    """The plan for one model: a schedule if it is periodic or a forecast, and otherwise reserves.

    With --within, the plan is for the wait, and is in slots or steady alike.

    `model` is a saved fit, queue or distribution, or None for the grid that the flags describe.
    `record` is the data of --backtest.
    """
    costs = reserves.prices(arguments)
    scenario = None
    if isinstance(model, jq.Fit):
        scenario, doubts = demand.scenario_for(arguments, model)
        if costs and np.any(model.rate_cv):
            doubts.append("a plan by costs assumes Poisson arrivals, but the fit's are bursty")
        _warn(arguments.group, doubts)
    elif arguments.ahead is not None:
        raise ValueError("--ahead forecasts from a record's weeks, so it needs a fit as --model")
    if arguments.ahead is not None and (arguments.arrival_rate or arguments.batch_mean):
        raise ValueError("--ahead takes no --arrival-rate or --batch-mean: give --growth")
    blocks = _grown(queues.blocks(arguments, model), arguments.growth)
    columns, queue = next(blocks)
    rate_cv = arguments.rate_cv or 0
    if isinstance(with_known_load(queue), jq.MtGInf) or arguments.ahead is not None:
        if costs or queue.batch_shape:
            raise ValueError("a schedule is for one queue, and meets --overflow; it takes no costs")
        in_slots = schedules.schedule if arguments.within is None else staffing.in_slots
        if scenario is None:
            return in_slots(arguments, queue, rate_cv, record)
        return in_slots(arguments, scenario.scaled(arguments.growth or 1), 0, record)
    if scenario is not None and getattr(queue, "batch", None) is None:
        rate_cv = combined_cv(scenario.load_error, scenario.rate_cv)
    if (arguments.backtest or arguments.plot) and math.prod(queue.batch_shape) != 1:
        raise ValueError("--backtest and --plot take one queue, not a grid")
    blocks = itertools.chain([(columns, queue)], blocks)
    steady = reserves.reserves if arguments.within is None else staffing.steady
    return steady(arguments, blocks, rate_cv, demand.unit_of(model), record)


def _plans(arguments: Namespace) -> dict[str, PlanOutput]:
    """The plan for each group, by its name. A single model has the name "" (the empty string)."""
    model = queues.saved_model(arguments)
    has_groups = isinstance(model, dict)
    models = model if has_groups else {"": model}
    if has_groups and arguments.plot:
        raise ValueError("--plot takes one model, and --model has a fit for each group")
    if arguments.backtest and has_groups != (arguments.by is not None):
        raise ValueError("--backtest takes --by if, and only if, --model has a fit for each group")
    records: dict[str, Any] = dict.fromkeys(models)
    if arguments.backtest:
        unit = demand.unit_of(next(iter(models.values())))
        records |= evidence.read_records(arguments.backtest, arguments, unit)
    found = {}
    for name, own in models.items():
        flags = Namespace(**vars(arguments), group=name if has_groups else None)
        if arguments.backtest and records[name] is None:
            _warn(name, [f"{arguments.backtest} has no rows of this group"])
        found[name] = _plan(flags, own, records[name])
    return found


def _holdouts(arguments: Namespace) -> dict[str, PlanOutput]:
    """The result of --holdout for each group. A group for which it fails gets only a warning."""
    found = {}
    for name, data in evidence.read_records(arguments.holdout, arguments, None).items():
        try:
            found[name], doubts = evidence.holdout(arguments, data)
        except ValueError as error:
            if arguments.by is None:
                raise
            doubts = [str(error)]
        _warn(name, doubts)
    if not found:
        raise ValueError("--holdout: no group has enough weeks")
    return found


def _refuse_flags_of_a_plan(arguments: Namespace) -> None:
    """Refuse the flags that change a plan, when --holdout is given without a model.

    `--ahead week` is allowed, because that is how a holdout plans anyway.
    """
    names = "backtest plot servers growth rate_cv slots holding overtime overflow_cost call_up"
    given = [name for name in names.split() if vars(arguments)[name] is not None]
    given += ["ahead"] if arguments.ahead not in (None, "week") else []
    if given:
        raise ValueError(f"--{given[0].replace('_', '-')} is for a plan, so it needs --model")


def plan(arguments: Namespace, destinations: Destinations) -> None:
    demand.check_flags(arguments)
    has_model = arguments.model is not None or arguments.arrival_rate is not None
    if not has_model:
        _refuse_flags_of_a_plan(arguments)
    plans = _plans(arguments) if has_model else {}
    holdouts = _holdouts(arguments) if arguments.holdout else {}
    # The table of --csv is the plan's, if there is a plan.
    written = plans or holdouts

    def write(file: IO[str]) -> None:
        if plans.keys() == {""}:
            write_csv(plans[""].rows, file)
            return
        named = ({"group": name} if name else {} for name in written)
        each = zip(named, written.values())
        write_mixed_csv([group | block for group, x in each for block in x.rows], file)

    def print_report() -> None:
        outputs = [*plans.items(), *holdouts.items()]
        for index, (name, output) in enumerate(outputs):
            if not arguments.csv:
                print("\n" * (index > 0) + (f"{name}:\n" if name else ""), end="")
                output.print_table()
            elif plans and index >= len(plans):
                # The CSV holds the plans, so a holdout's table is printed with the text.
                with contextlib.redirect_stdout(destinations.prose):
                    output.print_table()
            for hint in output.hints:
                print(hint, file=sys.stderr)
            for finding in output.findings:
                label = f"{name}: " if name and arguments.csv else ""
                print(f"\n{label}{finding}", file=destinations.prose)

    destinations.deliver(print_report, write_csv=write, draw=next(iter(written.values())).draw)
