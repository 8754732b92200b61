"""What `import propensity` offers."""

from propensity.interface.functions import distribution, evaluate, plan
from propensity.interface.result import Result
from propensity.model.errors import Problem as Error

__all__ = ["Error", "Result", "distribution", "evaluate", "plan"]
