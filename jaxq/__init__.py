"""Busy periods of queues, batched and differentiable, on JAX.

Importing jaxq turns on JAX's float64, unless the environment sets JAX_ENABLE_X64.
"""

import os as _os

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from jaxq import bounds, planning
from jaxq.derivatives import elasticities, sensitivities
from jaxq.distributions.base import Distribution
from jaxq.distributions.batch_sizes import DiscreteBatch, FixedBatch, GeometricBatch
from jaxq.distributions.composite import HyperExponential, Mixture, Shifted
from jaxq.distributions.empirical import Empirical
from jaxq.distributions.families import (
    Deterministic,
    Exponential,
    Gamma,
    LogNormal,
    Lomax,
    Pareto,
    Uniform,
    Weibull,
)
from jaxq.distributions.hazards import PiecewiseHazard, Riccati
from jaxq.distributions.phase_type import PhaseType
from jaxq.fitting.diagnostics import idle_test
from jaxq.fitting.entry import FitWarning, compare_fits, fit
from jaxq.fitting.observations import busy_periods
from jaxq.fitting.recovery import recover_service
from jaxq.model import parameter
from jaxq.numerics.inversion import DeHoog, Euler, Talbot, invert
from jaxq.numerics.platzman import Platzman
from jaxq.plotting import plot_fit
from jaxq.queues.finite import MXG1N
from jaxq.queues.infinite import MGInf
from jaxq.queues.network import Network
from jaxq.queues.unlimited import MXG1
from jaxq.reading import read_observations
from jaxq.sweeping import sweep

__all__ = [
    "DeHoog",
    "Deterministic",
    "DiscreteBatch",
    "Distribution",
    "Empirical",
    "Euler",
    "Exponential",
    "FitWarning",
    "FixedBatch",
    "Gamma",
    "GeometricBatch",
    "HyperExponential",
    "LogNormal",
    "Lomax",
    "MGInf",
    "MXG1",
    "MXG1N",
    "Mixture",
    "Network",
    "Pareto",
    "PhaseType",
    "PiecewiseHazard",
    "Platzman",
    "Riccati",
    "Shifted",
    "Talbot",
    "Uniform",
    "Weibull",
    "bounds",
    "busy_periods",
    "compare_fits",
    "elasticities",
    "fit",
    "idle_test",
    "invert",
    "parameter",
    "planning",
    "plot_fit",
    "read_observations",
    "recover_service",
    "sensitivities",
    "sweep",
]
