"""Distributions that are sums of service times: their problems, solvers and routes."""
