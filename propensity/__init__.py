"""Optimal logging and off-policy evaluation."""

__version__ = "0.2.0"
