"""How long should an on-demand service stay up after its last request?

It is on while any request, or the keep-alive time after one, is running: a busy period of M/G/∞
with a shifted service distribution. Each busy period is one cold start. The figures are made up.
"""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxq as jq
from jaxq import planning


def service(keep_alive, rate):
    """Times are in minutes."""
    request = jq.LogNormal(mean=0.05, sigma=1.0)
    return jq.MGInf(arrival_rate=rate, service=jq.Shifted(base=request, delay=keep_alive))


def share_on(keep_alive, rate):
    queue = service(keep_alive, rate)
    return queue.busy_period().mean / queue.busy_cycle().mean


def cold_starts(keep_alive, rate):
    """An hour."""
    return 60 / service(keep_alive, rate).busy_cycle().mean


rates = np.array([0.1, 0.3, 1.0])
plan = planning.minimize(
    share_on,
    jnp.ones(3),
    args=(rates,),
    bounds=(0, 60),
    constraints={"3 cold starts an hour": lambda *x: jnp.log(cold_starts(*x) / 3)},
    batch_ndim=1,
)
lengths = service(plan.x, rates).busy_period().mean
for rate, keep_alive, on, length, message in zip(rates, plan.x, plan.value, lengths, plan.message):
    print(
        f"{rate} requests a minute: keep alive {keep_alive:.2f} min, on {on:.0%} of the time, "
        f"{length:.0f} min at a stretch ({message})"
    )

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
minutes = np.linspace(0, 15, 200)[:, None]
axes.plot(
    minutes, cold_starts(minutes, rates), label=[f"{rate} requests a minute" for rate in rates]
)
axes.plot(plan.x, cold_starts(plan.x, rates), "ko", label="least time on, at 3 an hour")
axes.set(
    xlabel="keep-alive time (minutes)", ylabel="cold starts an hour", yscale="log", ylim=(0.3, 80)
)
axes.legend()
figure.savefig("keep_alive.png", dpi=90)
