"""Fast hashes of ids. They are not meant to resist an attacker.

Intervals depend on which units share a bucket, so `stable_hashes` is the same on every machine and
must never change. Polars' own hash may change with any release.
"""

from collections.abc import Callable
from typing import Final, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.model.context import Indices

Hashes = NDArray[np.uint64]

_MULTIPLIER: Final = np.uint64(0x9E3779B97F4A7C15)
_HALF: Final = np.uint64(32)
# Arrow keeps a text of up to 12 bytes inside its 16-byte view: the length, the text, then zeros.
_INLINE_BYTES: Final = 12
_SMALL_INTEGERS: Final = pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32
_SLOT_BITS: Final = 14
_SEEDS: Final = 2 << _SLOT_BITS


def stable_hashes(ids: pl.Series) -> Hashes:
    """Of each id's UTF-8 text, so that 7 and "7" are one id. A null counts as an empty text."""
    return _by_text(ids, _of_texts)


def quick_hashes(ids: pl.Series) -> Hashes:
    """The same with Polars' hash, thrice as fast, for totals of one version of Polars."""
    return _by_text(ids, lambda texts: texts.hash().to_numpy())


def _by_text(ids: pl.Series, hashed: Callable[[pl.Series], Hashes]) -> Hashes:
    if ids.dtype in _SMALL_INTEGERS and len(ids) and not ids.has_nulls():
        numbers = ids.to_numpy().astype(np.int64, copy=False)
        least, most = int(numbers.min()), int(numbers.max())
        if most - least < len(ids) // 2:  # so few numbers are each written out just once
            texts = pl.Series(least + np.arange(most - least + 1)).cast(pl.String)
            return hashed(texts).take(numbers - least)
    texts = ids.cast(pl.String)
    return hashed(texts.fill_null("") if texts.has_nulls() else texts)


def _of_texts(texts: pl.Series) -> Hashes:
    if not len(texts):
        return np.zeros(0, np.uint64)
    array = texts.to_arrow(compat_level=pl.CompatLevel.newest())
    views = np.frombuffer(array.buffers()[1], "<u8", 2 * len(array), 16 * array.offset)
    long = views.view("<u4")[::4] > _INLINE_BYTES
    if long.all():
        return _of_long_texts(texts)
    hashes = _stir(views[::2] * _MULTIPLIER, views[1::2])
    if long.any():
        hashes[long] = _of_long_texts(texts.filter(long))
    return hashes


def _of_long_texts(texts: pl.Series) -> Hashes:
    """Stirs in the length, the words of 8 bytes before the last, and then the last 8 bytes."""
    array = texts.to_arrow(compat_level=pl.CompatLevel.oldest())
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    starts, lengths = bounds[:-1], np.diff(bounds)
    words = np.ndarray((bounds[-1] - 7,), "<u8", data, strides=(1,))  # one from every byte
    shortest, longest = int(lengths.min()), int(lengths.max())
    hashes = lengths.astype(np.uint64)
    if shortest == longest:  # such as UUIDs, whose words can be read in place
        for at in (*range(0, longest - 8, 8), longest - 8):
            _stir(hashes, words[starts[0] + at :: longest])
        return hashes
    for at in range(0, longest - 8, 8):
        longer = slice(None) if at < shortest - 8 else np.flatnonzero(lengths - 8 > at)
        hashes[longer] = _stir(hashes[longer], words[starts[longer] + at])
    return _stir(hashes, words[bounds[1:] - 8])


def _stir(hashes: Hashes, words: Hashes) -> Hashes:
    """Changes `hashes` in place. Afterwards their highest bits depend on every bit given."""
    hashes ^= words
    shifted = np.empty_like(hashes)
    for _ in range(2):
        hashes ^= np.right_shift(hashes, _HALF, out=shifted)
        hashes *= _MULTIPLIER
    return hashes


class Numbering(NamedTuple):
    """The rows of one id share a code. `kept` and `examples` run over ids, by ascending hash."""

    codes: Indices  # for each row
    kept: Indices  # the codes
    examples: Indices  # a row of each


def numbering(hashes: Hashes, most: int) -> Numbering:
    """Numbers the `most` ids with the smallest hashes, several times as fast as sorting would.

    Rows from all over the array each claim the slot that their hash's highest bits name. Only the
    rows that then find no slot of their own id are sorted.
    """
    codes = (hashes >> np.uint64(64 - _SLOT_BITS)).view(np.int64)
    examples = np.full(2**_SLOT_BITS, -1)
    seeds = np.arange(0, len(codes), 1 + len(codes) // _SEEDS)
    examples[codes.take(seeds)] = seeds
    kept = np.flatnonzero(examples >= 0)[:most]
    # An empty slot reads as the first row's hash, which belongs in another, so no row matches it.
    is_lost = hashes.take(np.maximum(examples, 0)).take(codes) != hashes
    if len(kept) == most:
        is_lost &= codes <= kept[-1]
    lost = np.flatnonzero(is_lost)
    _, first, places = np.unique(hashes[lost], return_index=True, return_inverse=True)
    codes[lost] = len(examples) + places
    kept = np.concatenate([kept, len(examples) + np.arange(len(first))])
    examples = np.concatenate([examples, lost[first]])[kept]
    order = np.argsort(hashes[examples])[:most]
    return Numbering(codes, kept[order], examples[order])
