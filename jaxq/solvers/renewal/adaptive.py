"""The M/G/∞ busy period and busy cycle for any service time, by adaptive inversion in bands.

The tail is (c + c*c + c*c*c + ...)/λ. The first term, and with kinks or atoms the second, are taken
directly in time. The rest is inverted, after an exponential tilt that makes it level. Far out in a
heavy tail, periods of short services alone are left out by Lundberg's bound, and their rounding
noise with them.

Cost: a quadrature and 128 to 4,096 terms for each octave of time, shared by the times in it.

Where it fails: below its own rounding, the dominant pole or one long service stands in, so `logpdf`
is only asymptotic there, unless the load is high and `scaled_density` takes over. The density has
fewer digits near a kink.

The error estimate is twice that of `bands`, plus 1e-11 of the tail for the quadrature. A tabulated
service adds its table's error, directly and through p.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution, integrals, logarithms
from jaxq.distributions.abstract import prepared
from jaxq.engine import loops, map_in_chunks
from jaxq.numerics import fourier, quadrature
from jaxq.numerics.fourier import Band, grown
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.special import log_add_exp, safe_log
from jaxq.solvers.inversion import bands
from jaxq.solvers.inversion.bands import nearest_within
from jaxq.solvers.renewal import scaled_density
from jaxq.solvers.renewal.heavy_traffic import LEAST_LOAD, is_known_to_be_light
from jaxq.solvers.renewal.problem import Cycle, Renewal
from jaxq.solvers.solver import Answer, Method, Request, Solver
from jaxq.solvers.tabulated import Tabulated

_EARLIEST = 1e-40
"""In mean service times. An earlier time is inverted here."""
_LOG_LATEST = 80
"""Past exp(load + this) means only the asymptotes are left, and inverting would leave float64."""
_LOAD_OF_ASYMPTOTES = 600
_NEGLIGIBLE = 1e-290
_ROUNDING = 1e-11
_WINDOW = 32
_JAGGED_GAIN = 8
"""Three services end to end leave a jump in the third derivative, so terms fall as a cube."""
_NOISY = 1e-6
"""With a larger relative error in the density, `scaled_density` is the more accurate."""
_LOG_RARELY_EMPTY = -8
"""That solver is for times at which the log of the chance of an empty queue is below this."""
_SETTLED = 1e-9
"""Once a service outlasts half the time with a smaller chance, the dominant pole is the density."""


class _Queue(NamedTuple):
    rate: Array
    dist: Distribution
    mean: Array
    cycle: bool

    @property
    def is_kinked(self) -> bool:
        return self.dist._breakpoints().size > 0

    @property
    def second_term_is_direct(self) -> bool:
        return self.is_kinked and not self.cycle

    @property
    def is_jagged(self) -> bool:
        """With so many kinks the series is long, and most lie outside any one block of cells."""
        return self.dist._breakpoints().size > _WINDOW

    def at(self, t: Array) -> "_State":
        cdf, sf, stop_loss = self.dist._tails(t)
        log_empty = self.rate * (stop_loss - self.mean)
        empty = jnp.exp(log_empty)
        return _State(cdf * empty, sf * empty, empty, log_empty, stop_loss, cdf)

    def fall(self, early: "_State", late: "_State") -> Array:
        """p(early) - p(late), without cancellation."""
        return -early.empty * jnp.expm1(self.rate * (late.stop_loss - early.stop_loss))

    def ladder(self, end: Array) -> Array:
        """Edges that shrink from `end` to far below every scale of the queue."""
        low = 1e-6 * jnp.minimum(jnp.minimum(1 / self.rate, self.mean), end)
        middle = jnp.minimum(151 * self.mean, end / 9)
        steps = quadrature.geometric(low, middle, 8), quadrature.geometric(middle, end / 9, 4)[1:]
        return lax.stop_gradient(jnp.concatenate([*steps, end[None] / 3]))

    def edges(self, band: Band, block: Array | int) -> Array:
        cells = band.cell_edges(block)
        return integrals.edges(self.dist, cells[0], cells[-1], cells[1:-1], self.ladder(band.cell))


class _State(NamedTuple):
    done: Array
    """G·p: the first customer has left, and so has everyone else."""
    alone: Array
    """(1 - G)·p: the first customer is still there, and nobody else is."""
    empty: Array
    log_empty: Array
    stop_loss: Array
    cdf: Array


class _Contour(NamedTuple):
    shift: Array
    tilted: Array
    one_jump: Array
    """Whether busy periods made of short services alone are negligible, and are left out."""
    log_decay: Array
    log_residue: Array
    renewals: tuple[Array, Array]
    """The mean and the squared cv of the time between them, once tilted."""


def _decay_rate(x: Array, mass: Array, target: Array) -> Array:
    """The θ with Σ mass·(exp(θx) - 1) = target, by Newton's method on logarithms, from above."""

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        theta = state[0]
        growth = jnp.expm1(jnp.minimum(theta * x, 700))
        value = mass @ growth
        derivative = (mass * x) @ (growth + 1) * theta
        step = jnp.log(value / target) * value / derivative
        return theta * jnp.exp(-step), step

    start = jnp.where(mass > 0, jnp.log1p(target / mass) / x, jnp.inf).min()
    above = start, jnp.ones_like(start)
    theta, _ = lax.while_loop(lambda state: (state[1] > 1e-4) & (state[0] > 0), improve, above)
    return jnp.where(theta > 0, theta, 0)


def _contour(queue: _Queue, band: Band, head: _State, top: _State, end: _State) -> _Contour:
    """Where to put the line of inversion, from a coarse rule. Times are in units of the top."""
    coarse = Band(band.top, jnp.ones_like(band.level))
    rule = quadrature.log_gauss(queue.edges(coarse, 0), integrals.points(queue.dist) // 2)
    nodes, weights = (x.ravel() for x in rule)
    x = nodes / band.top
    mass = queue.rate * weights * queue.at(nodes).alone
    mass = jnp.where(mass > _NEGLIGIBLE, mass, 0)
    root = _decay_rate(*lax.stop_gradient((x, mass, end.empty)))
    growth = jnp.expm1(jnp.minimum(root * x, 700))
    derivative = (mass * x) @ (growth + 1)
    size = lax.stop_gradient(derivative)  # keeps the derivative of the quotient in range
    decay = root + (end.empty - mass @ growth) / size / (derivative / size)
    underflown = end.log_empty - jnp.log(derivative)
    log_decay = jnp.where(end.empty > _NEGLIGIBLE, safe_log(decay), underflown)

    # Lundberg's bound on the busy periods whose services are all shorter than the head.
    head_length = fourier.REACH / fourier.CELLS
    needed = 2 * (30 - safe_log(queue.rate * band.top * top.alone))
    short = jnp.where(x < head_length, mass, 0) @ jnp.expm1(jnp.minimum(needed * x, 700))
    one_jump = (short < head.empty) & (top.alone > _NEGLIGIBLE) & (top.alone < 1e-6)
    chord = (safe_log(head.alone) - safe_log(end.alone)) / (fourier.REACH - head_length)
    tilt = jnp.minimum(decay, jnp.where(one_jump, chord, -safe_log(end.alone) / fourier.REACH))
    if queue.cycle:
        tilt = jnp.minimum(tilt, queue.rate * band.top)
        one_jump &= needed < queue.rate * band.top
    tilt = lax.stop_gradient(jnp.where(tilt > 1, tilt, 0))
    shift = fourier.clear_of_zero(fourier.DAMPING - tilt)
    log_residue = -jnp.log(queue.rate * band.top * derivative)
    renewals = lax.stop_gradient((derivative, (mass * (x / derivative) ** 2) @ (growth + 1) - 1))
    return _Contour(shift, (tilt > 0) | one_jump, one_jump, log_decay, log_residue, renewals)


class _Rest(NamedTuple):
    """What the inversion gives at each time. The series are still tilted, by exp(-exponent)."""

    sf: Array
    cdf: Array
    pdf: Array
    stop_loss: Array
    sf_error: Array
    pdf_error: Array
    exponent: Array
    tilted: Array
    one_jump: Array
    log_residue: Array
    log_decay: Array
    end_stop_loss: Array


def _in_windows(function: Callable[[Array], Any], edges: Array) -> Any:
    """A sum over panels, a few at a time, without the empty ones at either end."""
    first, last = (edges <= edges[0]).sum() - 1, (edges < edges[-1]).sum()
    padded = jnp.pad(edges, (0, _WINDOW), "edge")
    function = jax.jit(function)

    def add(turn: Array, total: Any) -> Any:
        window = lax.dynamic_slice(padded, (first + turn * _WINDOW,), (_WINDOW + 1,))
        return jax.tree.map(jnp.add, total, function(window))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, padded[: _WINDOW + 1]))
    return loops.repeat(-((first - last) // _WINDOW), add, blank, -(-len(edges) // _WINDOW))


def _expand(queue: _Queue, band: Band) -> bands.Series:
    rate = queue.rate
    length = band.top
    head_length = band.reach / fourier.CELLS
    marks = queue.at(jnp.stack([0 * length, head_length, length, band.reach]))
    start, head, top, end = (_State(*(x[i] for x in marks)) for i in range(4))
    contour = _contour(queue, band, head, top, end)
    cut = jax.tree.map(lambda a, b: jnp.where(contour.one_jump, a, b), head, start)

    def on_panels(block: Array, edges: Array) -> tuple[Array, Array]:
        nodes, weights = quadrature.log_gauss(edges, integrals.points(queue.dist))
        at = queue.at(nodes)
        left_out = contour.one_jump & (nodes < head_length)
        long = jnp.where(left_out, 0, at.alone)
        # The two rows add up to p - p(reach).
        early = (at.cdf < 0.5) & ~left_out
        other = jnp.where(early, at.done - end.empty, queue.fall(at, end) - long)
        # XLA fuses the service's tails into this, and would not vectorise a `stack`.
        rows = jnp.where(np.array([True, False])[:, None, None], long, other)
        rows = grown(rows, -contour.shift * nodes / length) * (weights / length)
        return fourier.project(band, block, Rule(nodes, rows)), rows.sum((1, 2))

    def project(block: Array) -> tuple[Array, Array]:
        one = functools.partial(on_panels, block)
        edges = queue.edges(band, block)
        return _in_windows(one, edges) if queue.is_jagged else one(edges)

    # Past the longest service both rows are 0.
    longest = lax.stop_gradient(queue.dist._support()[1]) / band.reach
    blocks = jnp.minimum(jnp.floor(longest * band.level) + 1, band.level).astype(int)
    projected, totals = fourier.by_block(blocks, fourier.MAX_LEVEL, project)
    totals = totals.sum(0)
    spectra = fourier.over_cells(band, projected)
    # At high load every transform is tiny. Scaling them keeps the quotients' derivatives in range.
    scale = lax.stop_gradient(end.empty + jnp.abs(totals).sum())
    whole = queue.fall(cut, end) / (rate * length) * jnp.expm1(-end.log_empty - cut.log_empty)

    def coefficients(block: Array) -> Array:
        z = band.arguments(contour.shift, block)
        long, other = (totals[:, None] - fourier.turning(band, spectra, block)) / scale
        gap = end.empty / scale + z * (long + other)  # 1 - ĉ
        jump = rate * length * scale * long
        short = jnp.where(contour.one_jump, 1 - scale * gap - jump, 0)
        short_gap = jnp.where(contour.one_jump, scale * gap + jump, 1)
        later = (jump + short + short * scale * gap) / (gap * short_gap)
        stop_loss = (whole - long * later) / z
        if queue.second_term_is_direct:
            later -= scale * (jump + 2 * short)
        if queue.cycle:
            later /= 1 + z / (rate * length)
        pdf = jnp.where(contour.tilted, -z * long, end.empty / scale + z * other) * later
        return jnp.stack([long * later, pdf, stop_loss, pdf / z])

    # Past this the coarse rule no longer tells on which side of the pole the line lies.
    noise = jnp.where(contour.shift < -1e5, jnp.inf, 0)
    log_decay = contour.log_decay - jnp.log(length)
    constants = contour.tilted, contour.one_jump, contour.log_residue, log_decay, end.stop_loss
    return bands.Series(coefficients, contour.shift, top.alone, contour.renewals, noise, constants)


def _invert(queue: _Queue, t: Array, least_level: int) -> _Rest:
    kinked = queue.is_kinked
    tolerances = (1e-8, None, None, None) if kinked else (2e-9, 3e-8, None, None)
    expand = functools.partial(_expand, queue)
    unit = queue.mean
    # Each round integrates over every kink anew, so the short series are not worth trying.
    first_level = 4 if queue.is_jagged else 2 if kinked else least_level
    most = _JAGGED_GAIN if queue.is_jagged else np.inf
    found = bands.invert(
        t,
        unit,
        expand,
        tolerances,
        fourier.MAX_LEVEL,
        constants=5,
        first_level=first_level,
        most_gain=most,
    )
    sf, pdf, stop_loss, cdf = found.values
    top = found.top
    left = queue.rate * found.constants[-1]
    beyond = jnp.expm1(left) * jnp.exp(queue.rate * queue.mean - left) / queue.rate
    stop_loss = top * stop_loss * jnp.exp(found.exponent) + beyond
    errors = found.errors[0], found.errors[1] / top
    return _Rest(sf, cdf, pdf / top, stop_loss, *errors, found.exponent, *found.constants)


def _convolve(queue: _Queue, kernel: Callable[[Array, _State], Array], t: Array) -> Array:
    """kernel * (1 - G)p and kernel * Gp at one time, folded about t/2."""
    dist = queue.dist
    half = t / 2
    fixed = queue.ladder(half), half * jnp.array([0.52, 0.77]), t - dist._landmarks()
    mirrored = jnp.clip(t - dist._breakpoints(), 0, half)
    edges = jnp.append(integrals.edges(dist, 0, half, *fixed), mirrored)
    x, weights = quadrature.log_gauss(jnp.sort(edges), integrals.points(dist))
    both = jnp.stack([x, t - x])
    at = queue.at(both)
    return (jnp.stack([at.alone, at.done]) * kernel(both, at)[::-1] * weights).sum((1, 2, 3))


def _for_each(function: Callable[[Array], Any], t: Array) -> Any:
    # A hair to the right, so that a derivative at a kink is the one that follows it.
    return map_in_chunks(function, t * (1 + 1e-13))


def _between(x: Array, low: Array, high: Array) -> Array:
    """`clip`, but a bound that is not in force lends no derivative, even an infinite one."""
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


class _Direct(NamedTuple):
    """The terms that are taken in time, and exact bounds that are tight at short times."""

    sf: Array
    cdf: Array
    pdf: Array
    least_cdf: Array
    log_least_pdf: Array
    log_most_pdf: Array


def _cycle_terms(queue: _Queue, t: Array, inside: Array, at: _State, tilted: Array) -> _Direct:
    rate = queue.rate
    conv = _for_each(lambda t: _convolve(queue, lambda x, _: rate * jnp.exp(-rate * x), t), inside)
    sf = jnp.exp(-rate * t) + conv[:, 0]
    cdf = conv[:, 1]
    pdf = rate * jnp.where(tilted, sf - at.alone, at.done - cdf)
    # A cycle ends with an arrival after the first customer has left. Since 0, at best nobody else
    # has come, and at least nobody has stayed.
    log_first = jnp.log(rate) + logarithms.log_values(queue.dist, t).logcdf
    return _Direct(sf, cdf, pdf, 0 * t, log_first - rate * t, log_first + at.log_empty)


def _busy_terms(queue: _Queue, t: Array, inside: Array, at: _State, tilted: Array) -> _Direct:
    rate, sf, cdf, log_first = queue.rate, at.alone, at.done, queue.dist._logpdf(t) + at.log_empty
    pdf = jnp.exp(log_first) + rate * at.alone * jnp.where(tilted, 1 - at.cdf, -at.cdf)
    if queue.second_term_is_direct:
        second = functools.partial(_convolve, queue, lambda _, at: rate * at.alone)
        conv, derivative = _for_each(lambda t: jax.jvp(second, (t,), (t,)), inside)
        sf = sf + conv[:, 0]
        cdf = cdf + conv[:, 1]
        pdf += jnp.where(tilted, -derivative[:, 0], derivative[:, 1]) / inside
    log_most = log_add_exp(log_first, jnp.log(rate) + 2 * safe_log(at.cdf) + at.log_empty)
    return _Direct(sf, cdf, pdf, at.done, log_first, log_most)


def _asymptotes(queue: _Queue, t: Array, at: _State, rest: _Rest) -> tuple[Array, Array, Array]:
    """The logs of sf, pdf and stop_loss by the dominant pole, or by one long service."""
    amplified = jnp.where(rest.tilted > 0, -2 * at.log_empty, -jnp.inf)
    pole = rest.log_residue - jnp.exp(rest.log_decay) * t
    pole += queue.rate * (at.stop_loss - rest.end_stop_loss)
    pole = jnp.where(rest.one_jump > 0, -jnp.inf, pole)
    long_service = safe_log(at.stop_loss) + 2 * queue.rate * queue.mean
    return (
        log_add_exp(pole, safe_log(at.alone) + amplified),
        log_add_exp(pole + rest.log_decay, queue.dist._logpdf(t) + at.log_empty + amplified),
        jnp.where(rest.one_jump > 0, long_service, pole - rest.log_decay),
    )


def _error(queue: _Queue, t: Array, at: _State, rest: _Rest) -> Array:
    error = jnp.where(rest.sf_error < jnp.inf, 2 * rest.sf_error * jnp.exp(rest.exponent), 0)
    if not isinstance(queue.dist, Tabulated):
        return error
    local, overall = queue.dist.tail_error(t)
    return error + local + queue.rate * overall * (1 + jnp.minimum(queue.rate * t, 1 / at.empty))


def _logpdf_at_high_load(
    queue: _Queue, t: Array, at: _State, log_most: Array, log_pole: Array, is_needed: Array
) -> Array:
    """For the times that need it, and NaN for any others."""
    is_settled = queue.dist._sf(t / 2) < _SETTLED
    is_open = is_needed & ~is_settled

    def solve(*_: Array) -> Array:
        times = jnp.where(is_open, t, 1 / queue.rate)
        log_first_term = jnp.where(is_open, log_most - at.log_empty, 0)
        return scaled_density.log_share_of_first(
            queue.rate, queue.dist, queue.cycle, times, log_first_term
        )

    # Unlike a branch, a loop is skipped under `vmap` too when no element needs it.
    log_share = loops.repeat(is_open.any().astype(int), solve, jnp.zeros_like(t), 1)
    return jnp.select([is_open, is_needed], [log_most + log_share, log_pole], jnp.nan)


def _answer(queue: _Queue, t: Array, least_level: int, scaled_from_load: float) -> Answer:
    rate = queue.rate
    cycle = queue.cycle
    mean, load = lax.stop_gradient((queue.mean, rate * queue.mean))
    last = jnp.minimum(mean * jnp.exp(load + _LOG_LATEST), 1e280)
    inside = _between(t, _EARLIEST * mean, last)
    late = t >= last
    rest = _invert(queue, inside, least_level)
    at = queue.at(t)
    tilted = rest.tilted > 0
    direct = (_cycle_terms if cycle else _busy_terms)(queue, t, inside, at, tilted)
    sf_guess, pdf_guess, stop_loss_guess = _asymptotes(queue, t, at, rest)

    def log_total(direct: Array, series: Array, error: Array, span: Any, log_guess: Array) -> Array:
        """Where rounding swamps the series, the asymptote stands in for it."""
        total = grown(direct, -rest.exponent) + series
        absolute = span * error * jnp.exp(rest.exponent)
        settled = nearest_within(grown(1.0, log_guess - rest.exponent), total, error, absolute)
        lost = (settled <= _NEGLIGIBLE) | (error == jnp.inf) | late
        return jnp.where(lost, log_guess, safe_log(settled) + rest.exponent)

    sf = jnp.exp(log_total(direct.sf, rest.sf, rest.sf_error, 1, sf_guess))
    logpdf = log_total(direct.pdf, rest.pdf, rest.pdf_error, t, pdf_guess)
    if scaled_from_load < np.inf:
        log_error = jnp.log(rest.pdf_error) + rest.exponent
        is_noisy = ~(log_error < jnp.minimum(logpdf, direct.log_most_pdf) + np.log(_NOISY))
        is_needed = is_noisy & ~tilted & (at.log_empty < _LOG_RARELY_EMPTY)
        is_needed &= (load >= scaled_from_load) & (at.cdf > _NEGLIGIBLE)
        better = _logpdf_at_high_load(queue, t, at, direct.log_most_pdf, pdf_guess, is_needed)
        logpdf = jnp.where(jnp.isnan(better), logpdf, better)
    logpdf = _between(logpdf, direct.log_least_pdf, direct.log_most_pdf)
    cdf = direct.cdf + rest.cdf * jnp.exp(rest.exponent)
    cdf = jnp.where(~tilted & (cdf < 0.5) & ~late, cdf, 1 - sf)
    cdf = jnp.where(cdf < 0.5, _between(cdf, direct.least_cdf, at.cdf), cdf)
    sf = jnp.where(cdf < 0.5, 1 - cdf, sf)
    left = rest.stop_loss - at.empty * jnp.expm1(rate * (rest.end_stop_loss - at.stop_loss)) / rate
    left = jnp.where(late | (load > _LOAD_OF_ASYMPTOTES), jnp.exp(stop_loss_guess), left.clip(0))
    error = _error(queue, t, at, rest) + _ROUNDING * sf
    return Answer.of(Method.ADAPTIVE, cdf, sf, logpdf, left + (sf / rate if cycle else 0), error)


@dataclasses.dataclass(frozen=True)
class AdaptiveRenewal(Solver):
    name = Method.ADAPTIVE

    least_level: int = 1
    """The first series has 128 terms for each level."""
    scaled_from_load: float = np.inf
    """From this load on, a density that rounding swamps comes from `scaled_density`."""

    def solve(self, problem: Renewal, t: Array) -> Answer:
        dist = prepared(problem.service)
        queue = _Queue(problem.rate, dist, dist._mean(), isinstance(problem, Cycle))
        return _answer(queue, t, self.least_level, self.scaled_from_load)

    def narrowed(self, request: Request) -> Solver:
        if request.function == "logpdf" and not is_known_to_be_light(request.dist):
            return dataclasses.replace(self, scaled_from_load=LEAST_LOAD)
        return self
