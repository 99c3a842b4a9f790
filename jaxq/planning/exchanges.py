"""The best exchange of servers among pools with whole-number prices, by dynamic programming.

Let Δ be the highest price. Some optimum differs from the servers that are worth most for their
price by at most Δ purchases and Δ sales: among more, some would cost the same, and could be undone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import ranges
from jaxq.planning.claims import Claims

_MOST_CELLS = 500_000_000


class Exchanges(NamedTuple):
    """The size of the search. Money is counted in `unit`, which divides every price."""

    unit: int
    prices: tuple[int, ...]
    counts: tuple[int, ...]
    """How many servers of each price may be bought, and how many sold."""
    reach: int

    @staticmethod
    def of(prices: Array, budget: Array) -> "Exchanges | None":
        """None unless the prices are known whole numbers that differ, and the search is small."""
        distinct = np.zeros(0) if ranges.is_traced(prices) else np.unique(np.asarray(prices))
        if len(distinct) < 2 or (distinct % 1).any() or distinct[-1] > 2**50:
            return None
        unit = int(np.gcd.reduce(distinct.astype(int)))
        steps = [int(price) // unit for price in distinct]
        reach = steps[-1] ** 2
        if not ranges.is_traced(budget):
            reach = min(reach, 1 << int(float(budget) // unit).bit_length())
        counts = [min(steps[-1], max(reach // price, 1)) for price in steps]
        small = 4 * sum(counts) * reach <= _MOST_CELLS
        return Exchanges(unit, tuple(steps), tuple(counts), reach) if small else None

    def best(self, claims: Claims, servers: Array, left: Array) -> Array:
        """From `servers` that no exchange at fractional prices improves, with `left` to spend."""
        pools = []
        costs = []
        gains = []
        prices = claims.prices
        most = max(self.counts)
        for sign, steps in ((1, np.arange(most)), (-1, -1 - np.arange(most))):
            at = servers[:, None] + steps
            worth = sign * claims.weights[:, None] * jnp.exp(claims.log_overflow(at.clip(0).T).T)
            worth = jnp.where(at >= claims.least[:, None], worth, -jnp.inf)

            def of_price(price: Array, worth: Array = worth) -> tuple[Array, Array]:
                gain, place = lax.top_k(
                    jnp.where(prices[:, None] == price, worth, -jnp.inf).ravel(), most
                )
                return gain, place

            gain, place = lax.map(of_price, self.unit * jnp.array(self.prices, float))
            kept = np.nonzero(np.arange(most) < np.array(self.counts)[:, None])
            pools.append(place[kept] // most)
            costs.append(sign * np.array(self.prices)[kept[0]])
            gains.append(gain[kept])
        cost = jnp.asarray(np.concatenate(costs))
        spent = jnp.arange(-self.reach, self.reach + 1)

        def consider(best: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            reachable = jnp.abs(spent - item[0]) <= self.reach
            taken = jnp.where(reachable, jnp.roll(best, item[0]) + item[1], -jnp.inf)
            return jnp.maximum(best, taken), taken > best

        def undo(at: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            return at - item[0] * item[1][at], item[1][at]

        untouched = jnp.where(spent == 0, 0, -jnp.inf)
        best, choices = lax.scan(consider, untouched, (cost, jnp.concatenate(gains)))
        end = jnp.argmax(jnp.where(spent * self.unit <= left, best, -jnp.inf))
        _, chosen = lax.scan(undo, end, (cost, choices), reverse=True)
        changes = chosen * jnp.sign(cost)
        return servers + jax.ops.segment_sum(changes, jnp.concatenate(pools), len(servers))
