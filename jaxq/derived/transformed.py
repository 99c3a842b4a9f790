"""Inversion for laws whose transform is a function of the transforms of service times.

In a band of times every service is cut off at the band's reach. That changes nothing inside the
band, and makes the transform exist left of the imaginary axis, where a tail can be tilted level.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.derived.computed import Computed, every_value
from jaxq.distributions import Distribution, integrals
from jaxq.distributions.composite import stacked
from jaxq.numerics import quadrature
from jaxq.numerics.inversion import fourier
from jaxq.numerics.inversion.fourier import Band, grown, nearest_within
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.special import safe_log

MAX_LEVEL = 16
_CANDIDATES = 16
_ALMOST_ZERO = 1e-140


class BandTransform(NamedTuple):
    """1 - E exp(-sX) in one band."""

    real: Callable[[Array], Array]
    """At a vector of real s <= 0; NaN or infinite where the mean diverges."""
    on_line: Callable[[Array], Callable[[Array], tuple[Array, Any]]]
    """shift -> block -> its values at `Band.arguments`, and those of s times the transform of
    `_first_term`'s tail."""
    mean: Array | None = None
    """E X, if it should not be read off `real` next to 0."""


class ServiceRows(NamedTuple):
    """E[f(S)] and E[f(S)·(1 - exp(-sS))] for some rows of functions f, with S cut off."""

    law: Distribution
    band: Band
    rows: Callable[[Array], Array]
    marks: Array
    """Edges that the rows need."""

    def _rules(self, band: Band, block: Array | int) -> list[Rule]:
        mean = lax.stop_gradient(self.law._mean())
        floor = 1e-10 * jnp.minimum(jnp.minimum(mean, band.cell), self.marks.min(initial=jnp.inf))
        middle = jnp.minimum(1.3e3 * mean, band.cell / 9)
        steps = [
            quadrature.geometric(floor, middle, 12),
            quadrature.geometric(middle, band.cell / 9, 6),
        ]
        cells = band.cell_edges(block)
        edges = jnp.sort(jnp.append(cells, self.marks.clip(cells[0], cells[-1])))
        ladder = jnp.concatenate([*steps, band.cell[None] / 3])
        *rules, (end, beyond) = integrals.truncated(self.law, edges, ladder)
        rules.append(Rule(end, jnp.where(block == band.level - 1, beyond, 0)))
        return [Rule(nodes, masses * self.rows(nodes)) for nodes, masses in rules]

    def real(self) -> tuple[Array, Callable[[Array], Array]]:
        """The plain means of the rows, and the complements as a function of real s."""
        rules = self._rules(Band(self.band.top, jnp.ones_like(self.band.level)), 0)
        x = jnp.concatenate([nodes.ravel() for nodes, _ in rules])
        weights = jnp.concatenate([rows.reshape(len(rows), -1) for _, rows in rules], 1)
        longest = jnp.where((weights > 0).any(0), x, 0).max()

        def complements(s: Array) -> Array:
            # A capped exponential would make an ever larger tilt look ever better.
            capped = weights @ -jnp.expm1(jnp.minimum(-x[:, None] * s, 700))
            return jnp.where(-longest * s > 700, jnp.nan, capped)

        return weights.sum(1), complements

    def spectrum(self, shift: Array) -> "RowSpectrum":
        band = self.band

        def project(block: Array) -> tuple[Array, Array, Array]:
            parts = []
            for nodes, rows in self._rules(band, block):
                exponent = jnp.minimum(-shift * nodes / band.top, 700)
                projected = fourier.project(band, block, Rule(nodes, grown(rows, exponent)))
                damped = -(rows * jnp.expm1(exponent)).sum((1, 2))
                parts.append((projected, rows.sum((1, 2)), damped))
            return jax.tree.map(lambda *x: sum(x), *parts)

        projected, plain, damped = fourier.by_block(band.level, MAX_LEVEL, project)
        return RowSpectrum(plain.sum(0), damped.sum(0), projected)


class RowSpectrum(NamedTuple):
    """`ServiceRows` on the line of inversion."""

    plain: Array
    damped: Array
    projected: Array

    def complements(self, band: Band, block: Array) -> Array:
        return self.damped[:, None] + fourier.turn(band, self.projected, block)


def best_tilt(real: Callable[[Array], Array], top: Array) -> Array:
    """θ·top for the θ >= 0 with the least Chernoff bound at top/2."""

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tilts = quadrature.geometric(state[0], state[1], _CANDIDATES - 1)
        bounds = jnp.log(-real(-tilts / top).real / tilts) - tilts / 2
        best = jnp.argmin(jnp.where(jnp.isfinite(bounds), bounds, jnp.inf))
        below, above = jnp.maximum(best - 1, 0), jnp.minimum(best + 1, _CANDIDATES - 1)
        return tilts[below], tilts[above], tilts[best]

    start = tuple(jnp.asarray([0.5, 1e7, 0.0]))
    *_, tilt = lax.while_loop(lambda state: state[1] - state[0] > 1, narrow, start)
    return lax.stop_gradient(jnp.where(tilt > 1, tilt, 0))


class _Rest(NamedTuple):
    sf: Array
    pdf: Array
    stop_loss: Array
    sf_error: Array
    pdf_error: Array
    exponent: Array


class Transformed(Computed):
    """A computed law that is inverted from `_in_band`, less its `_atoms` and `_first_term`."""

    def _in_band(self, band: Band) -> BandTransform:
        raise NotImplementedError

    def _time_unit(self) -> Array:
        raise NotImplementedError

    def _may_be_zero(self) -> Array:
        """Whether some service has an atom at 0."""
        return jnp.stack([law._mass_at_zero() > 0 for law in self._services()]).any()

    def _first_term(self, t: Array) -> tuple[Array, Array]:
        """A tail that has the law's sharpest kinks, and minus its slope."""
        return jnp.zeros_like(t), jnp.zeros_like(t)

    def _guesses(self, t: Array) -> tuple[Array, Array]:
        """A tail and a log density to fall back on where rounding swamps the inversion."""
        return jnp.zeros_like(t), jnp.full_like(t, -jnp.inf)

    def _mass_at_zero(self) -> Array:
        return self._lst(jnp.array([1e140 + 0j]) / self._time_unit()).real[0]

    def _services(self) -> tuple[Distribution, ...]:
        raise NotImplementedError

    def _typical_service(self) -> tuple[Array, Array]:
        """The mean and the squared cv of a service, on average over them."""
        laws = lax.stop_gradient(self._services())
        means, squares = stacked(laws, lambda law: (law._mean(), law._central_moments(2)[0]))
        return means.mean(), (squares * (means / means.mean()) ** 2).mean()

    def _prepare(self, band: Band, atoms: tuple[Array, Array], mean: Array) -> fourier.Reader:
        top, transform = band.top, self._in_band(band)
        tilt = best_tilt(lambda s: lax.stop_gradient(transform.real(s)), top)
        shift = fourier.clear_of_zero(fourier.DAMPING - tilt)
        on_line = transform.on_line(shift)
        if transform.mean is None:
            cut_mean = transform.real(-_ALMOST_ZERO / top[None]).real[0] / -_ALMOST_ZERO
        else:
            cut_mean = transform.mean / top
        places, masses = jnp.minimum(atoms[0], band.reach) / top, atoms[1]

        def coefficients(block: Array) -> Array:
            z = band.arguments(shift, block)
            complement, first = on_line(block)
            complement += masses @ jnp.expm1(-places[:, None] * z * (masses > 0)[:, None])
            stop_loss = (cut_mean - masses @ places - complement / z) / z
            density = 1 - masses.sum() - complement + first
            return jnp.stack([(complement - first) / z, density, stop_loss])

        spectrum = fourier.by_block(band.level, MAX_LEVEL, coefficients)
        beyond = integrals.missing(mean, top * cut_mean)
        floor = jnp.where(atoms[0] > top, masses, 0).sum() + self._first_term(top[None])[0][0]
        step, square_cv = self._typical_service()

        def read(t: Array) -> tuple[_Rest, Array]:
            (sf, pdf, stop_loss), truncation, rounding = fourier.synthesise(band, spectrum, t)
            exponent = shift * t / top
            ripple = fourier.unseen_ripple(band, t, step / top, square_cv, pdf)
            truncation = truncation.at[0].add(ripple)
            size = jnp.abs(sf) + grown(floor, -exponent)
            rounding += 1e-15 * (masses.size > 0)
            accurate = truncation[0] <= 4e-9 * size + rounding[0]
            if self._breakpoints().size:
                accurate &= truncation[2] <= 1e-7 * (jnp.abs(stop_loss) + size) + rounding[2]
            else:
                accurate &= truncation[1] <= 1e-7 * (jnp.abs(pdf) + size / 8) + rounding[1]
            in_atoms = jnp.maximum(places - t[:, None] / top, 0) @ masses
            stop_loss = top * (stop_loss * jnp.exp(exponent) + in_atoms) + beyond
            errors = truncation + rounding
            rest = _Rest(sf, pdf / top, stop_loss, errors[0], errors[1] / top, exponent)
            return rest, accurate | jnp.isnan(sf)

        return read

    def _values(self, t: Array) -> dict[str, Array]:
        unit, mean = lax.stop_gradient(self._time_unit()), self._mean()
        places, masses = self._atoms()
        rest = fourier.in_bands(
            jnp.where(t > 1e-40 * unit, jnp.minimum(t, 1e306), 1e-40 * unit),
            unit,
            lambda band: self._prepare(band, (places, masses), mean),
            _Rest(*range(len(_Rest._fields))),  # type: ignore[arg-type]
            MAX_LEVEL,
        )
        sf, pdf = self._first_term(t)
        # An atom is a sum of times, so t has reached it if it has but for rounding.
        sf += (places > t[:, None] * (1 + 1e-14)) @ masses
        sf_guess, log_guess = self._guesses(t)
        growth = jnp.exp(rest.exponent)
        error = rest.sf_error * growth
        sf = nearest_within(sf_guess, sf + rest.sf * growth, error, error).clip(0)
        sf = jnp.where(error > 0.3, jnp.nan, sf)
        pdf = grown(pdf, -rest.exponent) + rest.pdf
        # So far below the mean, nothing has come off it.
        stop_loss = jnp.where((mean > 1e30 * t) | (t == 0), mean, rest.stop_loss.clip(0))
        # An overloaded queue settles to an exponential tail whose density is lost in rounding.
        settled = 2 * safe_log(sf) - safe_log(stop_loss)
        plausible = (settled < safe_log(rest.pdf_error) + rest.exponent) & (t > unit)
        log_guess = jnp.where(plausible & (settled > log_guess), settled, log_guess)
        guess = grown(1.0, log_guess - rest.exponent)
        pdf = nearest_within(guess, pdf, rest.pdf_error, t * rest.pdf_error * growth)
        logpdf = jnp.where(pdf <= 1e-290, log_guess, safe_log(pdf) + rest.exponent)
        logpdf = jnp.where(t > 0, logpdf, log_guess)
        early = t < self._support()[0] * (1 - 1e-14)
        sf = jnp.where((t == 0) & ~self._may_be_zero(), 1, sf)
        sf, logpdf = jnp.where(early, 1, sf), jnp.where(early, -jnp.inf, logpdf)
        error = jnp.where(early, 0, 3 * error + 1e-11 * sf)
        return every_value(1 - sf, sf, logpdf, stop_loss, error)
