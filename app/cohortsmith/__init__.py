"""Synthetic trial data whose reported effects are true of its rows."""

__version__ = "0.1.0"
