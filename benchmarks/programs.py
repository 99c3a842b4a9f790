"""How long a hierarchical log-likelihood takes to compile under a user's `jit`.

    python programs.py [--default]

It has 30 sites with gamma service, and 12 busy periods each. Each figure is the first call in a
process of its own. The method is `FixedNode()`, or with `--default` the whole route, which takes
minutes.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import describe_machine, in_fresh_process, once

import jaxq as jq

FORMS = {"value": lambda function: function, "gradient": jax.grad, "Hessian": jax.hessian}


def first_call(form, method):
    random = np.random.default_rng(0)
    rates, periods = random.uniform(0.4, 1.5, 30), random.gamma(1.2, 1.5, (12, 30))

    def log_likelihood(logs):
        service = jq.Gamma(mean=jnp.exp(logs[1:]), shape=2 * jnp.exp(logs[0]))
        busy = jq.MGInf(arrival_rate=rates, service=service).busy_period()
        return busy.with_method(method).logpdf(periods).sum()

    return once(lambda: jax.jit(FORMS[form](log_likelihood))(random.normal(0, 0.2, 31)))[0]


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in FORMS:
        method = jq.Auto() if "--default" in sys.argv else jq.FixedNode()
        print(f"{first_call(sys.argv[1], method):.1f} s")
    else:
        describe_machine()
        for form in FORMS:
            print(f"{form}: {in_fresh_process(form, *sys.argv[1:])}", flush=True)
