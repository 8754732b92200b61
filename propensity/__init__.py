"""Optimal logging and off-policy evaluation.

The names in `__all__` are offered, and keep working in later versions. The modules are internal.
"""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from propensity.interface import Error, Result, distribution, evaluate, plan

__version__ = "0.2.0"
__all__ = ["Error", "Result", "distribution", "evaluate", "plan"]


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        """Loaded on first use, since serving workers import this package too."""
        if name not in __all__:
            raise AttributeError(f"module 'propensity' has no attribute {name!r}")
        known = set(os.environ)
        from propensity import interface

        for added in set(os.environ) - known:  # Polars sets one for its allocator, read at import
            del os.environ[added]
        return getattr(interface, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
