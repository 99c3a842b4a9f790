"""Busy periods of queues, batched and differentiable, on JAX.

Importing jaxq turns on JAX's float64, unless the environment sets JAX_ENABLE_X64.
"""

import os as _os
import sys as _sys

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from jaxq import bounds, planning
from jaxq import pickles as _pickles
from jaxq.core import parameter
from jaxq.distributions import (
    Deterministic,
    DiscreteBatch,
    Distribution,
    Empirical,
    Exponential,
    FixedBatch,
    Gamma,
    GeometricBatch,
    HyperExponential,
    LogNormal,
    Lomax,
    Mixture,
    Pareto,
    PhaseType,
    PiecewiseHazard,
    Riccati,
    Shifted,
    Uniform,
    Weibull,
)
from jaxq.distributions.batch_sizes import BatchSize
from jaxq.distributions.conversion import from_scipy
from jaxq.distributions.empirical import Simulated
from jaxq.distributions.rates import HarmonicRate, Rate, StepRate, WeeklyRate
from jaxq.engine.compiling import enable_cache
from jaxq.engine.placement import memory_budget
from jaxq.engine.sensitivity import elasticities, sensitivities
from jaxq.engine.sweeping import sweep
from jaxq.fitting.choice import fit_observations
from jaxq.fitting.counts import fit_counts
from jaxq.fitting.entry import compare_fits, fit, fit_jobs
from jaxq.fitting.forecasting.forecast import Forecast, Outlook
from jaxq.fitting.forecasting.scenario import Scenario
from jaxq.fitting.inference.diagnostics import TestResult, idle_test
from jaxq.fitting.recovery import RecoveredService, recover_service
from jaxq.fitting.result import Comparison, Fit, FitWarning
from jaxq.io import read_groups, read_observations
from jaxq.io.account import Reading
from jaxq.io.clock import Clock
from jaxq.io.observations import Observations
from jaxq.io.periods.merging import Periods, busy_periods
from jaxq.io.periods.states import state_periods
from jaxq.queues.computed import Computed
from jaxq.queues.finite import MXG1N
from jaxq.queues.finite.busy import FiniteBusyPeriod
from jaxq.queues.infinite import MGInf
from jaxq.queues.infinite.bounds import Bounds
from jaxq.queues.infinite.busy import BusyCycle, BusyPeriod
from jaxq.queues.many_servers.queue import MGC
from jaxq.queues.network import Network, Sojourn
from jaxq.queues.overflow.period import OverflowPeriod
from jaxq.queues.unlimited import MXG1, UnlimitedBusyPeriod
from jaxq.queues.varying.busy import VaryingBusyPeriod
from jaxq.queues.varying.queue import MtGInf
from jaxq.queues.waiting import ResponseTime, WaitingTime
from jaxq.reports.plotting import plot, plot_fit
from jaxq.reports.saving import load, save
from jaxq.solvers.auto import Auto, FixedNode
from jaxq.solvers.inversion.classical import DeHoog, Euler, Talbot, invert
from jaxq.solvers.inversion.platzman import Platzman
from jaxq.solvers.solver import Method, Solution
from jaxq.version import __version__ as __version__

__all__ = [
    "Auto",
    "BatchSize",
    "Bounds",
    "BusyCycle",
    "BusyPeriod",
    "Clock",
    "Comparison",
    "Computed",
    "DeHoog",
    "Deterministic",
    "DiscreteBatch",
    "Distribution",
    "Empirical",
    "Euler",
    "Exponential",
    "FiniteBusyPeriod",
    "Fit",
    "FitWarning",
    "FixedBatch",
    "FixedNode",
    "Forecast",
    "Gamma",
    "GeometricBatch",
    "HarmonicRate",
    "HyperExponential",
    "LogNormal",
    "Lomax",
    "MGInf",
    "MGC",
    "MXG1",
    "ResponseTime",
    "WaitingTime",
    "MXG1N",
    "Method",
    "Mixture",
    "MtGInf",
    "Network",
    "Observations",
    "Outlook",
    "OverflowPeriod",
    "Pareto",
    "Periods",
    "PhaseType",
    "PiecewiseHazard",
    "Platzman",
    "Rate",
    "Reading",
    "RecoveredService",
    "Riccati",
    "Scenario",
    "Shifted",
    "Simulated",
    "Sojourn",
    "Solution",
    "StepRate",
    "Talbot",
    "TestResult",
    "Uniform",
    "UnlimitedBusyPeriod",
    "VaryingBusyPeriod",
    "WeeklyRate",
    "Weibull",
    "bounds",
    "busy_periods",
    "compare_fits",
    "elasticities",
    "enable_cache",
    "fit",
    "fit_counts",
    "fit_jobs",
    "fit_observations",
    "from_scipy",
    "idle_test",
    "invert",
    "load",
    "memory_budget",
    "parameter",
    "planning",
    "plot",
    "plot_fit",
    "read_groups",
    "read_observations",
    "recover_service",
    "save",
    "sensitivities",
    "state_periods",
    "sweep",
]

_pickles.register(_sys.modules[__name__])
