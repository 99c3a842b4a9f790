"""How well `staff` foretells: its average over loads, and its slots against simulated days."""

import warnings

import numpy as np
from scipy import stats

import jaxq as jq

CASES = np.array(
    [
        (0.1, 5, 0.99, 0.1),
        (0.3, 0.1, 0.9, 0.5),
        (2.5, 1, 0.99, 0.2),
        (12, 0, 0.95, 0.3),
        (20, 3, 0.99, 0.1),
        (35, 0.3, 0.5, 1),
        (100, 0.1, 0.9, 0.05),
        (100, 2, 0.999, 0.3),
        (300, 0.1, 0.8, 0.2),
    ]
)
"""Rows of load, within, share and rate_cv, for a mean service time of 1."""
DAY = 1440
CUSTOMERS = 1_000_000


def late_by_quadrature(service, patience, servers, load, within, cv):
    """The late share from `MGC` at each node of one long Gauss rule, with no interpolation."""
    sigma = np.sqrt(np.log1p(cv**2))
    top = 7 if patience else min(7, np.log(servers / load) / sigma - sigma / 2)
    x, weights = np.polynomial.legendre.leggauss(1000 if patience else 60)
    x = (x + 1) * (top + 7) / 2 - 7
    rates = load * np.exp(sigma * x + sigma**2 / 2)
    queue = jq.MGC(arrival_rate=rates, service=service, servers=servers, patience=patience)
    return 1 - (weights * (top + 7) / 2 * stats.norm.pdf(x)) @ queue.service_level(within)


def averages():
    plain = jq.Exponential(mean=1.0)
    services = jq.Deterministic(mean=1.0), jq.Gamma(mean=1.0, shape=3.0)
    services += (jq.LogNormal(mean=1.0, sigma=1.0),)
    patient = [(plain, x) for x in (None, plain, jq.Deterministic(mean=0.5))]
    loads, within, share, cv = CASES.T
    for service, patience in patient + [(x, None) for x in services]:
        queue = jq.MGInf(arrival_rate=loads, service=service)
        plan = jq.planning.staff(queue, within=within, share=share, rate_cv=cv, patience=patience)
        each = zip(plan.servers, loads, within, cv)
        late = np.array([late_by_quadrature(service, patience, *x) for x in each])
        errors = " ".join(f"{x:+.3%}" for x in (1 - plan.service_level) / late - 1)
        print(f"{service}, patience {patience}: the late share is off by {errors}", flush=True)


def days():
    """Hourly rates that swing by 70% around their mean, for 80% within 0.08 service times."""
    random = np.random.default_rng(0)
    for load in 10, 100, 600:
        for mean in 4.0, 30.0:
            rates = load / mean * (1 + 0.7 * np.sin(2 * np.pi * np.arange(24) / 24))
            arrivals = jq.StepRate(rates=rates, period=DAY)
            queue = jq.MtGInf(arrivals=arrivals, service=jq.Exponential(mean=mean))
            plan = jq.planning.staff(queue, within=0.08 * mean, share=0.8)
            counts = random.poisson(np.tile(60 * rates, max(int(CUSTOMERS / 60 / rates.sum()), 20)))
            starts = 60 * (np.arange(len(counts)).repeat(counts) + random.random(counts.sum()))
            lengths = random.exponential(mean, len(starts))
            found = jq.planning.backtest(plan, starts, lengths, within=0.08 * mean)
            print(
                f"load {load}, service of {mean:g} minutes: {plan.overall_service_level:.1%} "
                f"foretold, {found.service_level:.1%} simulated, {found.by_slot.min():.1%} in the "
                "worst hour",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # Loads far out in the tail hardly count.
    averages()
    days()
