"""Fitting a service law to observed busy periods."""
