"""The distributions of many busy periods of Mt/G/∞ at once, for a likelihood: to about 1e-4, in one pass.

The equation of `queues.varying.march` is solved on one mesh of lengths, which follows the data, for
evenly spaced starts. Each observed period is read off between those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric
from jaxq.distributions import Distribution
from jaxq.distributions.line import on_whole_line
from jaxq.distributions.rates import Rate, WeeklyRate, rate_at
from jaxq.engine import over_batch
from jaxq.numerics import quadrature
from jaxq.numerics.collocation import radau
from jaxq.solvers.volterra import newest_present

_PANELS, _EARLY_PANELS, _LAG_NODES = 16, 9, 4
_STARTS_A_DAY = 24
_RULE = radau(5)


class Mesh(NamedTuple):
    edges: Numeric
    starts: Numeric
    """Of each row of the likelihood."""


def edges_for(lengths: np.ndarray) -> np.ndarray:
    """Spread by the data's own distribution, and evenly in the length and in its logarithm."""
    x = np.unique(lengths[lengths > 0])
    share = np.searchsorted(np.sort(lengths), x, side="right") / len(lengths)
    low, high = np.quantile(x, 0.01), 1.001 * x[-1]
    grid = np.unique(np.append(np.geomspace(low, high, 200), x[x > low]))
    scale = 0.35 * np.interp(grid, x, share) + 0.3 * np.log(grid / low) / np.log(high / low)
    scale += 0.35 * grid / high
    return np.append(0, np.interp(np.linspace(scale[0], scale[-1], _PANELS), scale, grid))


def _cubic(place: Array) -> Array:
    """The weights of four even points, for a place between the middle two."""
    a, b, c, d = (place - k for k in range(-1, 3))
    return jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)


def values(rate: Rate, dist: Distribution, mesh: Mesh, times: Array) -> dict[str, Array]:
    """cdf, sf and logpdf for each row. It can be differentiated in reverse."""
    edges, degree, widths = mesh.edges, len(_RULE.nodes) - 1, jnp.diff(mesh.edges)
    t = jnp.append(0, edges[:-1, None] + widths[:, None] * _RULE.nodes[1:])
    early = jnp.broadcast_to(edges[1 : _EARLY_PANELS + 1], (len(t), _EARLY_PANELS))
    lags = jnp.hstack([t[:, None] - edges, early])
    x, weights = quadrature.gauss(jnp.sort(lags.clip(0, t[:, None])), _LAG_NODES)
    came = t[:, None, None] - x
    # The engine differentiates the distribution forwards, which any distribution allows.
    every_time = jnp.concatenate([times, t, x.ravel()])
    at = over_batch(on_whole_line, dist, t=every_time)._asdict()
    cdf, sf = (jnp.split(at[name], [len(times), len(times) + len(t)]) for name in ("cdf", "sf"))

    def locate(x: Array, inside: Array) -> tuple[Array, Array]:
        panel = (jnp.searchsorted(edges, inside, side="right") - 1).clip(0, _PANELS - 1)
        return panel, _RULE.basis(jnp, ((x - edges[panel]) / widths[panel]).clip(0, 1.1))

    count = _STARTS_A_DAY * (len(rate.factors) if isinstance(rate, WeeklyRate) else 1)
    starts = rate.period * (np.arange(count) + 0.5) / count
    arrivals = rate_at(rate, starts[:, None, None, None] + came)
    masses, nobody = newest_present(weights * sf[2].reshape(x.shape) * arrivals)
    panel, basis = locate(came, came.mean(-1, keepdims=True))
    columns = degree * panel + np.arange(degree + 1)
    spread = jnp.einsum("tcqn,tcnk->tcqk", basis, jax.nn.one_hot(columns, len(t)))
    matrix = jnp.eye(len(t)) * (masses.sum((2, 3)) + nobody)[..., None]
    matrix -= jnp.einsum("utcq,tcqk->utk", masses, spread)
    alone = nobody[..., None] * jnp.stack([cdf[1], sf[1]], -1)
    ended, going = jnp.moveaxis(jnp.linalg.solve(matrix, alone), -1, 0)

    # Early on the cdf is the service's own times a smooth factor, and later log H is smooth.
    begun = cdf[1] > 1e-200
    factor = jnp.where(begun, jnp.clip(ended / jnp.where(begun, cdf[1], 1), nobody, 1), nobody)
    logs = jnp.log(jnp.stack([factor, jnp.maximum(going, sf[1] * nobody)], -1).clip(1e-200))
    place = mesh.starts % rate.period * (count / rate.period) - 0.5
    rows = (jnp.floor(place).astype(int)[:, None] + np.arange(-1, 3)) % count
    panel, basis = locate(times, times)
    near = logs[rows[:, :, None], (degree * panel[:, None] + np.arange(degree + 1))[:, None]]
    near = (_cubic(place % 1)[:, :, None, None] * near).sum(1)
    factor, tail = jnp.exp((basis[..., None] * near).sum(1).clip(max=0)).T
    rise, fall = ((basis @ _RULE.derivatives.T)[..., None] * near).sum(1).T / widths[panel]
    early, density = cdf[0] < 0.5, jnp.exp(at["logpdf"][: len(times)])
    pdf = jnp.where(early, factor * (density + cdf[0] * rise), -tail * fall)
    least = 1e-3 * density * factor * early + 1e-9 * tail * cdf[0] / edges[-1] + 1e-200
    head = jnp.where(early, cdf[0] * factor, 1 - tail)
    return {
        "cdf": head,
        "sf": jnp.where(early, 1 - head, tail),
        "logpdf": jnp.log(jnp.maximum(pdf, least)),
    }
