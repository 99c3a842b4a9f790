"""The best exchange of servers among pools with whole-number prices, by dynamic programming.

Buying servers in order of their worth per unit of price can leave money unspent, so it need not be
optimal. But it is close. Let Δ be the highest price, in units of the prices' greatest common
divisor. Some optimum differs from that greedy allocation by at most Δ purchases and Δ sales: among
more, some of the purchases and some of the sales would cost the same, and could be undone together
at no loss. The best such change is a small knapsack problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import ranges
from jaxq.planning.claims import Claims

_MOST_CELLS = 500_000_000
"""The largest table of choices that is searched. A cell takes a byte, so this is about 500 MB."""


class Exchanges(NamedTuple):
    """The size of the search. Money is counted in `unit`, which divides every price."""

    unit: int
    prices: tuple[int, ...]
    """The distinct prices, in increasing order."""
    counts: tuple[int, ...]
    """How many servers of each price may be bought, and how many sold."""
    reach: int
    """The most money by which an exchange may raise or lower the spending."""

    @staticmethod
    def of(prices: Array, budget: Array) -> "Exchanges | None":
        """The search for these prices, or None if there is to be no search.

        The prices must be whole numbers that are not traced and not all equal, and the table of
        choices must be small enough.
        """
        distinct = np.zeros(0) if ranges.is_traced(prices) else np.unique(np.asarray(prices))
        # The limit of 2**50 keeps to prices that floats and integers both hold exactly.
        if len(distinct) < 2 or (distinct % 1).any() or distinct[-1] > 2**50:
            return None
        unit = int(np.gcd.reduce(distinct.astype(int)))
        steps = [int(price) // unit for price in distinct]
        reach = steps[-1] ** 2
        if not ranges.is_traced(budget):
            # The budget is rounded up to a power of two, so that similar budgets share one compiled
            # program.
            reach = min(reach, 1 << int(float(budget) // unit).bit_length())
        counts = [min(steps[-1], max(reach // price, 1)) for price in steps]
        # The table has 2·sum(counts) candidates by about 2·reach amounts of money.
        small = 4 * sum(counts) * reach <= _MOST_CELLS
        return Exchanges(unit, tuple(steps), tuple(counts), reach) if small else None

    def best(self, claims: Claims, servers: Array, left: Array) -> Array:
        """The servers of each pool after the best exchange.

        `servers` must be the greedy allocation, and `left` the money that it leaves unspent.
        """
        pools = []
        costs = []
        gains = []
        prices = claims.prices
        most = max(self.counts)
        # List the candidates: for each price, the best servers to buy (sign 1) and to sell (sign
        # -1). A sale has a negative cost and a negative gain.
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
            """One knapsack step. `best` is the greatest gain for each net amount in `spent`."""
            reachable = jnp.abs(spent - item[0]) <= self.reach
            taken = jnp.where(reachable, jnp.roll(best, item[0]) + item[1], -jnp.inf)
            return jnp.maximum(best, taken), taken > best

        def undo(at: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            """Backtrack: the spending before this candidate, and whether it was taken."""
            return at - item[0] * item[1][at], item[1][at]

        untouched = jnp.where(spent == 0, 0, -jnp.inf)
        best, choices = lax.scan(consider, untouched, (cost, jnp.concatenate(gains)))
        end = jnp.argmax(jnp.where(spent * self.unit <= left, best, -jnp.inf))
        _, chosen = lax.scan(undo, end, (cost, choices), reverse=True)
        changes = chosen * jnp.sign(cost)
        return servers + jax.ops.segment_sum(changes, jnp.concatenate(pools), len(servers))
