"""The version, where both the library and the command can read it without waiting for JAX."""

__version__ = "0.3.0"
