"""Forecast the demand of a coming week or day, from a fit and the record that it was fitted to."""
