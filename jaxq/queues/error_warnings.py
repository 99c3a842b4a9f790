"""Warn when the values of a plain call may be further off than the caller can expect.

There are three reasons. The caller has given `Auto` a tolerance that the last solver did not meet.
Or the queue has a known weakness, such as atoms that are smoothed over, and the error is large. Or
a tail probability is so small that even a small absolute error leaves it few right digits. A traced
call cannot warn, and a solver that was chosen by name does not.
"""

import numpy as np
from jax import Array

from jaxq.core import Numeric, own_rules
from jaxq.core.ranges import for_reducing
from jaxq.core.types import PyTree
from jaxq.core.warning import warn_caller
from jaxq.engine.placement import runs_now
from jaxq.solvers import auto
from jaxq.solvers.problem import Solvable, Weakness
from jaxq.solvers.routes import Kinds
from jaxq.solvers.solver import Method, Origin, Solution, Solver

_FEW_DIGITS = 1e-3
"""A tail whose estimated error is above this share of it has fewer than three digits."""


def _may_warn(dist: Solvable, arguments: PyTree) -> bool:
    """Whether the call is not traced, and leaves the choice of the solver to `Auto`."""
    return auto.is_automatic(dist) and runs_now((dist, arguments))


def weakness_of(dist: Solvable, *arguments: PyTree) -> Weakness | None:
    """The weakness that a call with these arguments may have to warn of."""
    return Kinds.of_batch(dist).problem.weakness(dist) if _may_warn(dist, arguments) else None


def checks_tolerance(dist: Solvable, *arguments: PyTree) -> bool:
    """Whether a call with these arguments must say if it misses a tolerance of the caller's."""
    return auto.has_own_tolerance(dist) and runs_now((dist, arguments))


def few_digits_below(dist: Solvable, *arguments: PyTree) -> float:
    """The probability below which this call checks the digits of a tail. At 0 it checks none."""
    return Kinds.of_batch(dist).problem.few_digits_below if _may_warn(dist, arguments) else 0.0


def _rounded_up(error: float) -> float:
    """The error to two digits, rounded up so that the figure in a warning covers the estimate."""
    unit = 10 ** np.floor(np.log10(min(error, 1)) - 1)
    return np.ceil(min(error, 1) / unit) * unit


def warn_of_relative_error(dist: Solvable, what: str, errors: Numeric) -> None:
    """Warn if the largest of these relative errors is above the limit of the queue's weakness.

    `what` names the kind of value, such as "a quantile".
    """
    if weakness := weakness_of(dist, errors):
        _warn_of_shares(dist, weakness, what, for_reducing(errors))


def warn_of_few_digits(dist: Solvable, what: str, tails: Numeric, errors: Numeric) -> None:
    """Warn if one of these `tails` is small, and its absolute error is a large share of it.

    A tail of 0 is passed over, as it has underflowed or lies past the end of the support.
    """
    if not (small := few_digits_below(dist, tails)):
        return
    found = for_reducing(tails)
    is_small = (found > 0) & (found < small)
    with np.errstate(all="ignore"):
        shares = is_small * for_reducing(errors) / found
    weakness = Weakness(_FEW_DIGITS, "the inversion loses digits far out in a tail")
    _warn_of_shares(dist, weakness, what, shares)


def warn_of_underflow(dist: Solvable, function: str, t: Numeric, tails: Array) -> None:
    """Warn if a logarithm or a hazard rests on a tail that came out as 0 inside the support."""
    if Kinds.of_batch(dist).problem.has_logs_past_underflow:
        return
    low, high = map(np.asarray, dist.support)
    if ((np.asarray(tails) == 0) & (np.asarray(t) > low) & (np.asarray(t) < high)).any():
        message = f"{type(dist).__name__}.{function}: a tail underflows or is lost in rounding"
        warn_caller(f"{message}, so the result may be far off or NaN", RuntimeWarning)


def _warn_of_shares(dist: Solvable, weakness: Weakness, what: str, shares: Numeric) -> None:
    """Warn if the largest of these relative errors is above the limit. A NaN is passed over."""
    if (error := float(shares.max(initial=0, where=shares > 0))) > weakness.limit:
        size = f"{100 * _rounded_up(error):.3g}%" + " or more" * (error >= 1)
        message = f"{type(dist).__name__}: {weakness.cause}, so {what} may be off by {size}"
        warn_caller(message, RuntimeWarning)


def warn_of_weakness(
    dist: Solvable, values: Array, errors: Array, of_stop_loss: bool = False
) -> None:
    """Warn if the queue has a known weakness, and the largest error is above its limit."""
    if not (weakness := weakness_of(dist, errors)):
        return
    if weakness.is_relative:
        with np.errstate(all="ignore"):
            shares = for_reducing(errors) / for_reducing(values)
        warn_of_relative_error(dist, "stop_loss" if of_stop_loss else "a probability", shares)
        return
    limit = weakness.limit
    found = for_reducing(errors)
    effect = "a probability may be off by {:.2g}; see error_estimate"
    if of_stop_loss:
        limit = weakness.stop_loss_limit
        effect = "stop_loss may be off by {:.2g} of the mean"
        with np.errstate(invalid="ignore"), own_rules():  # An infinite mean has no error.
            found = found / for_reducing(dist.mean)
    if (error := float(found.max(initial=0, where=found > 0))) > limit:
        message = f"{type(dist).__name__}: {weakness.cause}, so {effect.format(_rounded_up(error))}"
        warn_caller(message, RuntimeWarning)


def _warn_of_misses(dist: Solvable, function: str, missed: Numeric) -> None:
    if count := int(missed.sum()):
        warn_caller(
            f"{type(dist).__name__}.{function}: {count:,} of {missed.size:,} values may miss the "
            f"tolerance of {dist.method}, as no solver could confirm it; solve(t).error has the "
            "estimated error of each tail",
            RuntimeWarning,
        )


def check_values(
    dist: Solvable, route: tuple[Solver, ...], function: str, values: Array, origin: Origin
) -> None:
    """Warn of values of a function of time that miss the caller's tolerance.

    The `origin` holds the errors of that same function.
    """
    with np.errstate(invalid="ignore"):  # With an rtol of 0, an infinite value gives 0·inf.
        allowed = auto.promised_error(route, function, abs(for_reducing(values)))
    # A table is made of values that passed, and its own estimate counts their errors twice.
    is_read = for_reducing(origin.method) == Method.PARAMETER_TABLE.value
    _warn_of_misses(dist, function, (for_reducing(origin.error) > allowed) & ~is_read)


def check_by_tails(
    dist: Solvable, route: tuple[Solver, ...], function: str, t: Array, at: Solution, asked: Array
) -> None:
    """Warn of quantiles, logarithms or hazards that miss the caller's tolerance.

    The last solver does not estimate their errors, so those follow from the solution `at` the times
    `t`. Only the elements that are marked in `asked` are checked.
    """
    sf, cdf, pdf, error, _ = map(np.asarray, at)
    is_quantile = function in ("quantile", "isf")
    with np.errstate(all="ignore"):
        if is_quantile:
            # Where there is no density, the quantile is an atom or an end of the support.
            found = np.where(pdf > 0, error / pdf, 0)
        else:
            found = error / (cdf if function == "logcdf" else sf)
        allowed = auto.promised_error(route, "quantile" if is_quantile else "logsf", np.asarray(t))
    _warn_of_misses(dist, function, (found > allowed) & np.asarray(asked, bool))
