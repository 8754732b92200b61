"""Optimal logging and off-policy evaluation."""

__version__ = "0.1.0"
