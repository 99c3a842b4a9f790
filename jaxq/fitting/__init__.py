"""Fit a service distribution and an arrival rate to busy periods, jobs or counts."""
