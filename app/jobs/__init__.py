"""Work that takes long, run in other processes so that `/act` keeps answering.

Serving workers import this package, but only a job needs Polars or SciPy. So each job imports
what is heavy inside its function.
"""
