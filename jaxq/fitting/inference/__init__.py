"""What follows from an estimate: standard errors, warnings and tests."""
