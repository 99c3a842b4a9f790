"""Capacity planning: how many servers to keep in reserve, for how long, and how large a buffer."""

from jaxq.optimization.constrained import minimize
from jaxq.optimization.descent import Status
from jaxq.planning.allocation import allocate
from jaxq.planning.backtesting import backtest
from jaxq.planning.buffers import size_buffer
from jaxq.planning.costs import optimize_reserve, reserve_cost
from jaxq.planning.holdouts import holdout
from jaxq.planning.measures import (
    blocking_probability,
    expected_crossings,
    expected_overflow,
    log_overflow_probability,
    overflow_probability,
    overflow_rate,
)
from jaxq.planning.pools import size_pool
from jaxq.planning.reserves import reserve, reserve_from_cv
from jaxq.planning.schedules import schedule

__all__ = [
    "Status",
    "allocate",
    "backtest",
    "blocking_probability",
    "expected_crossings",
    "expected_overflow",
    "holdout",
    "log_overflow_probability",
    "minimize",
    "optimize_reserve",
    "overflow_probability",
    "overflow_rate",
    "reserve",
    "reserve_cost",
    "reserve_from_cv",
    "schedule",
    "size_buffer",
    "size_pool",
]
