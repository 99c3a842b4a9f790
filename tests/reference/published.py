"""The computed columns of published_tables.json, from the corrected formulas of Ferreira's papers.

Each function named `..._case` takes one entry of the table of that name, and returns the values
that belong in it. The `printed` figures are copied from the papers, and cannot be computed.
"""

import math

import mpmath as mp
import numpy as np
from oracle import constant_distribution, infinite_moments, statistics


def _constant_variance(load):
    """λ²·Var B for constant service."""
    return mp.exp(2 * load) - 2 * load * mp.exp(load) - 1


def constant_shape_case(case):
    found = statistics(infinite_moments(case["rho"], {"law": "Deterministic", "mean": 1}))
    values = {
        "coefficient_of_variation": found["cv"],
        "beta1_squared_skewness": found["skewness"] ** 2,
        "beta2_kurtosis": found["kurtosis"],
    }
    return {"true": values[case["quantity"]]}


def platzman_case(case):
    """The M/D/∞ cdf: exactly, and by the sum of Platzman, Ammons and Bartholdi in float64."""
    rate = case["lam"]
    mean = case["alpha"]
    t = case["t"]
    accuracy = case["delta_t"]
    precision = case["delta_p"]
    load = rate * mean
    # B is at least one service. By Chebyshev's inequality, P(B > upper) <= precision/1000.
    upper = (math.expm1(load) + math.sqrt(1000 * _constant_variance(load) / precision)) / rate
    period = upper - mean + 2 * accuracy
    log_ratio = math.log(2 / precision)
    terms = math.ceil(log_ratio * period / (math.pi * accuracy))
    n = np.arange(1, terms + 1)
    s = 2j * np.pi * n / period
    decay = np.exp(-(s + rate) * mean)
    transform = (s + rate) * decay / (s + rate * decay)
    smoothing = np.exp(-((accuracy * s.imag) ** 2) / (4 * log_ratio))
    waves = (np.exp(s * (upper + accuracy)) - np.exp(s * t)) * transform
    tail = (upper - t + accuracy) / period + (smoothing / (np.pi * n) * waves.imag).sum()

    def cdf(time):
        return float(constant_distribution(rate, mean, time)[0])

    return {
        "terms": terms,
        "true": cdf(t),
        "sum": round(float(1 - tail), 10),
        "band": [cdf(t - accuracy) - precision, cdf(t + accuracy) + precision],
    }


def variance_case(case):
    """A bound on Var B for exponential service. The names hold the paper's equation numbers."""
    load = mp.mpf(case["rho"])
    growth = mp.exp(load)
    lower = _constant_variance(load) + growth * load**2
    if case["quantity"] == "lower_bound_1.3":
        bound = lower
    elif case["quantity"] == "upper_bound_1.3":
        bound = 4 * growth * (growth - 1 - load) - (growth - 1) ** 2
    else:
        last = case["M"]
        terms = [load**n / mp.factorial(n) for n in range(last + 1)]
        kept = mp.fsum(terms[n] / (n - 1) for n in range(3, last + 1))
        bound = lower + 2 * growth * (kept + (growth - mp.fsum(terms)) / last)
    return {"true": float(bound / case["lam"] ** 2)}
