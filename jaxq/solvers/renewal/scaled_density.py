"""The density of the M/G/∞ busy period or cycle at high load, to a relative accuracy.

Between the short busy periods and the long ones, the density is of the order of p(t), the chance
that the queue is empty at t. That may be exp(-100), far below the rounding of any inversion. So
this solves in time, for the density over p.

With G the service cdf and g its density, a departure leaves the queue empty at the rate
(g + λG²)·p. It ends either the first busy period, or one that began after the first had ended at
some s. From an empty queue, such departures come at the rate λGp. So with f = φ·p,

    φ(t) = g(t) + λG(t)² - ∫ K(t, s) φ(s) ds,    K(t, s) = λG(t - s)·p(s)·p(t - s)/p(t),

where the atoms of G count in φ. The cycle solves the same equation with λG for g + λG². The kernel
is at most λG, so nothing in the equation is tiny. The integral is found at the nodes of Chebyshev
panels, by one linear system.

Cost: about 150,000 values of a table of the service, shared by all the times.

Where it fails: at low load, or after a great many services, φ is a small difference. The panels
follow only 32 kinks or atoms of the service, and smooth over any others.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.numerics import quadrature
from jaxq.numerics.chebyshev import Panels, polynomials

NODES = 8
"""Of each panel, and of each piece of the rule for the integral."""
_EARLY_EDGES = 0.11 * 6.0 ** np.arange(-9, 0)
"""In mean times between arrivals. The service's density may be infinite at 0."""
_LATER_PANELS = 16
"""From the last of those edges to the end, each wider than the last by one factor."""
_MOST_KINKS = 32
"""The work grows as the square of the panels, and each kink adds one."""
_MOST_PAIRED_KINKS = 3
"""Up to so many kinks, the sum of each two gets an edge too, as the integral bends there."""
_LEAST_SHARE = 1e-3
"""If less than this share of the first term is left, the difference has lost too many digits."""


def panel_edges(rate: Array, service: Distribution, end: Array) -> Array:
    """From 0 to `end`. Only those at kinks have derivatives."""
    later = quadrature.geometric(6 * _EARLY_EDGES[-1] / rate, end, _LATER_PANELS)[:-1]
    fixed = lax.stop_gradient(jnp.concatenate([_EARLY_EDGES / rate, later, service._landmarks()]))
    kinks = jnp.sort(service._breakpoints())
    kinks = kinks[:: max(-(-len(kinks) // _MOST_KINKS), 1)]
    if len(kinks) <= _MOST_PAIRED_KINKS:
        kinks = jnp.append(kinks, (kinks[:, None] + kinks)[np.triu_indices(len(kinks))])
    inner = jnp.sort(jnp.append(fixed, kinks)).clip(fixed[0], end)
    return jnp.concatenate([jnp.zeros(1), inner, end[None]])


def basis_at(table: Panels, x: Array) -> tuple[Array, Array]:
    """For rows of x that each lie in one panel: that panel, and Chebyshev's polynomials at x."""
    panel, place = table.locate(x, x.mean(-1, keepdims=True))
    return panel[..., 0], jnp.stack(polynomials(place.clip(-1, 1), NODES), -1)


def weights_of_nodes(masses: Array, panel: Array, basis: Array, edges: Array) -> Array:
    """What a function's value at each node adds to its sum against each row of `masses`.

    The masses run by row, piece and point. `panel` and `basis` are `basis_at` those points.
    """
    by_piece = jnp.einsum("tpq,tpqn->tpn", masses, basis)
    is_in_panel = (panel[..., None] == np.arange(len(edges) - 1)).astype(float)
    by_term = jnp.einsum("tpk,tpn->tkn", is_in_panel, by_piece)
    to_terms = Panels.through(np.eye(NODES), edges).coefficients.T
    return (by_term @ to_terms).reshape(len(masses), -1)


def _integral(rate: Array, service: Distribution, is_cycle: bool, end: Array) -> Panels:
    """∫ K(t, s) φ(s) ds, for t up to `end`."""
    edges = panel_edges(rate, service, end)
    nodes = Panels.nodes(edges, NODES)
    cdf, _, stop_loss = service._tails(nodes)
    log_empty = rate * (stop_loss - service._mean())
    if is_cycle:
        first_term = rate * cdf
    else:
        # The first panel is so narrow that its mass counts as an atom at 0.
        density = jnp.exp(service._logpdf(nodes)).at[0].set(0)
        first_term = density + rate * cdf**2
    table = Panels.through(jnp.stack([cdf, log_empty], -1), edges)
    t = nodes.reshape(-1, 1, 1)

    def read(panel: Array, basis: Array) -> Array:
        return jnp.einsum("...qn,...nf->f...q", basis, table.coefficients[panel])

    def kernel(s: Array, log_empty_at_s: Array) -> Array:
        cdf_since, log_empty_since = read(*basis_at(table, t - s))
        exponent = log_empty_at_s + log_empty_since - log_empty.reshape(t.shape)
        return rate * cdf_since * jnp.exp(exponent)

    # Each piece of the rule lies in one panel, and so does t less that piece.
    cuts = jnp.hstack([jnp.minimum(edges[1:-1], t[:, 0]), (t[:, 0] - edges).clip(0)])
    s, weights = quadrature.gauss(jnp.sort(cuts), NODES)
    panel, basis = basis_at(table, s)
    matrix = weights_of_nodes(weights * kernel(s, read(panel, basis)[1]), panel, basis, edges)
    known = matrix @ first_term.ravel()

    if not is_cycle:
        places, masses = service._atoms()
        masses = jnp.append(cdf[0, -1], jnp.where(places > edges[1], masses, 0))
        places = jnp.append(0, places)[:, None]
        earlier = jnp.minimum(places, t)
        from_atoms = kernel(earlier, read(*basis_at(table, earlier))[1])
        known += jnp.where(places < t, from_atoms, 0)[..., 0] @ masses
    found = jnp.linalg.solve(np.eye(nodes.size) + matrix, known)
    return Panels.through(found.reshape(nodes.shape), edges)


def log_share_of_first(
    rate: Array, service: Distribution, is_cycle: bool, t: Array, log_first_term: Array
) -> Array:
    """The log of the density over its upper bound: (g + λG²)·p, or λGp for a cycle.

    `log_first_term` is that of the bound without p. The result is NaN where it has too few digits.
    """
    end = 1.001 * lax.stop_gradient(t.max())
    share = 1 - _integral(rate, service, is_cycle, end)(t) * jnp.exp(-log_first_term)
    return jnp.where(share > _LEAST_SHARE, jnp.log(share), jnp.nan)
