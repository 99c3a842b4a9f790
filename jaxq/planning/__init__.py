"""Capacity planning: the servers for a target on overflow or on the wait, and a buffer's size."""

from jaxq.optimization.constrained import Minimum, minimize
from jaxq.optimization.descent import Status
from jaxq.planning.allocation import Allocation, allocate
from jaxq.planning.backtesting import Backtest, backtest
from jaxq.planning.buffers import BufferPlan, size_buffer
from jaxq.planning.costs import OptimalReserve, ReserveCost, optimize_reserve, reserve_cost
from jaxq.planning.holdouts import Holdout, Outcome, holdout
from jaxq.planning.measures import (
    blocking_probability,
    expected_crossings,
    expected_overflow,
    log_overflow_probability,
    overflow_probability,
    overflow_rate,
)
from jaxq.planning.pools import Pool, size_pool
from jaxq.planning.replays import Replay
from jaxq.planning.reserves import Reserve, reserve, reserve_from_cv
from jaxq.planning.schedules import Schedule, schedule
from jaxq.planning.staffing import Staffing, staff
from jaxq.planning.wait_holdouts import WaitHoldout, WaitOutcome

__all__ = [
    "Allocation",
    "Backtest",
    "BufferPlan",
    "Holdout",
    "Minimum",
    "OptimalReserve",
    "Outcome",
    "Pool",
    "Replay",
    "Reserve",
    "ReserveCost",
    "Schedule",
    "Staffing",
    "Status",
    "WaitHoldout",
    "WaitOutcome",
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
    "staff",
]
