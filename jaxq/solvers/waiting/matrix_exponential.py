"""A time whose tail is initial·exp(generator·t)·closing, for entries of any sign.

A `PhaseType` is the case in which the entries are probabilities and rates. Its method adds only
positive terms, and so does not serve here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, unchecked
from jaxq.distributions import Tails, Values
from jaxq.distributions.abstract import evaluate, prepared
from jaxq.distributions.base import FromTails
from jaxq.engine import loops
from jaxq.numerics import quadrature
from jaxq.numerics.derivatives import clip_value
from jaxq.numerics.matrices import inverse
from jaxq.numerics.special import log_factorials, safe_log
from jaxq.solvers.waiting.interpolated import Interpolated

_TAYLOR_TERMS = 14
"""The terms of the series for at most one step. A step has a norm of 1/2, and 2⁻¹⁵/15! is 2e-17."""
_SQUARINGS = 48
"""The tail is taken as 0 after 2⁴⁸ steps, by when the rounding of a step has taken every digit."""
_TABLE_EDGES = np.append(0, 2.0 ** np.arange(-16, 29))
"""The edges of a table's panels, in means. They span the phases of any stand-in."""


class Representation(NamedTuple):
    """The three factors of the tail. If initial·closing is below 1, the rest is an atom at 0."""

    initial: Array
    generator: Array
    closing: Array

    def followed_by(self, other: "Representation") -> "Representation":
        """The sum of this time and an independent one."""
        ending = -self.generator @ self.closing
        back = jnp.zeros((len(other.initial), len(self.initial)))
        return Representation(
            jnp.append(self.initial, (1 - self.initial @ self.closing) * other.initial),
            jnp.block(
                [[self.generator, jnp.outer(ending, other.initial)], [back, other.generator]]
            ),
            jnp.append(self.closing, other.closing),
        )


def _flow(rows: Array, step: Array, shares: Array) -> Array:
    """rows·exp(step·shares), by Taylor's series. `shares` has an entry in [0, 1] for each row."""

    def horner(done: Array, total: Array) -> Array:
        return rows + shares / (_TAYLOR_TERMS - done).astype(rows.dtype) * (total @ step)

    return lax.fori_loop(0, _TAYLOR_TERMS, horner, rows)


def _normalised(x: Array, axis: int | None = None) -> tuple[Array, Array]:
    """x over its largest entry, and the log of that entry."""
    size = lax.stop_gradient(jnp.abs(x).max(axis, keepdims=True)).clip(jnp.finfo(x.dtype).tiny)
    return x / size, jnp.log(size).squeeze(axis)


class MatrixExponential(FromTails):
    """The distribution of a `Representation`, with the powers of one step worked out once."""

    factors: Representation
    holding: Numeric
    """The inverse of -generator."""
    step: Numeric
    """The length of a step."""
    powers: Numeric
    """exp(generator·step·2ᵏ) for each k, over exp(log_scales[k])."""
    log_scales: Numeric

    @classmethod
    def of(cls, factors: Representation) -> "MatrixExponential":
        generator = factors.generator
        step = lax.stop_gradient(0.5 / jnp.abs(generator).sum(-1).max())

        def square(state: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
            power, log_scale = state
            squared, growth = _normalised(power @ power)
            return (squared, 2 * log_scale + growth), state

        first = _flow(jnp.eye(len(generator)), generator * step, jnp.ones(()))
        _, (powers, log_scales) = lax.scan(square, (first, jnp.zeros(())), length=_SQUARINGS)
        holding = inverse(-generator)
        return unchecked(
            cls, factors=factors, holding=holding, step=step, powers=powers, log_scales=log_scales
        )

    def state(self, t: Array) -> tuple[Array, Array]:
        """initial·exp(generator·t) for a vector of times, as rows and the logs of their scales."""
        is_past = t / self.step >= 2.0**_SQUARINGS
        steps = jnp.where(is_past, 0, t) / self.step
        whole = jnp.floor(steps)
        rows = jnp.tile(self.factors.initial, (len(t), 1))
        rows = _flow(rows, self.factors.generator * self.step, (steps - whole)[:, None])
        bits = whole.astype(jnp.int64)

        def advance(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, log_scale = state
            moved, growth = _normalised(rows @ self.powers[k], -1)
            is_set = (bits >> k) & 1 == 1
            log_scale += jnp.where(is_set, growth + self.log_scales[k], 0)
            return jnp.where(is_set[:, None], moved, rows), log_scale

        start = rows, jnp.where(is_past, -jnp.inf, jnp.zeros_like(t))
        return loops.repeat(64 - lax.clz(bits.max()), advance, start, _SQUARINGS)

    def _mean(self) -> Array:
        return self.factors.initial @ self.holding @ self.factors.closing

    def _tails(self, t: Array) -> Tails:
        return Tails(*evaluate(self, t)[:3])

    def _logpdf(self, t: Array) -> Array:
        return evaluate(self, t).logpdf

    def _log_relative_moments(self, order: int) -> Array:
        def step(column: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            column, growth = _normalised(self.holding @ column / self._mean())
            return column, (self.factors.initial @ column, growth)

        _, (moments, growths) = lax.scan(step, self.factors.closing, length=order)
        return jnp.log(moments) + jnp.cumsum(growths) + log_factorials(order, moments)[1:]

    def _lst(self, s: Array) -> Array:
        initial, generator, closing = self.factors

        def of_tail(s: Array) -> Array:
            return initial @ jnp.linalg.solve(s * np.eye(len(initial)) - generator, closing + 0j)

        return jnp.where(s.real >= 0, 1 - s * jax.vmap(of_tail)(s), jnp.nan)


@evaluate.register
def _(dist: MatrixExponential, t: Array) -> Values:
    _, generator, closing = dist.factors
    rows, log_scale = dist.state(t.ravel())
    columns = jnp.stack([closing, dist.holding @ closing, -generator @ closing])
    sf, stop_loss, pdf = (columns @ rows.T).reshape(3, *t.shape)
    log_scale = log_scale.reshape(t.shape)
    sf = clip_value(sf * jnp.exp(log_scale), 0, 1)
    logpdf = safe_log(pdf.clip(0)) + log_scale
    return Values(1 - sf, sf, stop_loss.clip(0) * jnp.exp(log_scale), jnp.exp(logpdf), logpdf)


@prepared.register
def _(dist: MatrixExponential) -> Interpolated:
    return Interpolated.of(dist, lax.stop_gradient(dist._mean()) * _TABLE_EDGES, quadrature.POINTS)
