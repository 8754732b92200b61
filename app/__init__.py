"""Propensity: optimal logging and off-policy evaluation, as an HTTP service."""

__version__ = "0.1.0"
