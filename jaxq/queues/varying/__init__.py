"""The Mt/G/∞ queue, whose arrival rate repeats with a period."""
