"""Table 4 of M. A. M. Ferreira, "M|D|∞ queue busy period distribution", beside the exact values."""

import jaxq as jq

BLOCKS = [
    (0.1, jq.Platzman(accuracy=0.001, precision=0.001), [0.11, 0.15, 0.2, 0.25]),
    (1.0, jq.Platzman(accuracy=0.1, precision=0.001), [2, 3, 4, 5]),
    (
        3.0,
        jq.Platzman(accuracy=0.5, precision=0.01),
        [*range(4, 10), *range(10, 61, 5), 70, 75, 80, 85],
    ),
]

for mean, method, times in BLOCKS:
    queue = jq.MGInf(arrival_rate=1, service=jq.Deterministic(mean=mean))
    busy = queue.busy_period()
    print(f"\narrival rate 1, service time {mean}, {method}")
    print(f"{'t':>6}{'Chebyshev':>12}{'Platzman':>12}{'exact':>12}")
    columns = jq.bounds.chebyshev(queue, times), busy.cdf(times, method=method), busy.cdf(times)
    for t, *values in zip(times, *columns):
        print(f"{t:6g}" + "".join(f"{value:12.6f}" for value in values))
