"""What a solver is, and what it gives."""

import enum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.core.results import Result
from jaxq.distributions import Values


class Method(enum.IntEnum):
    """What answered an element of a `Solution`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> print(queue.busy_period().solve(1.0).method == jq.Method.CLOSED_FORM)
        True
    """

    INVALID = 0
    CLOSED_FORM = 1
    FIXED_NODE = 2
    ADAPTIVE = 3
    TIME_TABLE = 4
    PARAMETER_TABLE = 5
    LATTICE = 6
    MARKOV_CHAIN = 7
    DISCRETE_FOURIER = 8
    TALBOT = 9
    TIME_STEPPING = 10
    EULER = 11
    DE_HOOG = 12
    PLATZMAN = 13
    FIXED_MESH = 14
    HEAVY_TRAFFIC = 15


class Solution(Result):
    """What `solve` gives. Each field has the shape of the batch, broadcast against the times.

    Attributes:
        sf: P(X > t).
        cdf: P(X <= t).
        pdf: the density of the continuous part.
        error: the estimated absolute error of `sf` and `cdf`.
        method: the `Method` that answered, as an integer.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> found = queue.busy_period().solve(1.0)
        >>> print(f"{found.sf:.4f}", found.method_name)
        0.6321 closed_form
    """

    sf: Array
    cdf: Array
    pdf: Array
    error: Array
    method: Array

    @property
    def method_name(self) -> Any:
        """`method` in words, such as "fixed_node": a string, or an array of them."""
        return np.array([x.name.lower() for x in Method], object)[np.asarray(self.method)]


class Answer(NamedTuple):
    """A solver's values for one distribution, their estimated absolute errors, and its `Method`."""

    values: Values
    errors: Values
    method: Numeric
    irreducible: Numeric = 0.0
    """The part of the error in a probability that no later solver of the route could lower."""
    unit: Numeric = 1.0
    """The time that turns an absolute error in a probability into one in the other functions."""

    @staticmethod
    def of(
        method: Numeric,
        cdf: Array,
        sf: Array,
        logpdf: Array,
        stop_loss: Array,
        error: Array,
        of_stop_loss: Numeric = np.inf,
    ) -> "Answer":
        """From a solver that does not estimate the error of its density."""
        unknown = jnp.full_like(sf, jnp.inf)
        errors = Values(error, error, jnp.full_like(sf, of_stop_loss), unknown, unknown)
        values = Values(cdf, sf, stop_loss, jnp.exp(logpdf), logpdf)
        return Answer(values, lax.stop_gradient(errors), jnp.full_like(sf, method))


class Tolerance(NamedTuple):
    """The error that a probability may have. A density may have ten times as much."""

    relative: float
    absolute: float = 0.0

    def allowed(self, name: str, value: Array, unit: Numeric, irreducible: Numeric = 0.0) -> Array:
        """For the function of that name. The last two arguments are those of an `Answer`."""
        scale = {"pdf": 1 / unit, "stop_loss": unit}.get(name, 1)
        own = self.relative * value + self.absolute * scale
        return own * (10 if name == "pdf" else 1) + irreducible * scale


class Solver(Protocol):
    """A hashable object that holds the settings of one numerical method."""

    def solve(self, problem: Any, t: Array, /) -> Answer:
        """For one `Problem` of the kind that it takes, at a vector of finite times t >= 0."""


class Origin(NamedTuple):
    """Goes beside a value in a batch: its estimated error, and the `Method` that gave it."""

    error: Array
    method: Array
