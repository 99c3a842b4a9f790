"""The version. This file imports nothing, so the command can read it without loading JAX."""

__version__ = "0.3.0"
