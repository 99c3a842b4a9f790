"""The M/G/∞ busy period and busy cycle for any service time, by adaptive inversion in bands.

Let λ be the arrival rate, G the service cdf, and p(t) the probability that the queue is empty at t
if it was at 0. With c = λ(1 - G)p, the tail of the busy period is (c + c*c + c*c*c + ...)/λ, where
* is convolution. The first term is computed directly in time. So is the second for a busy period
whose service has kinks or atoms. The rest is smoother, and `inversion.bands` inverts its transform.

Two devices keep the relative accuracy of a tiny tail. The tail is tilted: it is multiplied by an
exponential that makes it about level. And far out in a heavy tail, the busy periods that are made
of short services alone are left out of the transform, which removes their rounding noise.

Cost: a quadrature and 128 to 4,096 terms for each octave of time, shared by the times in it.

Where it fails: if a value is below the rounding of the series, an asymptote stands in for it, from
the dominant pole or from one long service. `logpdf` is only asymptotically right there, unless the
load is high and `scaled_density` takes over. The density has fewer digits near a kink.

The error estimate, of the cdf and the tail alone, is the sum of:

- the series: four times the estimate of `inversion.bands`;
- the quadrature: 1e-11 of the tail;
- for a `Tabulated` service, the table's error, both directly and through p.

The manual derives the transforms, in docs/solvers/renewal.md.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.core.types import PyTree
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

# The error estimate, and the tolerances at which a series stops growing.
_SAFETY = 4
"""The series' own error estimate is multiplied by this, as it is a typical size and not a bound.
The factor is a judgement, which `benchmarks/calibrate.py` checks."""
_QUADRATURE_ERROR = 1e-11
"""This share of the tail is allowed for the quadrature, which has no error estimate of its own.
`benchmarks/calibrate.py` checks it."""
_SMOOTH_TOLERANCES = 2e-9, 3e-8, None, None
"""The relative tolerances of the series of the tail, the density, the stop-loss function and the
cdf. None asks for nothing. The first two leave a margin below the promised 1e-8 and 1e-7."""
_KINKED_TOLERANCES = 1e-8, None, None, None
"""The tolerances for a service with kinks. The series then converge slowly, and that of the density
most slowly, so a tolerance for it would often force the longest series."""

# The range of times and loads.
_EARLIEST = 1e-40
"""The earliest time at which the series is summed, in mean service times. An earlier time, such as
0, has no band of its own and takes the series' value here. Its direct terms are far larger."""
_LOG_LATEST = 80
"""Past exp(load + this) mean service times, the asymptotes answer. That is at least exp(80) mean
busy periods, and inverting ever later would leave the range of float64."""
_LATEST = 1e280
"""The asymptotes also answer past this time, so that multiples of a time stay finite."""
_LOAD_OF_ASYMPTOTES = 600
"""Above this load the stop-loss function comes from its asymptote. Its series holds exp(load),
which overflows at a load of 709."""
_NEGLIGIBLE = 1e-290
"""A value below this counts as 0, as it is close to underflow."""
_LARGEST_EXPONENT = 700
"""An exponent is capped at this, so that its exponential stays finite."""

# The quadrature. Its sizes are judgements, which trade the number of nodes for accuracy.
_FINEST_SCALE = 1e-6
"""The graded panels reach down to this share of the queue's shortest scale of time."""
_BULK_MEANS = 151
"""Up to this many mean service times, a light tail may still change fast, so panels are dense."""
_BULK_PANELS = 8
"""The number of graded panels up to there."""
_FAR_PANELS = 4
"""The number of graded panels beyond, where a tail that is left changes slowly in log t."""
_MIDDLE_EDGES = 0.52, 0.77
"""As shares of t/2, these edges of a convolution fill the gap above the graded ones."""
_WINDOW = 32
"""A service with more kinks than this is called jagged, and is integrated on so many panels at a
time. A larger window wastes more work on empty panels, and a smaller one takes more turns."""
_JUST_AFTER = 1 + 1e-13
"""A convolution is taken at this multiple of t, so a derivative at a kink is that after it."""

# The length of the series.
_KINKED_LEVEL = 2
"""With kinks, the first series has this many blocks of 128 terms, as one is seldom enough."""
_JAGGED_LEVEL = 4
"""A jagged service starts higher still, as each new level integrates over every kink again."""
_JAGGED_GAIN = 8
"""For a jagged service, twice the terms divide the error by about this at best. Where c jumps, the
transform of c*c*c falls only as the cube of the frequency."""

# The line of inversion.
_DECAY_STEP = 1e-4
"""The search for the decay rate ends after a relative step this small. About its square remains."""
_LUNDBERG_MARGIN = 30
"""Periods of short services are left out only if they are below exp(-30), or 1e-13, of the tail."""
_FAR_TAIL = 1e-6
"""They are also kept while (1 - G)p is above this, where their noise does little harm."""
_LEAST_SHIFT = -1e5
"""Further left than this, the coarse rule no longer tells on which side of the pole a line lies."""

# When `scaled_density` takes over.
_NOISY = 1e-6
"""If the density's relative error is above this, `scaled_density` is the more accurate."""
_LOG_RARELY_EMPTY = -8
"""It is used only where log p(t) is below this. Where the queue is more often empty, its result is
a small difference."""
_SETTLED = 1e-9
"""Once the service's tail at t/2 is below this, the dominant pole gives the density instead."""


class _State(NamedTuple):
    """Probabilities at a time t, for a queue that was empty until a customer came at time 0."""

    done: Array
    """G·p: the first customer has left, and so has everyone else."""
    alone: Array
    """(1 - G)·p, which is c/λ: the first customer is still there, and nobody else is."""
    empty: Array
    """p: none of the later customers is there."""
    log_empty: Array
    stop_loss: Array
    """The service's stop-loss function, the integral of 1 - G from t on."""
    cdf: Array
    """G, the service's cdf."""


class _Queue(NamedTuple):
    """An M/G/∞ queue, and whether its busy cycle is wanted or its busy period."""

    rate: Array
    service: Distribution
    mean: Array
    """The mean service time."""
    is_cycle: bool

    @property
    def is_kinked(self) -> bool:
        return self.service._breakpoints().size > 0

    @property
    def second_term_is_direct(self) -> bool:
        """Whether c*c is computed in time. In a cycle, the idle period smooths it enough."""
        return self.is_kinked and not self.is_cycle

    @property
    def is_jagged(self) -> bool:
        """Whether the service has so many kinks that most lie outside any one block of cells."""
        return self.service._breakpoints().size > _WINDOW

    def at(self, t: Array) -> _State:
        cdf, sf, stop_loss = self.service._tails(t)
        log_empty = self.rate * (stop_loss - self.mean)
        empty = jnp.exp(log_empty)
        return _State(cdf * empty, sf * empty, empty, log_empty, stop_loss, cdf)

    def fall(self, early: _State, late: _State) -> Array:
        """p(early) - p(late), without cancellation. It is the integral of c between the times."""
        return -early.empty * jnp.expm1(self.rate * (late.stop_loss - early.stop_loss))

    def graded_edges(self, end: Array) -> Array:
        """Edges of panels that grow geometrically, from far below every scale of the queue.

        The last two edges are end/9 and end/3, as the integrand's other factor varies over `end`.
        """
        low = _FINEST_SCALE * jnp.minimum(jnp.minimum(1 / self.rate, self.mean), end)
        middle = jnp.minimum(_BULK_MEANS * self.mean, end / 9)
        bulk = quadrature.geometric(low, middle, _BULK_PANELS)
        far = quadrature.geometric(middle, end / 9, _FAR_PANELS)[1:]
        return lax.stop_gradient(jnp.concatenate([bulk, far, end[None] / 3]))

    def edges(self, band: Band, block: Array | int) -> Array:
        """The edges of the quadrature's panels in one block of the band's cells."""
        cells = band.cell_edges(block)
        return integrals.edges(
            self.service, cells[0], cells[-1], cells[1:-1], self.graded_edges(band.cell)
        )


class _Contour(NamedTuple):
    """The line of inversion for a band, and the dominant pole. The band's top is the time unit."""

    shift: Array
    """The real part of the transform's arguments."""
    tilted: Array
    """Whether the band lies in the tail. If so, the density comes from the tail's series, and if
    not, from the cdf's."""
    without_short: Array
    """Whether busy periods made of short services alone are negligible, and are left out."""
    log_decay: Array
    log_residue: Array
    """The dominant pole adds residue·exp(-decay·t) to the tail."""
    renewals: tuple[Array, Array]
    """The mean and the squared cv of the tilted density c(x)·exp(decay·x)."""


def _decay_rate(x: Array, mass: Array, target: Array) -> Array:
    """The θ with Σ mass·(exp(θx) - 1) = target, or 0 if the search underflows.

    The logarithm of the sum is convex in log θ, so Newton's steps in those variables fall to the
    root from above. They start at the least θ at which a single term reaches the target.
    """

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        theta = state[0]
        growth = jnp.expm1(jnp.minimum(theta * x, _LARGEST_EXPONENT))
        value = mass @ growth
        derivative = (mass * x) @ (growth + 1) * theta
        step = jnp.log(value / target) * value / derivative
        return theta * jnp.exp(-step), step

    def goes_on(state: tuple[Array, Array]) -> Array:
        theta, step = state
        return (step > _DECAY_STEP) & (theta > 0)

    start = jnp.where(mass > 0, jnp.log1p(target / mass) / x, jnp.inf).min()
    theta, _ = lax.while_loop(goes_on, improve, (start, jnp.ones_like(start)))
    return jnp.where(theta > 0, theta, 0)


def _contour(queue: _Queue, band: Band, head: _State, top: _State, end: _State) -> _Contour:
    """Choose the line of inversion, from a coarse quadrature. The band's top is the time unit.

    `head` is the state at 1/12 of the top, below which a service counts as short. `end` is the
    state at the band's reach of 1.5 tops, where c is cut off.
    """
    coarse = Band(band.top, jnp.ones_like(band.level))
    rule = quadrature.log_gauss(queue.edges(coarse, 0), integrals.points(queue.service) // 2)
    nodes, weights = (x.ravel() for x in rule)
    x = nodes / band.top
    mass = queue.rate * weights * queue.at(nodes).alone
    mass = jnp.where(mass > _NEGLIGIBLE, mass, 0)

    # The dominant pole is at the θ with ∫ c·exp(θx) = 1. As ∫ c = 1 - p(reach), that is
    # ∫ c·(exp(θx) - 1) = p(reach), a form that keeps its digits where p is tiny.
    root = _decay_rate(*lax.stop_gradient((x, mass, end.empty)))
    growth = jnp.expm1(jnp.minimum(root * x, _LARGEST_EXPONENT))
    spacing = (mass * x) @ (growth + 1)
    # One more Newton step gives the root its derivative in the parameters. Dividing above and below
    # by `size` keeps the derivative of the quotient in range.
    size = lax.stop_gradient(spacing)
    decay = root + (end.empty - mass @ growth) / size / (spacing / size)
    # If p underflows, θ is so small that the equation is linear in it.
    log_tiny_decay = end.log_empty - jnp.log(spacing)
    log_decay = jnp.where(end.empty > _NEGLIGIBLE, safe_log(decay), log_tiny_decay)

    # Lundberg's bound: if ∫ c·exp(θx) < 1 over the head alone, the periods of short services fall
    # as exp(-θt). At the band's earliest time, 1/2, the θ `needed` puts them a margin below c(top).
    head_length = fourier.REACH / fourier.CELLS
    needed = 2 * (_LUNDBERG_MARGIN - safe_log(queue.rate * band.top * top.alone))
    short_mass = jnp.where(x < head_length, mass, 0)
    short_growth = short_mass @ jnp.expm1(jnp.minimum(needed * x, _LARGEST_EXPONENT))
    without_short = (
        (short_growth < head.empty) & (top.alone > _NEGLIGIBLE) & (top.alone < _FAR_TAIL)
    )

    # A heavy tail falls as c does, and more slowly than the pole says. So the tilt is also at most
    # the mean rate at which c/λ falls: from the head on if short services are left out, or from 0.
    chord = (safe_log(head.alone) - safe_log(end.alone)) / (fourier.REACH - head_length)
    tilt = jnp.minimum(decay, jnp.where(without_short, chord, -safe_log(end.alone) / fourier.REACH))
    if queue.is_cycle:
        # The idle period adds a pole at -λ, so nothing in a cycle falls faster than exp(-λt).
        tilt = jnp.minimum(tilt, queue.rate * band.top)
        without_short &= needed < queue.rate * band.top
    # A tail that falls by less than a factor of e up to the top is level enough as it is.
    tilt = lax.stop_gradient(jnp.where(tilt > 1, tilt, 0))
    shift = fourier.clear_of_zero(fourier.DAMPING - tilt)
    log_residue = -jnp.log(queue.rate * band.top * spacing)
    renewals = lax.stop_gradient((spacing, (mass * (x / spacing) ** 2) @ (growth + 1) - 1))
    tilted = (tilt > 0) | without_short
    return _Contour(shift, tilted, without_short, log_decay, log_residue, renewals)


def _sum_in_windows(function: Callable[[Array], PyTree], edges: Array) -> PyTree:
    """The sum of `function` over windows of `_WINDOW` panels, each given by its edges.

    Kinks outside a block are clipped to its ends, where they make empty panels. Those are skipped.
    """
    first, last = (edges <= edges[0]).sum() - 1, (edges < edges[-1]).sum()
    padded = jnp.pad(edges, (0, _WINDOW), "edge")
    function = jax.jit(function)  # It is traced once, for its shapes and for the loop.

    def add(turn: Array, total: PyTree) -> PyTree:
        window = lax.dynamic_slice(padded, (first + turn * _WINDOW,), (_WINDOW + 1,))
        return jax.tree.map(jnp.add, total, function(window))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, padded[: _WINDOW + 1]))
    return loops.repeat(-((first - last) // _WINDOW), add, blank, -(-len(edges) // _WINDOW))


def _integrate(
    queue: _Queue, band: Band, contour: _Contour, head_length: Array, end: _State
) -> tuple[Array, fourier.Spectra]:
    """Integrate two damped functions up to the band's reach, for their transforms on the contour.

    The first function, `long`, is (1 - G)p, but 0 in the head if short services are left out. The
    second, `other`, is p - p(reach) - `long`. The results are their two integrals, and the spectra
    from which `fourier.turning` finds how each transform differs from its integral.
    """

    def on_panels(block: Array, edges: Array) -> tuple[Array, Array]:
        nodes, weights = quadrature.log_gauss(edges, integrals.points(queue.service))
        at = queue.at(nodes)
        left_out = contour.without_short & (nodes < head_length)
        long = jnp.where(left_out, 0, at.alone)
        # The two forms are equal. The first keeps its digits at a small G, the second near G = 1.
        early = (at.cdf < 0.5) & ~left_out
        other = jnp.where(early, at.done - end.empty, queue.fall(at, end) - long)
        # XLA fuses the service's tails into this, and would not vectorise a `stack`.
        rows = jnp.where(np.array([True, False])[:, None, None], long, other)
        rows = grown(rows, -contour.shift * nodes / band.top) * (weights / band.top)
        return fourier.project(band, block, Rule(nodes, rows)), rows.sum((1, 2))

    def project(block: Array) -> tuple[Array, Array]:
        in_block = functools.partial(on_panels, block)
        edges = queue.edges(band, block)
        return _sum_in_windows(in_block, edges) if queue.is_jagged else in_block(edges)

    # Past the longest service both functions are 0, so those blocks are skipped.
    longest = lax.stop_gradient(queue.service._support()[1]) / band.reach
    blocks = jnp.minimum(jnp.floor(longest * band.level) + 1, band.level).astype(int)
    projected, totals = fourier.by_block(blocks, fourier.MAX_LEVEL, project)
    return totals.sum(0), fourier.over_cells(band, projected)


def _expand(queue: _Queue, band: Band) -> bands.Series:
    """One band's transforms of the tail, density, stop-loss function and cdf, less direct terms.

    The tail up to the top does not depend on c past the reach, so c is cut off there. Its transform
    ĉ then exists for every argument. Write c = S + L, where S is c in the head if short services
    are left out, and otherwise 0. The terms of c + c*c + ... with at least one L have the transform

        ĉ/(1 - ĉ) - Ŝ/(1 - Ŝ) = L̂/((1 - ĉ)(1 - Ŝ)).

    The first term, L, is direct. So λ times the rest of the tail has the transform L̂·later, with

        later = 1/((1 - ĉ)(1 - Ŝ)) - 1 = (L̂ + Ŝ + Ŝ(1 - ĉ))/((1 - ĉ)(1 - Ŝ)).

    At high load ĉ is nearly 1, so 1 - ĉ is found as s·p̂, which needs no such subtraction.
    """
    rate = queue.rate
    head_length = band.reach / fourier.CELLS
    marks = queue.at(jnp.stack([0 * band.top, head_length, band.top, band.reach]))
    start, head, top, end = (_State(*(x[i] for x in marks)) for i in range(4))
    contour = _contour(queue, band, head, top, end)
    long_from = jax.tree.map(lambda a, b: jnp.where(contour.without_short, a, b), head, start)
    totals, spectra = _integrate(queue, band, contour, head_length, end)
    # At high load every transform is tiny. Scaling them keeps the quotients' derivatives in range.
    scale = lax.stop_gradient(end.empty + jnp.abs(totals).sum())
    # The integral of the rest of the tail is its transform at 0, where 1 - ĉ = p(reach).
    area = queue.fall(long_from, end) / (rate * band.top)
    area *= jnp.expm1(-end.log_empty - long_from.log_empty)

    def coefficients(block: Array) -> Array:
        # `long`, `other` and `gap` are divided by `scale`, and `later` is multiplied by it.
        z = band.arguments(contour.shift, block)
        long, other = (totals[:, None] - fourier.turning(band, spectra, block)) / scale
        gap = end.empty / scale + z * (long + other)  # 1 - ĉ
        c_long = rate * band.top * scale * long  # L̂
        c_short = jnp.where(contour.without_short, 1 - scale * gap - c_long, 0)  # Ŝ
        short_gap = jnp.where(contour.without_short, scale * gap + c_long, 1)  # 1 - Ŝ
        later = (c_long + c_short + c_short * scale * gap) / (gap * short_gap)
        stop_loss = (area - long * later) / z
        if queue.second_term_is_direct:
            later -= scale * (c_long + 2 * c_short)  # The part of c*c with an L is L*(L + 2S).
        if queue.is_cycle:
            later /= 1 + z / (rate * band.top)  # The idle period has the transform λ/(λ + s).
        # The cdf is Gp + Gp*c + ..., which is the tail's series with Gp for (1 - G)p. The density
        # is the derivative of the tail's series if the band is tilted, and otherwise of the cdf's.
        # Without a tilt, `other` is the transform of Gp - p(reach), so the second form is z times
        # Gp's.
        pdf = jnp.where(contour.tilted, -z * long, end.empty / scale + z * other) * later
        return jnp.stack([long * later, pdf, stop_loss, pdf / z])

    noise = jnp.where(contour.shift < _LEAST_SHIFT, jnp.inf, 0)
    log_decay = contour.log_decay - jnp.log(band.top)
    constants = contour.tilted, contour.without_short, contour.log_residue, log_decay, end.stop_loss
    return bands.Series(coefficients, contour.shift, top.alone, contour.renewals, noise, constants)


class _Rest(NamedTuple):
    """The terms that are inverted, at each time, and the constants of that time's band.

    `sf`, `cdf`, `pdf` and their errors are still damped: multiply them by exp(exponent).
    """

    sf: Array
    cdf: Array
    pdf: Array
    stop_loss: Array
    sf_error: Array
    pdf_error: Array
    exponent: Array
    tilted: Array
    without_short: Array
    """This and `tilted` are the flags of `_Contour`, as 0 or 1."""
    log_residue: Array
    log_decay: Array
    """The decay rate is now in the caller's unit of time."""
    end_stop_loss: Array
    """The service's stop-loss function at the band's reach."""


def _invert(queue: _Queue, t: Array, solver: "AdaptiveRenewal") -> _Rest:
    """Invert the terms that are not direct, at a vector of positive times."""
    if queue.is_jagged:
        first_level = _JAGGED_LEVEL
    else:
        first_level = _KINKED_LEVEL if queue.is_kinked else solver.least_level
    found = bands.invert(
        t,
        queue.mean,
        functools.partial(_expand, queue),
        solver.tolerance.tightened(_KINKED_TOLERANCES if queue.is_kinked else _SMOOTH_TOLERANCES),
        fourier.MAX_LEVEL,
        constants=5,
        first_level=first_level,
        most_gain=_JAGGED_GAIN if queue.is_jagged else np.inf,
    )
    sf, pdf, stop_loss, cdf = found.values
    top = found.top
    # Cutting the services at the reach lowers the load, and with it the mean (exp(load) - 1)/λ.
    # All of that lost mean lies past t, so it belongs to the stop-loss function.
    lost_load = queue.rate * found.constants[-1]
    lost_mean = jnp.expm1(lost_load) * jnp.exp(queue.rate * queue.mean - lost_load) / queue.rate
    stop_loss = top * stop_loss * jnp.exp(found.exponent) + lost_mean
    errors = found.errors[0], found.errors[1] / top
    return _Rest(sf, cdf, pdf / top, stop_loss, *errors, found.exponent, *found.constants)


def _convolve(queue: _Queue, kernel: Callable[[Array, _State], Array], t: Array) -> Array:
    """The two convolutions kernel * (1 - G)p and kernel * Gp, at one time.

    Either factor may change fast near its own 0. So the integral is folded about t/2, and one rule
    that is graded towards 0 serves both x and t - x.
    """
    service = queue.service
    half = t / 2
    fixed = queue.graded_edges(half), half * jnp.array(_MIDDLE_EDGES), t - service._landmarks()
    mirrored = jnp.clip(t - service._breakpoints(), 0, half)
    edges = jnp.append(integrals.edges(service, 0, half, *fixed), mirrored)
    x, weights = quadrature.log_gauss(jnp.sort(edges), integrals.points(service))
    both = jnp.stack([x, t - x])
    at = queue.at(both)
    return (jnp.stack([at.alone, at.done]) * kernel(both, at)[::-1] * weights).sum((1, 2, 3))


def _just_after_each(function: Callable[[Array], PyTree], t: Array) -> PyTree:
    """Map a function of one time over the times, each moved very slightly later."""
    return map_in_chunks(function, t * _JUST_AFTER)


def _between(x: Array, low: Array, high: Array) -> Array:
    """Clip x to the bounds. One that is not in force adds no derivative, even an infinite one."""
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


class _Direct(NamedTuple):
    """The terms that are computed in time, and exact bounds that are tight at short times."""

    sf: Array
    cdf: Array
    pdf: Array
    least_cdf: Array
    log_least_pdf: Array
    log_most_pdf: Array


def _cycle_terms(queue: _Queue, t: Array, inside: Array, at: _State, tilted: Array) -> _Direct:
    """The direct terms of a cycle: the busy period's first term, convolved with the idle period.

    `inside` is t, clipped to the range that is inverted, and `at` is the state at t.
    """
    rate = queue.rate
    with_idle = functools.partial(_convolve, queue, lambda x, _: rate * jnp.exp(-rate * x))
    convolved = _just_after_each(with_idle, inside)
    sf = jnp.exp(-rate * t) + convolved[:, 0]
    cdf = convolved[:, 1]
    # A cycle ends at the rate λ while its busy period is over and it is not.
    pdf = rate * jnp.where(tilted, sf - at.alone, at.done - cdf)
    # For that, it is enough that the first customer has left and nobody else has come. It is
    # necessary that the queue is empty. So the density lies between λG·exp(-λt) and λGp.
    log_first = jnp.log(rate) + logarithms.log_values(queue.service, t).logcdf
    return _Direct(sf, cdf, pdf, 0 * t, log_first - rate * t, log_first + at.log_empty)


def _busy_terms(queue: _Queue, t: Array, inside: Array, at: _State, tilted: Array) -> _Direct:
    """The direct terms of a busy period. The arguments are those of `_cycle_terms`."""
    rate = queue.rate
    sf = at.alone
    cdf = at.done
    # With g the service's density, -((1 - G)p)' = gp + c·(1 - G), and (Gp)' = gp - c·G.
    log_first = queue.service._logpdf(t) + at.log_empty
    pdf = jnp.exp(log_first) + rate * at.alone * jnp.where(tilted, 1 - at.cdf, -at.cdf)
    if queue.second_term_is_direct:
        second = functools.partial(_convolve, queue, lambda _, at: rate * at.alone)
        convolved, in_log_t = _just_after_each(lambda t: jax.jvp(second, (t,), (t,)), inside)
        sf = sf + convolved[:, 0]
        cdf = cdf + convolved[:, 1]
        pdf += jnp.where(tilted, -in_log_t[:, 0], in_log_t[:, 1]) / inside
    # The density is at least gp, the rate at which the first customer leaves the queue empty. It is
    # at most (g + λG²)p, the rate at which anyone does.
    log_most = log_add_exp(log_first, jnp.log(rate) + 2 * safe_log(at.cdf) + at.log_empty)
    return _Direct(sf, cdf, pdf, at.done, log_first, log_most)


def _asymptotes(queue: _Queue, t: Array, at: _State, rest: _Rest) -> tuple[Array, Array, Array]:
    """The logs of the tail, the density and the stop-loss function, by their leading asymptotes.

    A light tail follows the dominant pole. A heavy one is that of one long service, with any number
    of short ones before and after it. Each of those two runs multiplies the first term by 1/p.
    """
    log_runs = jnp.where(rest.tilted > 0, -2 * at.log_empty, -jnp.inf)
    pole = rest.log_residue - jnp.exp(rest.log_decay) * t
    # At high load the pole's density is proportional to p(reach). This puts p(t) in its place.
    pole += queue.rate * (at.stop_loss - rest.end_stop_loss)
    pole = jnp.where(rest.without_short > 0, -jnp.inf, pole)
    long_service = safe_log(at.stop_loss) + queue.rate * queue.mean
    return (
        log_add_exp(pole, safe_log(at.alone) + log_runs),
        log_add_exp(pole + rest.log_decay, queue.service._logpdf(t) + at.log_empty + log_runs),
        jnp.where(rest.without_short > 0, long_service, pole - rest.log_decay),
    )


def _error(queue: _Queue, t: Array, at: _State, rest: _Rest) -> Array:
    """The error in a probability from the series, and from the service's table if it has one.

    Where the series is lost altogether, an asymptote answers, and its error is not estimated.
    """
    error = jnp.where(rest.sf_error < jnp.inf, _SAFETY * rest.sf_error * jnp.exp(rest.exponent), 0)
    if not isinstance(queue.service, Tabulated):
        return error
    # λ times the integral of the table's error is a relative error in p. It counts once for each
    # factor c in a term, and about min(λt, 1/p) of those follow the first.
    local, overall = queue.service.tail_error(t)
    return error + local + queue.rate * overall * (1 + jnp.minimum(queue.rate * t, 1 / at.empty))


def _logpdf_at_high_load(
    queue: _Queue, t: Array, at: _State, log_most: Array, log_pole: Array, is_needed: Array
) -> Array:
    """The log-density from `scaled_density`, or late on from the pole. It is NaN if not needed.

    `log_most` is the log of the density's upper bound, and `log_pole` that of its asymptote.
    The band is not tilted where this is needed, so that asymptote is the pole's alone.
    """
    is_settled = queue.service._sf(t / 2) < _SETTLED
    is_open = is_needed & ~is_settled

    def solve(*_: Array) -> Array:
        times = jnp.where(is_open, t, 1 / queue.rate)
        log_first_term = jnp.where(is_open, log_most - at.log_empty, 0)
        return scaled_density.log_share_of_first(
            queue.rate, queue.service, queue.is_cycle, times, log_first_term
        )

    # Unlike a branch, a loop is skipped under `vmap` too when no element needs it.
    log_share = loops.repeat(is_open.any().astype(int), solve, jnp.zeros_like(t), 1)
    return jnp.select([is_open, is_needed], [log_most + log_share, log_pole], jnp.nan)


def _answer(queue: _Queue, t: Array, solver: "AdaptiveRenewal") -> Answer:
    """Add the direct terms to the inverted ones, and keep the sums within their exact bounds."""
    rate = queue.rate
    mean, load = lax.stop_gradient((queue.mean, rate * queue.mean))
    last = jnp.minimum(mean * jnp.exp(load + _LOG_LATEST), _LATEST)
    inside = _between(t, _EARLIEST * mean, last)
    late = t >= last
    rest = _invert(queue, inside, solver)
    at = queue.at(t)
    tilted = rest.tilted > 0
    direct = (_cycle_terms if queue.is_cycle else _busy_terms)(queue, t, inside, at, tilted)
    sf_guess, pdf_guess, stop_loss_guess = _asymptotes(queue, t, at, rest)

    def log_total(first: Array, series: Array, error: Array, span: Numeric, guess: Array) -> Array:
        """The log of `first` plus the damped `series`, or near the log `guess` if noise swamps it.

        `span` is the factor that turns the error into one of a probability.
        """
        total = grown(first, -rest.exponent) + series
        absolute = span * error * jnp.exp(rest.exponent)
        settled = nearest_within(grown(1.0, guess - rest.exponent), total, error, absolute)
        lost = (settled <= _NEGLIGIBLE) | (error == jnp.inf) | late
        return jnp.where(lost, guess, safe_log(settled) + rest.exponent)

    sf = jnp.exp(log_total(direct.sf, rest.sf, rest.sf_error, 1, sf_guess))
    logpdf = log_total(direct.pdf, rest.pdf, rest.pdf_error, t, pdf_guess)
    if solver.scaled_from_load < np.inf:
        log_error = jnp.log(rest.pdf_error) + rest.exponent
        is_noisy = ~(log_error < jnp.minimum(logpdf, direct.log_most_pdf) + np.log(_NOISY))
        is_needed = is_noisy & ~tilted & (at.log_empty < _LOG_RARELY_EMPTY)
        is_needed &= (load >= solver.scaled_from_load) & (at.cdf > _NEGLIGIBLE)
        better = _logpdf_at_high_load(queue, t, at, direct.log_most_pdf, pdf_guess, is_needed)
        logpdf = jnp.where(jnp.isnan(better), logpdf, better)
    logpdf = _between(logpdf, direct.log_least_pdf, direct.log_most_pdf)

    # A cdf below 1/2 comes from its own series, so that a small one keeps its digits. It is at most
    # G, as a busy period is no shorter than its first service.
    cdf = direct.cdf + rest.cdf * jnp.exp(rest.exponent)
    cdf = jnp.where(~tilted & (cdf < 0.5) & ~late, cdf, 1 - sf)
    cdf = jnp.where(cdf < 0.5, _between(cdf, direct.least_cdf, at.cdf), cdf)
    sf = jnp.where(cdf < 0.5, 1 - cdf, sf)

    # The first term adds (p(t) - p(reach))/λ to the busy period's stop-loss function.
    stop_loss = (
        rest.stop_loss - at.empty * jnp.expm1(rate * (rest.end_stop_loss - at.stop_loss)) / rate
    )
    is_asymptotic = late | (load > _LOAD_OF_ASYMPTOTES)
    stop_loss = jnp.where(is_asymptotic, jnp.exp(stop_loss_guess), stop_loss.clip(0))
    error = _error(queue, t, at, rest) + _QUADRATURE_ERROR * sf
    # A cycle that is still on at t has an idle period to come, or the memoryless rest of one.
    stop_loss += sf / rate if queue.is_cycle else 0
    return Answer.of(Method.ADAPTIVE, cdf, sf, logpdf, stop_loss, error)


@dataclasses.dataclass(frozen=True)
class AdaptiveRenewal(Solver):
    """The last solver of every route of the renewal equation that has no formula."""

    name = Method.ADAPTIVE

    least_level: int = 1
    """For a smooth service, the first series has this many blocks of 128 terms."""
    scaled_from_load: float = np.inf
    """From this load on, a density that rounding swamps comes from `scaled_density`."""

    def solve(self, problem: Renewal, t: Array) -> Answer:
        service = prepared(problem.service)
        queue = _Queue(problem.rate, service, service._mean(), isinstance(problem, Cycle))
        return _answer(queue, t, self)

    def narrowed(self, request: Request) -> Solver:
        if request.function == "logpdf" and not is_known_to_be_light(request.dist):
            return dataclasses.replace(self, scaled_from_load=LEAST_LOAD)
        return self
