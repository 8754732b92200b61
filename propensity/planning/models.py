"""The former home of `options` and `answers`."""

from propensity.planning.answers import Calibration, Plan
from propensity.planning.options import PlanRequest

DEFAULT_LEVEL = 0.95

__all__ = ["DEFAULT_LEVEL", "Calibration", "Plan", "PlanRequest"]
