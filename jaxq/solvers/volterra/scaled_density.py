"""The density of the Mt/G/∞ busy period from one start at high load, to a relative accuracy.

This is the equation of `jaxq.solvers.renewal.scaled_density`, for a rate that varies. Times count
from the start, and g and G are the service's density and cdf. Of the customers who come after s,
let m(s, t) be the mean number present at t, and a(s, t) the rate at which they leave then. The busy
period's density is φ(t)·exp(-m(0, t)), where

    φ(t) = g(t) + G(t)·a(0, t) - ∫ K(t, s) φ(s) ds,
    K(t, s) = a(s, t)·exp(m(0, t) - m(0, s) - m(s, t)).

For each t, one Gauss rule over the lags t - s gives m and a as running sums, and the integral.

Cost: about half a million values of the rate and of a table of the service, for all the times.

Where it fails: past two periods of the rate, or the first six of its jumps. It says so by NaN, as
it does where the last coefficients of the panels show that they do not resolve φ or m.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate, rate_at
from jaxq.numerics import quadrature
from jaxq.numerics.chebyshev import Panels
from jaxq.numerics.collocation import running_shares
from jaxq.numerics.derivatives import within_period
from jaxq.solvers.renewal.scaled_density import NODES, basis_at, panel_edges, weights_of_nodes

_MOST_JUMPS = 6
"""How many jumps of the rate, and atoms of the service, are followed. Each one adds panels, and the
work grows as the square of their number."""
_PANELS_AFTER_A_JUMP = 6
"""The panels after a jump widen from the time between two arrivals to `_SETTLED_AFTER`."""
_SETTLED_AFTER = 12
"""So many mean service times after a jump of the rate, the load has mostly followed it."""
_MOST_PERIODS = 2
"""Past so many periods, the panels are too wide for a smooth rate."""
_HAIR = 1e-6
"""An atom is spread over a panel of this relative width, so that it needs no rule of its own."""
_TOLERANCE = 1e-3
"""The relative error of the density, as estimated, above which it is NaN."""
_OVERSHOOT = 1.001
"""The panels end at this multiple of the last time, so that every time lies inside one."""


class Scaled(NamedTuple):
    logpdf: Array
    load: Array
    """m(0, t), the mean number present of those who came after the start."""


def _next_jumps(rate: Rate, start: Array) -> Array:
    """The times to the rate's next jumps: those that are followed, then the first that is not."""
    first = within_period(rate._breakpoints() - start, rate.period)
    jumps = first[:, None] + rate.period * np.arange(_MOST_PERIODS + 1)
    return jnp.sort(jumps.ravel())[: _MOST_JUMPS + 1]


def horizon(rate: Rate, start: Array) -> Array:
    """The time after the start up to which `solve` can answer."""
    return jnp.append(_next_jumps(rate, start)[-1:], _MOST_PERIODS * rate.period).min()


def _lag_edges(peak: Array, service: Distribution, end: Array) -> Array:
    """Edges of panels that resolve the service, with a very narrow one around each atom."""
    places = jnp.sort(service._atoms()[0])[:_MOST_JUMPS]
    hairs = jnp.outer(places, jnp.array([1 - _HAIR, 1 + _HAIR])).ravel().clip(max=end)
    edges = panel_edges(peak, service, end)
    return jnp.sort(jnp.append(edges, hairs.clip(edges[1])))


def _density_with_atoms(service: Distribution, edges: Array) -> Array:
    """The service's density at the nodes, plus a constant in each panel for the mass it misses."""
    density = jnp.exp(service._logpdf(Panels.nodes(edges, NODES)))
    masses = jnp.diff(service._tails(edges[1:]).cdf, prepend=0)
    widths = jnp.diff(edges)
    even_terms = np.arange(0, NODES, 2)
    means = Panels.through(density, edges).coefficients[:, ::2] @ (1 / (1 - even_terms**2))
    missing = jnp.where(widths > 0, masses / jnp.where(widths > 0, widths, 1) - means, 0)
    return density + missing[:, None]


def _running(x: Array) -> Array:
    """The integral up to each Gauss node, from weighted values by row, piece and node."""
    pieces = x.sum(-1)
    return (jnp.cumsum(pieces, -1) - pieces)[..., None] + x @ running_shares(NODES)


def solve(rate: Rate, peak: Array, service: Distribution, start: Array, t: Array) -> Scaled:
    """The log-density and the load at times below the `horizon`. `peak` is about the top rate."""
    end = _OVERSHOOT * lax.stop_gradient(t.max())
    lag_edges = _lag_edges(peak, service, end)
    settled = _SETTLED_AFTER * lax.stop_gradient(service._mean())
    delays = jnp.append(0, quadrature.geometric(1 / peak, settled, _PANELS_AFTER_A_JUMP))
    after_jumps = (_next_jumps(rate, start)[:-1, None] + delays).ravel()
    edges = jnp.sort(jnp.append(lag_edges, after_jumps.clip(lag_edges[1], end)))
    nodes = Panels.nodes(edges, NODES)
    # The rows are the nodes, and then the times that were asked for.
    rows = jnp.append(nodes, t)[:, None]
    count = nodes.size

    # A rule over the lags for each row, which gives m(0, t) there.
    columns = service._sf(Panels.nodes(lag_edges, NODES)), _density_with_atoms(service, lag_edges)
    table = Panels.through(jnp.stack(columns, -1), lag_edges)
    cuts = jnp.hstack([jnp.minimum(lag_edges[1:-1], rows), (rows - edges).clip(0)])
    lags, weights = quadrature.gauss(jnp.sort(cuts), NODES)
    panel, basis = basis_at(table, lags)
    sf, density = jnp.einsum("tpqn,tpnf->ftpq", basis, table.coefficients[panel])
    s = rows[..., None] - lags
    arrivals = weights * rate_at(rate, start + s)
    loads = (arrivals * sf).sum((1, 2))
    load_table = Panels.through(loads[:count].reshape(nodes.shape), edges)

    panel, basis = basis_at(load_table, s)
    load_at_s = jnp.einsum("tpqn,tpn->tpq", basis, load_table.coefficients[panel])
    exponent = loads[:, None, None] - load_at_s - _running(arrivals * sf)
    # The exponent is at most 0, but for the error of the table.
    kernel = _running(arrivals * density) * jnp.exp(jnp.minimum(exponent, 1))
    matrix = weights_of_nodes(weights * kernel, panel, basis, edges)

    # Solve for φ at the nodes. The equation itself then gives it at the times asked for.
    own = jnp.append(_density_with_atoms(service, edges), jnp.exp(service._logpdf(t)))
    first_term = own + service._tails(rows[:, 0]).cdf * (arrivals * density).sum((1, 2))
    integral = jnp.linalg.solve(np.eye(count) + matrix[:count], matrix[:count] @ first_term[:count])
    at_nodes = first_term[:count] - integral
    found = first_term[count:] - matrix[count:] @ at_nodes

    # The last coefficients of φ and of m reach those times through the same integral.
    own_errors = Panels.through(at_nodes.reshape(nodes.shape), edges).error.repeat(NODES)
    errors = own_errors + jnp.abs(at_nodes) * load_table.error.repeat(NODES)
    is_sure = jnp.abs(matrix[count:]) @ errors <= _TOLERANCE * found
    logpdf = jnp.where(is_sure, jnp.log(found) - loads[count:], jnp.nan)
    return Scaled(logpdf, loads[count:])
