"""Propensity: optimal logging and off-policy evaluation, as an HTTP service."""

import os

# Before NumPy loads. Our products are small, and BLAS threads only slow them on busy cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

__version__ = "0.1.0"
