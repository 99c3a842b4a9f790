"""What a solver is, and what it gives."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.core.results import Result
from jaxq.distributions import Distribution, Values, levels
from jaxq.numerics.euler import Sum

SMALLEST = 1e-280
"""A value below this may have lost digits, as the products that form it come near underflow."""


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
    COARSE_FIXED_NODE = 16
    OFFERED_WAIT = 17
    FRANX = 18
    PHASE_EXPANSION = 19
    STAND_IN = 20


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
    def method_name(self) -> str | np.ndarray:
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
        """The answer of a solver that does not estimate the error of its density.

        `error` is that of both the cdf and the tail.
        """
        unknown = jnp.full_like(sf, jnp.inf)
        errors = Values(error, error, jnp.full_like(sf, of_stop_loss), unknown, unknown)
        values = Values(cdf, sf, stop_loss, jnp.exp(logpdf), logpdf)
        return Answer(values, lax.stop_gradient(errors), jnp.full_like(sf, method))


class Tolerance(NamedTuple):
    """The error that a solver's values may have."""

    relative: float
    absolute: float = 0.0
    """An error in a probability. For another function, the answer's `unit` of time converts it."""
    atol: float = 0.0
    """The caller's absolute tolerance, which is in the units of whatever function is asked for."""
    of_density: float = 10
    """A density may be off by this many times `relative` and `absolute`."""

    def allowed(
        self, function: str, value: Numeric, unit: Numeric = 1.0, irreducible: Numeric = 0.0
    ) -> Numeric:
        """The error that this value of the function may have.

        `unit` and `irreducible` are those of the `Answer` that holds the value.
        """
        scale = {"pdf": 1 / unit, "stop_loss": unit}.get(function, 1)
        own = self.relative * value + self.absolute * scale
        return own * (self.of_density if function == "pdf" else 1) + irreducible * scale + self.atol

    def for_logarithm(self, function: str) -> "Tolerance":
        """The tolerance of a function whose logarithm is asked for.

        An absolute error in the logarithm is a relative one in the value, however small that is.
        """
        factor = self.of_density if function == "pdf" else 1
        return Tolerance(self.relative * factor + self.atol, of_density=1)

    def as_asked(self, rtol: float | None, atol: float) -> "Tolerance":
        """This tolerance with a caller's own. An `rtol` of None keeps the relative part."""
        if rtol is None:
            return self._replace(atol=atol)
        return self._replace(relative=rtol, atol=atol, of_density=1)

    def tightened(self, usual: tuple[float | None, ...]) -> tuple[float | None, ...]:
        """An adaptive solver's inner tolerances, lowered by as much as this is below the usual."""
        factor = min(max(self.relative, self.atol) / TOLERANCE.relative, 1)
        return tuple(x and x * factor for x in usual)


TOLERANCE = Tolerance(relative=1e-8)
"""A solver's tolerance, unless its route gives it another."""


class Request(NamedTuple):
    """What a caller has asked for, as far as a solver can leave out work by knowing it."""

    dist: Distribution
    """The whole batch. Its parameters may be traced."""
    problem: type
    """The class of each element's `Problem`."""
    function: str
    """The name of the method that was called, such as "sf", "quantile" or "solve"."""
    is_lean: bool
    """Whether the program will serve this function alone, and not the others of time as well."""


@dataclasses.dataclass(frozen=True)
class Solver:
    """One numerical method with its settings. It is hashable, as it keys compiled programs.

    Each method below takes one `Problem` of the class that the solver is written for, with no batch
    axes. The levels of a quantile come as `lower`, the mass at or below it, and `upper`, the mass
    above it, so that whichever is small keeps its digits.
    """

    tolerance: Tolerance = dataclasses.field(default=TOLERANCE, kw_only=True)
    """An element that misses this goes on to the next solver of the route, if there is one."""

    is_rough: ClassVar[bool] = False
    """Whether its values are too noisy for a table in the parameters to be made from them."""

    @property
    def name(self) -> Method:
        """What `Solution.method` and the manual call this solver."""
        raise NotImplementedError

    def solve(self, problem: Any, t: Array, /) -> Answer:
        """The values and their errors at a vector of finite times t >= 0."""
        raise NotImplementedError

    def with_tolerance(self, rtol: float | None, atol: float) -> Self:
        """The same solver, held to the tolerance that a caller has given to `Auto`."""
        return dataclasses.replace(self, tolerance=self.tolerance.as_asked(rtol, atol))

    def narrowed(self, request: Request) -> "Solver | None":
        """The cheapest form of this solver that serves the request, or None to skip it."""
        return self

    def meets_tolerance(self, answer: Answer, function: str) -> Array:
        """Whether each of the answer's values of this function meets the tolerance."""
        plain = function.removeprefix("log")
        limit = self.tolerance if plain == function else self.tolerance.for_logarithm(plain)
        value = getattr(answer.values, plain)
        error = getattr(answer.errors, plain)
        is_exact = (error == 0) & (value >= 0)
        is_within = error <= limit.allowed(plain, value, answer.unit, answer.irreducible)
        met = is_exact | is_within & (value + limit.absolute + limit.atol > SMALLEST)
        # The cdf and the tail share the error that `solve` reports, so the cdf needs both to pass.
        if plain == "cdf":
            met &= self.meets_tolerance(answer, function.replace("cdf", "sf"))
        return met

    def quantile(self, problem: Any, lower: Array, upper: Array, /) -> Sum:
        """Quantiles and their relative errors, by a quick way that may miss.

        Only a solver that comes before the last of its route needs this.
        """
        raise NotImplementedError

    def search_quantile(self, problem: Any, lower: Array, upper: Array, /) -> Array:
        """Quantiles at levels strictly between 0 and 1, by a way that always answers.

        This is for the last solver of a route. By default it is a bracketed search.
        """
        return levels.search(problem.dist, lower, upper, problem.typical_time())


class Origin(NamedTuple):
    """The estimated error of a value in a batch, and the `Method` that gave the value."""

    error: Array
    method: Array
