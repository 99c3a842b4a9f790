"""Turns the rows of a record of counts into samples of the number present, or of arrivals."""
