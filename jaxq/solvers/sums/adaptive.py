"""Single-server busy periods and stays in networks, by adaptive inversion in bands.

In a band every service is cut off at the band's reach. That changes nothing inside the band, and
makes the transform exist left of the imaginary axis, where the best Chernoff bound tilts the tail
level. The first atoms and the sharpest kinks are taken directly in time.

Cost: 128 to 2,048 values of the transform for each octave of time, shared by the times in it.

Where it fails: later atoms and kinks, and the steps that a nearly constant service leaves, are
smoothed over. A small cdf or density is right only to its absolute error.

The error estimate is three times that of `bands`, plus 1e-11 of the tail for the quadrature.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import integrals
from jaxq.distributions.abstract import mass_at_zero
from jaxq.distributions.composite import stacked
from jaxq.numerics import fourier, quadrature
from jaxq.numerics.fourier import Band, grown
from jaxq.numerics.special import safe_log
from jaxq.solvers.inversion import bands
from jaxq.solvers.inversion.bands import nearest_within
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.problem import SumOfServices
from jaxq.solvers.sums.service_rows import MAX_LEVEL

_CANDIDATES = 16
_ALMOST_ZERO = 1e-140


def best_tilt(real: Callable[[Array], Array], top: Array) -> Array:
    """θ·top for the θ >= 0 with the least Chernoff bound at top/2."""

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tilts = quadrature.geometric(state[0], state[1], _CANDIDATES - 1)
        bounds = jnp.log(-real(-tilts / top).real / tilts) - tilts / 2
        best = jnp.argmin(jnp.where(jnp.isfinite(bounds), bounds, jnp.inf))
        below = jnp.maximum(best - 1, 0)
        above = jnp.minimum(best + 1, _CANDIDATES - 1)
        return tilts[below], tilts[above], tilts[best]

    start = tuple(jnp.asarray([0.5, 1e7, 0.0]))
    *_, tilt = lax.while_loop(lambda state: state[1] - state[0] > 1, narrow, start)
    return lax.stop_gradient(jnp.where(tilt > 1, tilt, 0))


def _expand(problem: SumOfServices, atoms: tuple[Array, Array], band: Band) -> bands.Series:
    top = band.top
    transform = problem.in_band(band)
    tilt = best_tilt(lambda s: lax.stop_gradient(transform.real(s)), top)
    shift = fourier.clear_of_zero(fourier.DAMPING - tilt)
    on_line = transform.on_line(shift)
    if transform.mean is None:
        cut_mean = transform.real(-_ALMOST_ZERO / top[None]).real[0] / -_ALMOST_ZERO
    else:
        cut_mean = transform.mean / top
    places = jnp.minimum(atoms[0], band.reach) / top
    masses = atoms[1]

    def coefficients(block: Array) -> Array:
        z = band.arguments(shift, block)
        complement, first = on_line(block)
        complement += masses @ jnp.expm1(-places[:, None] * z * (masses > 0)[:, None])
        stop_loss = (cut_mean - masses @ places - complement / z) / z
        density = 1 - masses.sum() - complement + first
        return jnp.stack([(complement - first) / z, density, stop_loss])

    direct = jnp.where(atoms[0] > top, masses, 0).sum() + problem.first_term(top[None])[0][0]
    services = lax.stop_gradient(problem.services)
    means, squares = stacked(services, lambda x: (x._mean(), x._central_moments(2)[0]))
    renewals = means.mean() / top, (squares * (means / means.mean()) ** 2).mean()
    noise = 1e-15 * (masses.size > 0)
    return bands.Series(coefficients, shift, direct, renewals, noise, (top * cut_mean,))


@dataclasses.dataclass(frozen=True)
class AdaptiveSum(Solver):
    name = Method.ADAPTIVE

    def solve(self, problem: SumOfServices, t: Array) -> Answer:
        dist = problem.dist
        unit = lax.stop_gradient(problem.time_unit())
        mean = dist._mean()
        places, masses = dist._atoms()
        inside = jnp.where(t > 1e-40 * unit, jnp.minimum(t, 1e306), 1e-40 * unit)
        tolerances = (4e-9, None, 1e-7) if dist._breakpoints().size else (4e-9, 1e-7, None)
        expand = functools.partial(_expand, problem, (places, masses))
        found = bands.invert(inside, unit, expand, tolerances, MAX_LEVEL, constants=1)
        rest, errors, exponent, top, (cut_mean,) = found
        growth = jnp.exp(exponent)
        sf, pdf = problem.first_term(t)
        # An atom is a sum of times, so t has reached it if it has but for rounding.
        sf += (places > t[:, None] * (1 + 1e-14)) @ masses
        sf_guess, log_guess = problem.asymptotes(t)
        error = errors[0] * growth
        pdf_error = errors[1] / top
        sf = nearest_within(sf_guess, sf + rest[0] * growth, error, error).clip(0)
        sf = jnp.where(error > 0.3, jnp.nan, sf)

        in_atoms = (jnp.minimum(places, fourier.REACH * top[:, None]) - inside[:, None]).clip(0)
        left = top * rest[2] * growth + in_atoms @ masses + integrals.missing(mean, cut_mean)
        # So far below the mean, nothing has come off it.
        stop_loss = jnp.where((mean > 1e30 * t) | (t == 0), mean, left.clip(0))

        # An overloaded queue settles to an exponential tail whose density is lost in rounding.
        settled = 2 * safe_log(sf) - safe_log(stop_loss)
        plausible = (settled < safe_log(pdf_error) + exponent) & (t > unit)
        log_guess = jnp.where(plausible & (settled > log_guess), settled, log_guess)
        pdf = grown(pdf, -exponent) + rest[1] / top
        guess = grown(1.0, log_guess - exponent)
        pdf = nearest_within(guess, pdf, pdf_error, t * pdf_error * growth)
        logpdf = jnp.where((pdf <= 1e-290) | (t == 0), log_guess, safe_log(pdf) + exponent)

        early = t < dist._support()[0] * (1 - 1e-14)
        may_be_zero = jnp.stack([mass_at_zero(x) > 0 for x in problem.services]).any()
        sf = jnp.where(early | ((t == 0) & ~may_be_zero), 1, sf)
        logpdf = jnp.where(early, -jnp.inf, logpdf)
        error = jnp.where(early, 0, 3 * error + 1e-11 * sf)
        of_stop_loss = 3 * top * errors[2] * growth
        return Answer.of(self.name, 1 - sf, sf, logpdf, stop_loss, error, of_stop_loss)
