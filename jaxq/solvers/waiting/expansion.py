"""M/G/c for a service time of few phases, on matrices whose size does not grow with c.

The usual Markov chain counts the busy servers in each phase. Here the basis is the equilibrium
distribution of the phase, and deviations xⱼ from it, each of sum 0. A monomial of degree d in the
xⱼ says that d of the busy servers are in those deviations, and the rest in equilibrium. Only degree
0 carries probability, and M/G/∞ has no other. So the higher degrees are small, and those above a
limit are dropped. A limit of c or more drops nothing.

With n servers busy, the start of a service multiplies by 1 + Σ aⱼxⱼ, and the end of one is the
operator μ(n - degree) + Σ tⱼ∂ⱼ. The levels n up to c are folded upwards, one at a time. Those above
are a quasi-birth-death process, which cyclic reduction solves (Bini, Latouche and Meini, "Numerical
methods for structured Markov chains"). The wait then has a matrix-exponential tail.

Cost: about 7√c linear systems, each with a row for each monomial.

Where it fails: the degree that is needed grows with the spread of the service time, and as a wait
becomes rare. With hundreds of servers and a squared cv of 100, the highest degree may be too low.

The error estimate is the difference from a solution of lower degree, with fewer levels.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.distributions import Distribution, HyperExponential, PhaseType, composite, phase_type
from jaxq.engine import loops
from jaxq.numerics.matrices import inverse
from jaxq.solvers.solver import Method
from jaxq.solvers.waiting.erlang import log_erlang_b
from jaxq.solvers.waiting.matrix_exponential import MatrixExponential, Representation
from jaxq.solvers.waiting.problem import MAX_SERVERS, ManyServers
from jaxq.solvers.waiting.solved import Solved, Wait, WaitSolver

_MOST_REDUCTIONS = 40
"""Each step of cyclic reduction doubles the length of the queues that it has taken in."""
_LAST_CORRECTION = 1e-9
"""Cyclic reduction stops after a correction this small. The next would be about its square."""
_SPARE_LEVELS = 10
"""The levels added to a multiple of √c, as a small Poisson count is far from normal."""


class Truncation(NamedTuple):
    """How much of the chain is kept."""

    degree: int
    reach: float
    """The lowest level is this many standard deviations below the load. What lies below it is taken
    from M/G/∞, with an error of less than exp(-reach²/2)."""

    def depth(self, servers: Numeric) -> Numeric:
        """The most levels below c that are kept.

        A queue that has fallen so far seldom comes back to c before its servers have forgotten
        their phases. The factor of 1.5 is a judgement, which the rougher solution checks.
        """
        return 1.5 * self.reach * servers**0.5 + _SPARE_LEVELS


@functools.cache
def _monomials(variables: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The degree of each monomial, and for each variable the matrix that multiplies a row by it.

    The monomials are scaled so that the transposed matrix differentiates by that variable.
    """
    choose = functools.partial(itertools.combinations_with_replacement, range(variables))
    monomials = [x for size in range(degree + 1) for x in choose(size)]
    index = {x: row for row, x in enumerate(monomials)}
    raising = np.zeros((variables, len(index), len(index)))
    for monomial, variable in itertools.product(monomials, range(variables)):
        if (higher := tuple(sorted((*monomial, variable)))) in index:
            raising[variable, index[monomial], index[higher]] = np.sqrt(higher.count(variable))
    return np.array([len(x) for x in monomials], float), raising


def _in_deviations(service: Representation) -> tuple[Array, Array]:
    """`initial` and `generator` in a basis of the equilibrium, followed by deviations of sum 0."""
    initial, generator, closing = service
    equilibrium = jnp.linalg.solve(-generator.T, initial)
    # Householder's reflection takes `closing` to the first axis, so its other rows have a sum of 0.
    normal = closing.at[0].add(jnp.where(closing[0] < 0, -1, 1) * jnp.linalg.norm(closing))
    reflection = jnp.eye(len(normal)) - 2 * jnp.outer(normal, normal) / (normal @ normal)
    basis = reflection.at[0].set(equilibrium / (equilibrium @ closing))
    back = jnp.linalg.inv(basis)
    return initial @ back, basis @ generator @ back


class _Chain(NamedTuple):
    """The rates of the chain, as matrices that act on rows of coefficients of the monomials."""

    arrival_rate: Array
    service_rate: Array
    degrees: np.ndarray
    start: Array
    """The start of a service."""
    deviation_ends: Array
    """The end of a service that is in a deviation."""
    ageing: Array
    """The moves between the deviations."""

    @classmethod
    def of(cls, problem: ManyServers, service: Representation, degree: int) -> "_Chain":
        initial, generator = _in_deviations(service)
        # A service of length 0 delays nobody, so only the other customers count.
        starts = initial[1:] / initial[0]
        service_rate = -generator[0, 0]
        ends = -generator[1:, 0]
        # The deviations are scaled so that a rise in degree and a fall have about the same rate.
        sizes = [
            jnp.linalg.norm(lax.stop_gradient(x)) + 1e-6 for x in (starts, ends / service_rate)
        ]
        balance = jnp.sqrt(problem.servers * sizes[0] / sizes[1])
        degrees, raising = _monomials(len(ends), degree)
        return cls(
            arrival_rate=problem.arrival_rate * initial[0],
            service_rate=service_rate,
            degrees=degrees,
            start=jnp.eye(len(degrees)) + jnp.tensordot(starts / balance, raising, 1),
            deviation_ends=jnp.tensordot(ends * balance, raising, 1).T,
            ageing=jnp.einsum("iba,ibc->ac", raising, jnp.tensordot(generator[1:, 1:], raising, 1)),
        )

    def level(self, busy: Array) -> tuple[Array, Array]:
        """The rates within the level of so many busy servers, and those of a departure from it.

        A monomial of a degree above `busy` is never reached. Its row only keeps the matrix regular.
        """
        identity = jnp.eye(len(self.degrees))
        exists = (self.degrees <= busy)[:, None]
        settled_ends = self.service_rate * (busy - self.degrees)[:, None]
        within = self.ageing - settled_ends * self.start - self.deviation_ends
        within = jnp.where(exists, within, -self.service_rate * identity)
        departure = jnp.where(exists, settled_ends * identity + self.deviation_ends, 0)
        return within - self.arrival_rate * identity, departure

    def censored_above(self, servers: Array) -> Array:
        """The rates within the level c, when the time spent in higher levels is left out."""
        within, departure = self.level(servers)
        # The queue is sure to empty. Shifting that root from 1 to 0 keeps the digits at high load.
        middle = within.at[0, 0].add(self.arrival_rate)
        down = (departure @ self.start).at[:, 0].set(0)
        up = self.arrival_rate * jnp.eye(len(middle))

        def reduce(state: tuple[Array, ...]) -> tuple[Array, ...]:
            censored, up, middle, down, _ = state
            ups, downs = jnp.split(inverse(middle) @ jnp.hstack([up, down]), 2, 1)
            correction = up @ downs
            size = jnp.abs(lax.stop_gradient(correction / self.arrival_rate)).max()
            middle -= correction + down @ ups
            return censored - correction, -up @ ups, middle, -down @ downs, size

        start = middle, up, middle, down, jnp.ones(())
        return loops.until(lambda x: x[-1] > _LAST_CORRECTION, reduce, start, _MOST_REDUCTIONS)[0]

    def folded_below(self, servers: Array, kept: Truncation) -> tuple[Array, Array, Array]:
        """The rates within the level c, when the time spent in lower levels is left out.

        With them comes the probability of all the lower levels for a unit of each monomial at c, as
        a column and the log of its scale.
        """
        load = self.arrival_rate / self.service_rate
        lowest = jnp.maximum(load - kept.reach * load**0.5 - 2, servers - kept.depth(servers))
        lowest = lax.stop_gradient(jnp.floor(lowest).clip(0, servers - 1))
        first = jnp.eye(len(self.degrees))[0]

        def fold(done: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            folded, below, log_scale = state
            # Only an arrival takes probability away. Rounding errors in this column would grow.
            folded = folded.at[:, 0].set(-self.arrival_rate * first)
            within, departure = self.level(lowest + 1 + done)
            back = -departure @ inverse(folded)
            below = back @ (first * jnp.exp(-log_scale) + below)
            growth = lax.stop_gradient(jnp.abs(below[0]))
            folded = within + self.arrival_rate * back @ self.start
            return folded, below / growth, log_scale + jnp.log(growth)

        within, departure = self.level(lowest)
        log_scale = -log_erlang_b(load, lowest)
        start = within + departure @ self.start, -jnp.expm1(-log_scale) * first, log_scale
        most = int(kept.depth(MAX_SERVERS)) + 1
        return loops.repeat((servers - lowest).astype(int), fold, start, most)


def expanded_wait(problem: ManyServers, service: Representation, kept: Truncation) -> Wait:
    """The wait in the problem's queue, with this service time."""
    chain = _Chain.of(problem, service, kept.degree)
    identity = jnp.eye(len(chain.degrees))
    first = identity[0]
    censored = chain.censored_above(problem.servers)
    folded, below, log_scale = chain.folded_below(problem.servers, kept)
    # The number waiting is the number of arrivals during a wait, which gives the wait's generator.
    generator = censored + chain.arrival_rate * identity
    exists = chain.degrees <= problem.servers
    generator = jnp.where(exists & exists[:, None], generator, 0)
    generator -= lax.stop_gradient(jnp.abs(generator).sum(-1).max()) * identity * ~exists
    # This takes the level c to the sum of it and all higher levels.
    summing = identity - chain.arrival_rate * inverse(generator)
    balance = folded + censored - chain.level(problem.servers)[0]
    # One balance equation follows from the others, and gives way to the total probability.
    balance = balance.at[:, 0].set(below + summing[:, 0] * jnp.exp(-log_scale))
    waiting = inverse(balance)[0] * exists @ summing
    delay = MatrixExponential.of(Representation(waiting / waiting[0], generator, first))
    return Wait.of(jnp.log(waiting[0]) - log_scale, delay)


def _phases(service: PhaseType | HyperExponential) -> Representation:
    """The phases of a `PhaseType` or a `HyperExponential`."""
    if isinstance(service, PhaseType):
        initial = phase_type.entries(service)
        return Representation(initial, service.generator, jnp.ones_like(initial))
    means = jnp.asarray(service.means)
    return Representation(composite.shares_of(service), jnp.diag(-1 / means), jnp.ones_like(means))


@dataclasses.dataclass(frozen=True)
class PhaseExpansion(WaitSolver):
    name = Method.PHASE_EXPANSION

    best: Truncation
    rougher: Truncation

    def wait(self, problem: ManyServers) -> Solved:
        service = _phases(problem.queue.service)
        found = Solved(*(expanded_wait(problem, service, x) for x in (self.best, self.rougher)))
        # The two tails may cross at a time that is asked for, so their overall gap counts too.
        return found._replace(unseen=found.unseen + found.overall_gap())

    def plus_service(self, wait: Wait, problem: ManyServers) -> Distribution:
        delay = wait.delay.factors  # type: ignore[attr-defined]
        whole = delay._replace(initial=delay.initial * jnp.exp(wait.log_share))
        return MatrixExponential.of(whole.followed_by(_phases(problem.queue.service)))
