"""Work that runs ahead of the caller. Polars and NumPy let other threads run meanwhile."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from propensity.model.limits import MIB

Part = TypeVar("Part")
Done = TypeVar("Done")
Bytes = NDArray[np.uint8]


def ahead(
    work: Callable[[Part], Done], parts: Iterable[Part], threads: int = 2
) -> Generator[tuple[Part, Done]]:
    """Each part with its result, in order, while the next `threads` parts are under way."""
    pool = ThreadPoolExecutor(threads)
    try:
        pending: deque[tuple[Part, Future[Done]]] = deque()
        for part in parts:
            pending.append((part, pool.submit(copy_context().run, work, part)))
            if len(pending) > threads:
                oldest, future = pending.popleft()
                yield oldest, future.result()
        for part, future in pending:
            yield part, future.result()
    finally:
        # If the caller gave up, the garbage collector may run this in any thread and under any
        # lock, where waiting can hang for good. So work that has begun ends by itself.
        pool.shutdown(wait=False, cancel_futures=True)


def count_byte(data: Bytes, byte: int) -> int:
    """Several times faster than `bytes.count`, which also holds the interpreter's lock."""
    return sum(
        int(np.count_nonzero(data[at : at + MIB] == byte)) for at in range(0, len(data), MIB)
    )
