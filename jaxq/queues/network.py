"""Open networks of infinite-server nodes, and the time that a customer stays in one.

Customers never wait, so a whole network is an M/G/∞ queue whose service time is a customer's total
stay. `Sojourn` is the distribution of that stay. With the routing matrix P, and the transform gⱼ of
the service time at node j, the stay that starts at node j has the transform

    Tⱼ(s) = gⱼ(s)·(1 - Σₖ Pⱼₖ + Σₖ Pⱼₖ Tₖ(s)).

The transform and the moments of the stay both come from solving this linear system.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import (
    Leaf,
    Model,
    Numeric,
    Requirement,
    map_parameters,
    parameter,
    part,
    ranges,
    unchecked,
)
from jaxq.distributions import Distribution, Tails, statistics
from jaxq.distributions.abstract import no_atoms, prepared
from jaxq.distributions.composite import stacked
from jaxq.engine import over_batch
from jaxq.numerics import series
from jaxq.numerics.fourier import Band
from jaxq.numerics.markov import can_leave, earliest_atoms
from jaxq.numerics.special import log_sum_exp, orders
from jaxq.queues.computed import EventDriven
from jaxq.queues.infinite import InfiniteServer, MGInf
from jaxq.solvers.sums.problem import BandTransform, Spectrum, SumOfServices
from jaxq.solvers.sums.service_rows import ServiceRows

_MOST_ATOMS = 64
"""The atoms of the stay are listed only if the service times have at most this many in all. The
limit is a judgement: each atom adds work to every step of `earliest_atoms`."""
_SIMULATED_VISITS = 512
"""A simulated stay is cut off after this many mean visits to a node, and a longer one is drawn from
the quantile function. A higher limit means longer loops but fewer of those costly draws."""


class _Routed(Model):
    """The parameters that `Network` and `Sojourn` share, their checks and the traffic equations."""

    arrival_rates: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)
    routing: Numeric = parameter(ranges.NONNEGATIVE, ndim=2)
    services: Sequence[Distribution] = part(Distribution, many=True)

    def _complete(self) -> None:
        rows, columns = self.routing.shape[-2:]
        self._require_lengths(
            arrival_rates=self.arrival_rates.shape[-1],
            routing_rows=rows,
            routing_columns=columns,
            services=len(self.services),
        )

    def _requirements(self) -> list[Requirement]:
        exits = 1 - self.routing.sum(-1)
        slack = self._slack()
        # An exit probability of a few rounding errors does not count as a way out.
        leaves = can_leave(self.routing > 0, exits > 64 * jnp.finfo(exits.dtype).eps)
        return [
            Requirement(self.arrival_rates.sum(-1) > 0, "arrival_rates must not all be 0"),
            Requirement(exits >= -16 * slack, "each row of routing must sum to at most 1", "node"),
            Requirement(leaves, "routing must let customers leave from every node", "node"),
        ]

    def _slack(self) -> Array:
        """How far rounding may have moved the sum of each row of `routing`."""
        return 4 * ranges.rounding(self.routing).min(-1)

    def _exits(self) -> Array:
        """The probability of leaving the network after a service at each node.

        A value within rounding of 0 becomes exactly 0, but keeps its derivative.
        """
        exits = 1 - self.routing.sum(-1)
        return exits - lax.stop_gradient(jnp.where(exits <= self._slack(), exits, 0))

    def _entries(self) -> Array:
        """The probability that a customer enters the network at each node."""
        return self.arrival_rates / self.arrival_rates.sum()

    def _through(self) -> Array:
        """The matrix I - P. Its inverse holds the mean number of visits to each node, by start."""
        return jnp.eye(len(self.services), dtype=self.routing.dtype) - self.routing

    def _visited(self) -> Array:
        """Whether customers can reach each node, found by following the routes backwards."""
        return can_leave(self.routing.T > 0, self.arrival_rates > 0)

    def _node_rates(self) -> Array:
        """The total arrival rates Γ, which solve the traffic equations Γ = arrival_rates + ΓP."""
        return jnp.linalg.solve(self._through().T, self.arrival_rates)

    def _node_loads(self) -> Array:
        return self._node_rates() * stacked(self.services, lambda dist: dist._mean())


class Sojourn(_Routed, EventDriven):
    """The time from a customer's entry into a network to their exit.

    Examples:
        >>> services = [jq.Exponential(mean=1.0)]
        >>> network = jq.Network(arrival_rates=[1.0], routing=[[0.5]], services=services)
        >>> isinstance(network.sojourn(), jq.Sojourn)
        True
    """

    def _visits(self) -> Array:
        """The mean number of visits that a customer makes to each node."""
        return self._node_rates() / self.arrival_rates.sum()

    def _mean(self) -> Array:
        return self._node_loads().sum() / self.arrival_rates.sum()

    def _log_mean(self) -> Array:
        return jnp.log(self._mean())

    def _problem(self) -> "_SojournProblem":
        return _SojournProblem(self, *self.services)

    def _log_relative_moments(self, order: int) -> Array:
        """The log moments of the stay over its mean, from power series with the terms E Xᵏ/k!.

        The series of the stay from a node is the product of those of its service and of the stay
        after it. Matching the terms of one order gives a linear system with the matrix I - P, whose
        right side holds only lower orders.
        """
        logs = stacked(self.services, lambda dist: statistics.log_moments(dist, order))
        k = orders(order, logs)
        logs = series.from_log_moments(logs - k * self._log_mean())[:, 1:]
        is_infinite = jnp.isinf(logs) & self._visited()[:, None]
        logs = jnp.where(jnp.isinf(logs), -jnp.inf, logs)
        # Choose a unit of time in which no term of a visited node exceeds 1, to avoid overflow.
        log_unit = lax.stop_gradient(jnp.where(self._visited()[:, None], logs / k, 0).max().clip(0))
        service_terms = jnp.exp(logs - k * log_unit).T
        inverse = jnp.linalg.inv(self._through())

        def next_order(onward: Array, _: None) -> tuple[Array, Array]:
            # Row j of `onward` is the term of the stay after each node, j + 1 orders below the
            # order that this step finds.
            stay = inverse @ (service_terms * onward).sum(0)
            after = (self.routing @ stay)[None]
            return jnp.concatenate([after, onward[:-1]]), self._entries() @ stay

        _, terms = lax.scan(next_order, jnp.zeros_like(service_terms).at[0].set(1), length=order)
        logs = series.to_log_moments(jnp.append(0, jnp.log(terms) + k * log_unit))
        return jnp.where(is_infinite.any(0), jnp.inf, logs)

    def _central_moments(self, order: int) -> Array:
        """The central moments of the stay over its mean, without the cancellation of raw moments.

        The stay from a node differs from its mean by a sum of three parts: the deviation of the
        service, the deviation of the stay from the next node, and the gap between that node's mean
        stay and the average over all next nodes. The multinomial theorem expands the n-th power of
        the sum. Only one term has the unknown n-th moments, so each order is one linear system.
        """
        means, central = stacked(self.services, lambda x: (x._mean(), x._central_moments(order)))
        means = means / self._mean()
        inverse = jnp.linalg.inv(self._through())
        scales = means[:, None] ** orders(order, means)[1:]
        central = jnp.where(jnp.isinf(central), 0, central) * scales
        service_moments = [1, 0, *central.T]
        mean_stays = inverse @ means
        # The outside counts as one more node, from which the stay is 0.
        routes = jnp.column_stack([self.routing, self._exits()])
        gaps = jnp.append(mean_stays, 0) - (mean_stays - means)[:, None]
        # stay[n] holds the n-th central moment of the stay from each node.
        stay: list[Any] = [jnp.ones(len(means) + 1, means.dtype), 0]
        for n in range(2, order + 1):
            powers = [(i, j, n - i - j) for i in range(n) for j in range(n - i + 1)]
            counts = [math.comb(n, i) * math.comb(n - i, j) for i, j, _ in powers]
            terms = (
                service_moments[j] * (routes * stay[i] * gaps**k).sum(-1) for i, j, k in powers
            )
            source = sum(count * term for count, term in zip(counts, terms))
            stay.append(jnp.append(inverse @ source, 0))
        by_entry = jnp.stack(stay[2:], 1)[:-1]
        found = series.about_the_mean(mean_stays - 1, self.arrival_rates, order, 1, by_entry)
        return jnp.where(self._log_relative_moments(order)[1:] == jnp.inf, jnp.inf, found)

    def _lst(self, s: Array) -> Array:
        own = stacked(self.services, lambda dist: dist._lst(s)).T
        matrices = jnp.eye(len(self.services)) - own[:, :, None] * self.routing
        value = jnp.linalg.solve(matrices, (own * self._exits())[:, :, None])[:, :, 0]
        return value @ self._entries() * jnp.where(s.real >= 0, 1, jnp.nan)

    def _node_atoms(self) -> list[tuple[int, Array, Array]]:
        """(node, places, masses) for each service time with atoms; empty above `_MOST_ATOMS`."""
        atoms = {
            j: dist._atoms() for j, dist in enumerate(self.services) if dist._breakpoints().size
        }
        found = [(j, places, masses) for j, (places, masses) in atoms.items() if places.size]
        return found if sum(places.size for _, places, _ in found) <= _MOST_ATOMS else []

    def _atoms(self) -> tuple[Array, Array]:
        found = self._node_atoms()
        if not found:
            return no_atoms(self)
        nodes = jnp.concatenate([jnp.full(places.size, j) for j, places, _ in found])
        places, masses = (jnp.concatenate([item[i] for item in found]) for i in (1, 2))
        onward = jnp.column_stack([self.routing, self._exits()])[nodes]
        entries = self._entries()
        return earliest_atoms(entries, places, lambda at: (at[nodes] * masses)[:, None] * onward)

    def _breakpoints(self) -> Array:
        return jnp.concatenate([self._atoms()[0], *(dist._breakpoints() for dist in self.services)])

    def _support(self) -> tuple[Numeric, Numeric]:
        """The shortest and the longest stay, as path lengths by the Bellman-Ford iteration."""
        low, high = jnp.asarray([dist._support() for dist in self.services], float).T
        count = len(self.services)

        def lengthen(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            shortest = jnp.where(self.routing > 0, ends[0], jnp.inf).min(-1)
            longest = jnp.where(self.routing > 0, ends[1], 0).max(-1)
            return low + jnp.where(self._exits() > 0, 0, shortest), high + longest

        ends = lax.fori_loop(0, count, lengthen, (jnp.full(count, jnp.inf), jnp.zeros(count)))
        # Without a cycle, `count` rounds find the longest path. If it grows in further rounds, it
        # has a cycle and the stay is unbounded.
        looped = lax.fori_loop(0, count, lengthen, ends)[1] > ends[1]
        entered = self.arrival_rates > 0
        longest = jnp.where(entered, jnp.where(looped, jnp.inf, ends[1]), 0).max()
        return jnp.where(entered, ends[0], jnp.inf).min(), longest

    def _simulate(self, key: Array, count: int) -> tuple[Array, Array]:
        outside = len(self.services)
        onward = jnp.cumsum(self.routing, -1)
        horizon = _SIMULATED_VISITS * self._mean() / self._visits().sum()

        # The state is the random key, and each customer's node and time in the network so far.
        def running(state: tuple[Array, Array, Array]) -> Array:
            return (state[1] < outside) & (state[2] <= horizon)

        def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, serve, route = jax.random.split(state[0], 3)
            node = state[1].clip(max=outside - 1)
            each = stacked(self.services, lambda dist: dist._draw(serve, count))
            times = each[node, jnp.arange(count)]
            following = (jax.random.uniform(route, (count, 1)) >= onward[node]).sum(-1)
            going = running(state)
            return key, jnp.where(going, following, state[1]), state[2] + jnp.where(going, times, 0)

        key, enter = jax.random.split(key)
        first = jax.random.choice(enter, outside, (count,), p=self._entries())
        start = key, first, jnp.zeros(count)
        return lax.while_loop(lambda state: running(state).any(), visit, start)[2], horizon


class _SojournProblem(SumOfServices):
    """The stay in a network, in the form that the solvers for sums of service times need."""

    dist: Sojourn

    def __init__(self, dist: Sojourn, *services: Distribution) -> None:
        super().__init__(dist, *services)
        # Each point of a lattice needs a matrix with nodes² entries. So the lattice is cut to a
        # quarter at 16 nodes, and again each time that their number doubles.
        self.lattice_length >>= max(2 * len(services).bit_length() - 8, 0)

    def time_unit(self) -> Array:
        return self.dist._mean()

    def lattice_complement(self, spectrum: Spectrum) -> Array:
        atoms = (dist._atoms() for dist in self.services)
        own = jnp.concatenate([spectrum(places, masses[None]) for places, masses in atoms])
        return self._stay(own) @ self.dist._entries()

    def _stay(self, complements: Array) -> Array:
        """1 - E exp(-s·stay) for the stay from each node, with a row for each s.

        `complements` holds 1 - E exp(-sS) for the service times, with a row for each node. Solving
        for the complement directly keeps its digits at a small s.
        """
        own = jnp.where(self.dist._visited() | jnp.isfinite(complements.T), complements.T, 0)
        matrices = self.dist._through() + own[:, :, None] * self.dist.routing
        return jnp.linalg.solve(matrices, own[:, :, None])[:, :, 0]

    def _single_visits(self) -> Array:
        """For each node, the probability of entering there and leaving after one service.

        These stays have the sharpest kinks, so `first_term` computes them directly and only the
        rest is inverted. The weights are 0 if no service time has a breakpoint, or if the atoms of
        the stay are listed.
        """
        kinked = any(dist._breakpoints().size for dist in self.services)
        kinked = kinked and not self.dist._node_atoms()
        return self.dist._entries() * self.dist._exits() * kinked

    def first_term(self, t: Array) -> tuple[Array, Array]:
        if not self.dist._breakpoints().size:
            return super().first_term(t)
        sf, logpdf = stacked(self.services, lambda dist: (dist._sf(t), dist._logpdf(t)))
        # The cap keeps the density finite in float64, so that a weight of 0 gives 0 and not NaN.
        return self._single_visits() @ sf, self._single_visits() @ jnp.exp(logpdf.clip(max=700))

    def far_tails(self, t: Array) -> Tails:
        """The tails far out, where a long stay is most likely due to one long service."""
        _, sf, stop_loss = stacked(self.services, lambda dist: dist._tails(t))
        sf, stop_loss = (jnp.tensordot(self.dist._visits(), x, 1) for x in (sf, stop_loss))
        return Tails(1 - sf, sf, stop_loss)

    def asymptotes(self, t: Array) -> tuple[Array, Array]:
        """Approximations by one service: the only one of a short stay, or any of a long stay."""
        logs = stacked(self.services, lambda dist: dist._logpdf(t)).T
        late = t[:, None] > self.dist._mean()
        weights = jnp.where(late, self.dist._visits(), self.dist._entries() * self.dist._exits())
        return self.far_tails(t).sf.clip(max=1), log_sum_exp(logs, weights=weights)

    def in_band(self, band: Band) -> BandTransform:
        def rows(dist: Distribution) -> ServiceRows:
            return ServiceRows(
                prepared(dist), band, lambda x: jnp.ones((1, *x.shape)), jnp.zeros(0)
            )

        def real(s: Array) -> Array:
            own = stacked(self.services, lambda dist: rows(dist).real()[1](s)[0])
            stay = self._stay(jnp.where(self.dist._visited()[:, None], own, 0))
            # For s <= 0, a stay's complement is at most that of its first service. Past a pole of
            # the transform the system still has a solution, but one that breaks this inequality.
            # The factor allows for rounding.
            exists = (stay <= own.T * (1 - 1e-9)) | ~self.dist._visited()
            return jnp.where(exists.all(-1), stay @ self.dist._entries(), jnp.nan)

        def on_line(shift: Array) -> Callable[[Array], tuple[Array, Array]]:
            nodes = stacked(self.services, lambda dist: rows(dist).spectrum(shift))

            def at(block: Array) -> tuple[Array, Array]:
                own = jax.vmap(lambda node: node.complements(band, block)[0])(nodes)
                return self._stay(own) @ self.dist._entries(), self._single_visits() @ own

            return at

        return BandTransform(real, on_line)


class Network(_Routed, InfiniteServer):
    """Infinite-server nodes with outside Poisson `arrival_rates` and independent `services`.

    `routing[i, j]` is the probability of going from node i to node j; the rest of a row leaves.
    `services` is a list with one distribution for each node, or one distribution whose last batch
    axis runs over the nodes. Nodes are numbered from 0.

    Args:
        arrival_rates: from outside to each node, on the last axis.
        routing: a matrix of probabilities, on the last two axes.
        services: the service times of the nodes.

    Examples:
        >>> network = jq.Network(
        ...     arrival_rates=[1.0, 0.0],
        ...     routing=[[0, 0.5], [0, 0]],
        ...     services=[jq.Exponential(mean=1.0)] * 2,
        ... )
        >>> print(f"{network.load:.4f}")
        1.5000
    """

    def __post_init__(self) -> None:
        if isinstance(self.services, Distribution):
            routing = ranges.checked("Network", "routing", self.routing, ranges.NONNEGATIVE)
            nodes = routing.shape[-1:]
            shapes = {"routing's columns": nodes, "services": self.services.batch_shape}
            ranges.common_shape("Network", shapes)
            vars(self)["services"] = [_node(self.services, j) for j in range(sum(nodes))]
        super().__post_init__()

    @property
    def arrival_rate(self) -> Array:
        """The total rate of arrivals from outside."""
        return self.arrival_rates.sum(-1)

    @property
    def service(self) -> Distribution:
        """The same as `sojourn()`: the service distribution of the network seen as one queue."""
        return self.sojourn()

    @property
    def node_rates(self) -> Array:
        """The total arrival rate at each node, on a new last axis."""
        return over_batch(type(self)._node_rates, self)

    @property
    def node_loads(self) -> Array:
        """The mean number at each node, on a new last axis."""
        return over_batch(type(self)._node_loads, self)

    def sojourn(self) -> Sojourn:
        """The time from a customer's entry to their exit."""
        return unchecked(Sojourn, **vars(self))

    def _as_queue(self) -> MGInf:
        """The M/G/∞ queue that has the same busy periods as the network."""
        return unchecked(MGInf, arrival_rate=self.arrival_rate, service=self.sojourn(), batch=None)


def _node(dists: Distribution, node: int) -> Distribution:
    """The service time of one node, from a distribution whose last batch axis runs over nodes."""

    def pick(x: Array, leaf: Leaf) -> Array:
        axis = x.ndim - leaf.ndim - 1
        return x if axis < 0 else lax.index_in_dim(x, min(node, x.shape[axis] - 1), axis, False)

    return map_parameters(dists, pick)
