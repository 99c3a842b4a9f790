"""The density of the M/G/∞ busy period or cycle at high load, to a relative accuracy.

Between the short busy periods and the long ones, the density is of the order of p(t), the chance
that the queue is empty at t. That may be exp(-100), far below the rounding of any inversion. So
this module solves an equation in time for φ, the density divided by p.

With G the service cdf and g its density, a departure leaves the queue empty at the rate
(g + λG²)·p. It ends either the first busy period, or one that began after the first had ended at
some s. From an empty queue, such departures come at the rate λGp. So the density φ·p obeys

    φ(t) = g(t) + λG(t)² - ∫ K(t, s) φ(s) ds,    K(t, s) = λG(t - s)·p(s)·p(t - s)/p(t),

where the atoms of G count in φ. The cycle solves the same equation with λG for g + λG². The kernel
is at most λG, so nothing in the equation is tiny. The integral is found at the nodes of Chebyshev
panels, by one linear system.

Cost: about 150,000 values of a table of the service, shared by all the times.

Where it fails: at low load, or after a great many services, φ is a small difference. The panels
follow only 32 kinks or atoms of the service, and smooth over any others.

There is no error estimate. The adaptive solver calls this only where its own density is noise.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.numerics import quadrature
from jaxq.numerics.chebyshev import Panels, polynomials

NODES = 8
"""The number of nodes in each panel, and in each piece of the rule for the integral. It trades
accuracy for the size of the linear system."""
_EARLY_RATIO = 6
"""Each early edge is this many times the one before."""
_EARLY_EDGES = 0.11 * float(_EARLY_RATIO) ** np.arange(-9, 0)
"""The first edges, from 1e-8 to 0.018 mean times between arrivals. They are graded towards 0, as
the service's density may be infinite there."""
_LATER_PANELS = 16
"""The number of panels from 0.11 mean times between arrivals to the end, even in log t."""
_MOST_KINKS = 32
"""At most so many kinks get an edge. Each adds a panel, and the work grows as their square."""
_MOST_PAIRED_KINKS = 3
"""Up to so many kinks, the sum of each two gets an edge too, as the integral bends there."""
_LEAST_SHARE = 1e-3
"""If less than this share of the first term is left, the difference has lost too many digits."""
_END_MARGIN = 1.001
"""The panels end at this multiple of the latest time, so that it lies strictly inside them."""


def panel_edges(rate: Array, service: Distribution, end: Array) -> Array:
    """The edges of the panels from 0 to `end`. Only those at kinks move with the parameters."""
    later = quadrature.geometric(_EARLY_RATIO * _EARLY_EDGES[-1] / rate, end, _LATER_PANELS)[:-1]
    fixed = lax.stop_gradient(jnp.concatenate([_EARLY_EDGES / rate, later, service._landmarks()]))
    kinks = jnp.sort(service._breakpoints())
    # Of too many kinks, every k-th is kept, with k = ceil(count/_MOST_KINKS).
    kinks = kinks[:: max(-(-len(kinks) // _MOST_KINKS), 1)]
    if len(kinks) <= _MOST_PAIRED_KINKS:
        kinks = jnp.append(kinks, (kinks[:, None] + kinks)[np.triu_indices(len(kinks))])
    inner = jnp.sort(jnp.append(fixed, kinks)).clip(fixed[0], end)
    return jnp.concatenate([jnp.zeros(1), inner, end[None]])


def basis_at(table: Panels, x: Array) -> tuple[Array, Array]:
    """The panel that holds each row of x, and the Chebyshev polynomials of that panel at x.

    Each row must lie within one panel. The polynomials are on a new last axis.
    """
    panel, place = table.locate(x, x.mean(-1, keepdims=True))
    return panel[..., 0], jnp.stack(polynomials(place.clip(-1, 1), NODES), -1)


def weights_of_nodes(masses: Array, panel: Array, basis: Array, edges: Array) -> Array:
    """The matrix that takes a function's values at the nodes to Σ masses·function, for each row.

    `masses` has the axes (row, piece, point), and the function is interpolated at those points.
    `panel` and `basis` are the results of `basis_at` for them.
    """
    by_piece = jnp.einsum("tpq,tpqn->tpn", masses, basis)
    is_in_panel = (panel[..., None] == np.arange(len(edges) - 1)).astype(float)
    by_term = jnp.einsum("tpk,tpn->tkn", is_in_panel, by_piece)
    to_terms = Panels.through(np.eye(NODES), edges).coefficients.T
    return (by_term @ to_terms).reshape(len(masses), -1)


def _integral(rate: Array, service: Distribution, is_cycle: bool, end: Array) -> Panels:
    """The integral I(t) = ∫ K(t, s) φ(s) ds, as a piecewise polynomial for t up to `end`.

    With F the first term, φ = F - I, so (1 + K)·I = K·F. The unknown is I and not φ, as I is smooth
    where the service's density jumps or is infinite.
    """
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
        """G and log p from the table, at the points for which `basis_at` gave these results."""
        return jnp.einsum("...qn,...nf->f...q", basis, table.coefficients[panel])

    def kernel(s: Array, log_empty_at_s: Array) -> Array:
        """K(t, s), with a row for each node t."""
        cdf_since, log_empty_since = read(*basis_at(table, t - s))
        exponent = log_empty_at_s + log_empty_since - log_empty.reshape(t.shape)
        return rate * cdf_since * jnp.exp(exponent)

    # The rule is cut wherever s or t - s crosses an edge, so the integrand is smooth on each piece.
    cuts = jnp.hstack([jnp.minimum(edges[1:-1], t[:, 0]), (t[:, 0] - edges).clip(0)])
    s, weights = quadrature.gauss(jnp.sort(cuts), NODES)
    panel, basis = basis_at(table, s)
    matrix = weights_of_nodes(weights * kernel(s, read(panel, basis)[1]), panel, basis, edges)
    known = matrix @ first_term.ravel()

    if not is_cycle:
        # An atom of the service at s is a point mass in φ, which adds its mass times K(t, s).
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

    `log_first_term` is the log of that bound over p. The result is NaN where it has too few digits.
    """
    end = _END_MARGIN * lax.stop_gradient(t.max())
    share = 1 - _integral(rate, service, is_cycle, end)(t) * jnp.exp(-log_first_term)
    return jnp.where(share > _LEAST_SHARE, jnp.log(share), jnp.nan)
