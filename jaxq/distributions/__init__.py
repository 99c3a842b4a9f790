"""The `Distribution` interface, and the distributions that users write down."""

from jaxq.distributions.abstract import Tails, Values
from jaxq.distributions.base import Distribution
from jaxq.distributions.batch_sizes import BatchSize, DiscreteBatch, FixedBatch, GeometricBatch
from jaxq.distributions.composite import HyperExponential, Mixture, Shifted
from jaxq.distributions.empirical import Empirical
from jaxq.distributions.families import (
    Deterministic,
    Exponential,
    Gamma,
    LogNormal,
    Lomax,
    Pareto,
    ScaleFamily,
    Uniform,
    Weibull,
)
from jaxq.distributions.hazards import PiecewiseHazard, Riccati
from jaxq.distributions.phase_type import PhaseType
