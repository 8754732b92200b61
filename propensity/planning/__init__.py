"""Forecasts, tuning and calibration: which design to log with, and for how long."""
