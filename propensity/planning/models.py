"""The former home of `options` and `answers`."""

from propensity.planning.answers import Calibration, Plan
from propensity.planning.options import DEFAULT_LEVEL, PlanRequest

__all__ = ["DEFAULT_LEVEL", "Calibration", "Plan", "PlanRequest"]
