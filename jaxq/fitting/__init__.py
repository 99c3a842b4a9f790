"""Fitting a service distribution to observed busy periods."""
