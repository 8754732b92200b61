"""Sorting a request's ids, which is the largest part of building its context."""

from collections.abc import Sequence
from operator import lt
from os.path import commonprefix

import numpy as np

from propensity.model.context import Indices

# With fewer ids than this, Python's own sort is quicker.
FEWEST = 128
_KEY_BYTES = 8


def sort_ids(ids: Sequence[str], *, distinct: bool) -> tuple[list[str], Indices] | None:
    """The ids in Python's order, and where each stood. None if one is there twice, which need not
    be checked if they are known to be `distinct`."""
    if len(ids) < FEWEST:
        order = list(range(len(ids)))
    else:
        guess = _by_first_bytes(ids)
        texts = np.fromiter(ids, object, len(ids))[guess]
        if np.count_nonzero(texts[:-1] < texts[1:]) == len(ids) - 1:
            return texts.tolist(), guess
        order = guess.tolist()
    order.sort(key=ids.__getitem__)  # quick where the guess was nearly right
    ordered = [ids[at] for at in order]
    is_distinct = distinct or all(map(lt, ordered, ordered[1:]))
    return (ordered, np.array(order, np.intp)) if is_distinct else None


def _by_first_bytes(ids: Sequence[str]) -> Indices:
    """A guess at the order: by the eight bytes that follow the prefix that a few of them share."""
    prefix = commonprefix(ids[:: len(ids) // 8])  # noqa: RUF071
    skip = 1 + len(prefix.encode(errors="replace"))
    text = b"\0" + "\0".join(ids).encode(errors="replace") + bytes(skip + _KEY_BYTES)
    starts = (np.frombuffer(text, np.uint8) == 0).nonzero()[0][: len(ids)]
    keys = np.ndarray(len(text) - skip - _KEY_BYTES, ">u8", text, skip, (1,))
    order: Indices = keys[starts].astype(np.uint64).argsort()
    return order
