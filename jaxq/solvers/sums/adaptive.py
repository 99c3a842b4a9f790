"""Single-server busy periods and waits, and stays in networks, by adaptive inversion in bands.

For the times of one band, every service time is cut off at the band's reach. That changes nothing
inside the band, and it makes the transform exist left of the imaginary axis. The line of inversion
moves there, by the rate of the best Chernoff bound. This "tilt" makes the tail about level, so a
small tail keeps its relative digits. The first atoms and the sharpest kinks would need too many
terms, so they are taken out of the transform, and added back as functions of time.

Cost: 128 to 2,048 values of the transform for each octave of time, shared by the times in it.

Where it fails: later atoms and kinks, and the steps that a nearly constant service leaves, are
smoothed over. A small cdf or density is right only to its absolute error.

The error estimate is three times that of `inversion.bands`, plus 2e-10 of the tail for the
quadrature. docs/solvers/sums.md has the formulas.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import integrals
from jaxq.distributions.abstract import mass_at_zero
from jaxq.numerics import fourier, quadrature
from jaxq.numerics.fourier import Band, grown
from jaxq.numerics.special import safe_log
from jaxq.solvers.inversion import bands
from jaxq.solvers.inversion.bands import nearest_within
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.problem import SUM_ROUNDING, SumOfServices
from jaxq.solvers.sums.service_rows import MAX_LEVEL

_CANDIDATES = 16
"""How many tilts each round of `best_tilt` tries, in one vectorised pass of the transform."""
_TILT_RANGE = 0.5, 1e7
"""The range of θ·top that is searched. A smaller tilt changes nothing, and the upper end is far
past the point at which the tail underflows."""
_ALMOST_ZERO = 1e-140
"""At s·top of this size, (1 - E exp(-sX))/s is the mean, and s² does not yet underflow."""
_EARLIEST = 1e-40
"""Earlier times are inverted at this many units of time, as 0 lies in no band."""
_LATEST = 1e306
"""Later times are inverted at this one, so that the reach of their band does not overflow."""
_TAIL_TOLERANCE = 4e-9
"""The series grows until the tail's relative error is below this. `_MARGIN` times it is about the
solver's tolerance."""
_OTHER_TOLERANCE = 1e-7
"""The same for the density or, if there are kinks, for the stop-loss function. A density that jumps
would never meet it, and would always ask for the longest series."""
_ATOM_ROUNDING = 1e-15
"""The rounding that is allowed for taking the listed atoms out of the transform: a few epsilons."""
_EARLIEST_KINK = 1 / 8
"""A kink before this share of a band's top is too far from its times to disturb them."""
_MARGIN = 3
"""The factor on the estimate of `bands`, which is the size of an error and not a bound on it.
With it, `benchmarks/calibrate.py` finds no wrong value that passes."""
_QUADRATURE_ERROR = 2e-10
"""The share of the tail that is allowed for the quadrature over the service time. With 1e-11,
`benchmarks/calibrate.py` found twice the estimate, for a gamma service of shape 10,000."""
_MISSING_MEAN = 1e-11
"""`integrals.missing` drops a part of the mean below this share, so the stop-loss function may lack
that much. Without this term, `benchmarks/calibrate.py` found 4,000 times the estimate."""
_USELESS_ERROR = 0.3
"""A tail whose estimated error is above this says nothing, and becomes NaN."""
_LEAST_DENSITY = 1e-290
"""A tilted density below this is about to underflow, so the asymptote stands in for it."""


def best_tilt(real: Callable[[Array], Array], top: Array) -> Array:
    """θ·top, for the rate θ >= 0 that gives the least Chernoff bound on the tail at top/2.

    `real` gives 1 - E exp(-sX) at real s. The bound is on the integral of exp(θx)·P(X > x), which
    is (E exp(θX) - 1)/θ, times exp(-θ·top/2). Each round narrows the range to the two neighbours
    of the best candidate. A tilt of 1 or less gains too little, and counts as 0.
    """

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tilts = quadrature.geometric(state[0], state[1], _CANDIDATES - 1)
        bounds = jnp.log(-real(-tilts / top).real / tilts) - tilts / 2
        best = jnp.argmin(jnp.where(jnp.isfinite(bounds), bounds, jnp.inf))
        below = jnp.maximum(best - 1, 0)
        above = jnp.minimum(best + 1, _CANDIDATES - 1)
        return tilts[below], tilts[above], tilts[best]

    start = tuple(jnp.asarray([*_TILT_RANGE, 0.0]))
    *_, tilt = lax.while_loop(lambda state: state[1] - state[0] > 1, narrow, start)
    return lax.stop_gradient(jnp.where(tilt > 1, tilt, 0))


def _falls_near(kinks: tuple[Array, Array], top: Array) -> Array:
    """By how much the density falls at each kink that matters in the band, and 0 at the others."""
    places, jumps = kinks
    return jnp.where((places > _EARLIEST_KINK * top) & (places < fourier.REACH * top), -jumps, 0)


def _expand(
    problem: SumOfServices, atoms: tuple[Array, Array], kinks: tuple[Array, Array], band: Band
) -> bands.Series:
    """One band's series for the tail, the density and the stop-loss function.

    Time is in units of the band's top. With C(z) = 1 - E exp(-zX), the three have the transforms
    C/z, 1 - C and (E X - C/z)/z. The listed `atoms` are taken out of all three, and the problem's
    `first_term` out of the first two. So is a ramp (place - t)⁺ for each of the `kinks`. X is made
    of services that are cut off at the band's reach, and `cut_mean` is its mean.
    """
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
    slopes = top * _falls_near(kinks, top)
    corners = jnp.where(slopes != 0, kinks[0] / top, 0)[:, None]

    def coefficients(block: Array) -> Array:
        z = band.arguments(shift, block)
        complement, first = on_line(block)
        if slopes.size:
            first += slopes @ (corners + jnp.expm1(-corners * z) / z)
        complement += masses @ jnp.expm1(-places[:, None] * z * (masses > 0)[:, None])
        stop_loss = (cut_mean - masses @ places - complement / z) / z
        density = 1 - masses.sum() - complement + first
        return jnp.stack([(complement - first) / z, density, stop_loss])

    # The part of the tail at the top that is not inverted.
    direct = jnp.where(atoms[0] > top, masses, 0).sum() + problem.first_term(top[None])[0][0]
    spacing, square_cv = problem.renewals()
    renewals = spacing / top, square_cv
    noise = _ATOM_ROUNDING * (places > 0).any()
    if transform.noise:
        noise += lax.stop_gradient(transform.noise(shift, cut_mean))
    constants = (top * cut_mean,)
    return bands.Series(coefficients, shift, direct, renewals, noise, constants, stop_loss_row=2)


@dataclasses.dataclass(frozen=True)
class AdaptiveSum(Solver):
    """Inversion in bands, for any `SumOfServices`."""

    name = Method.ADAPTIVE

    first_level: int = 1
    """The number of blocks that each series starts with."""

    def solve(self, problem: SumOfServices, t: Array) -> Answer:
        dist = problem.dist
        unit = lax.stop_gradient(problem.time_unit())
        mean = dist._mean()
        places, masses = problem.listed_atoms()
        kinks = problem.listed_kinks()
        inside = jnp.where(t > _EARLIEST * unit, jnp.minimum(t, _LATEST), _EARLIEST * unit)
        tolerances: tuple[float | None, ...]
        if dist._breakpoints().size:
            tolerances = _TAIL_TOLERANCE, None, _OTHER_TOLERANCE
        else:
            tolerances = _TAIL_TOLERANCE, _OTHER_TOLERANCE, None
        expand = functools.partial(_expand, problem, (places, masses), kinks)
        needed = self.tolerance.tightened(tolerances)
        found = bands.invert(
            inside, unit, expand, needed, MAX_LEVEL, constants=1, first_level=self.first_level
        )
        rest, errors, exponent, top, (cut_mean,) = found
        # exp(exponent) may underflow though a result does not, so its root is applied twice.
        root = jnp.exp(exponent / 2)

        def untilted(x: Array) -> Array:
            return x * root * root

        # The tail is the first term, the listed kinks and atoms after t, and the inverted rest.
        sf, pdf = problem.first_term(t)
        if kinks[0].size:
            is_later = kinks[0] > t[:, None] * (1 + SUM_ROUNDING)
            falls = jnp.where(is_later, _falls_near(kinks, top[:, None]), 0)
            sf += (falls * (kinks[0] - t[:, None])).sum(-1)
            pdf += falls.sum(-1)
        # The place of an atom is a rounded sum, so a t just short of it counts as reaching it.
        sf += (places > t[:, None] * (1 + SUM_ROUNDING)) @ masses
        sf_guess, log_guess = problem.asymptotes(t)
        error = untilted(errors[0])
        pdf_error = errors[1] / top
        sf = nearest_within(sf_guess, sf + untilted(rest[0]), error, error).clip(0)
        sf = jnp.where(error > _USELESS_ERROR, jnp.nan, sf)

        # The stop-loss function is the inverted rest, plus the share of the listed atoms, plus the
        # part of the mean that cutting off the services has removed.
        in_atoms = (jnp.minimum(places, fourier.REACH * top[:, None]) - inside[:, None]).clip(0)
        left = top * untilted(rest[2]) + in_atoms @ masses + integrals.missing(mean, cut_mean)
        # It lies between mean - t and the mean, which are one number if t is 1e-30 of the mean.
        stop_loss = jnp.where((mean > 1e30 * t) | (t == 0), mean, left.clip(0))

        # An overloaded queue settles to an exponential tail, whose density sf²/stop_loss may be
        # lost in rounding. If that is below the density's error, it may serve as the guess.
        settled = 2 * safe_log(sf) - safe_log(stop_loss)
        plausible = (settled < safe_log(pdf_error) + exponent) & (t > unit)
        log_guess = jnp.where(plausible & (settled > log_guess), settled, log_guess)
        pdf = grown(pdf, -exponent) + rest[1] / top
        guess = grown(1.0, log_guess - exponent)
        pdf = nearest_within(guess, pdf, pdf_error, t * untilted(pdf_error))
        logpdf = jnp.where((pdf <= _LEAST_DENSITY) | (t == 0), log_guess, safe_log(pdf) + exponent)

        # Before the shortest possible time, the values are known exactly.
        early = t < dist._support()[0] * (1 - SUM_ROUNDING)
        may_be_zero = jnp.stack([mass_at_zero(x) > 0 for x in problem.services]).any()
        sf = jnp.where(early | ((t == 0) & ~may_be_zero), 1, sf)
        logpdf = jnp.where(early, -jnp.inf, logpdf)
        error = jnp.where(early, 0, _MARGIN * error + _QUADRATURE_ERROR * sf)
        of_missing = _MISSING_MEAN * jnp.where(mean < jnp.inf, mean, 0)
        of_stop_loss = _MARGIN * top * untilted(errors[2]) + of_missing
        return Answer.of(self.name, 1 - sf, sf, logpdf, stop_loss, error, of_stop_loss)
