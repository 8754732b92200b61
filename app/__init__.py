"""The HTTP service and the command, on top of the library `propensity`."""

import os

# Before NumPy loads. Our products are small, and BLAS threads only slow them on busy cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# glibc keeps freed memory for reuse only once it has seen a large block freed. Until then, the
# pages of each piece of a file are faulted in anew. This block is never touched, so it is free.
bytes(30 << 20)
