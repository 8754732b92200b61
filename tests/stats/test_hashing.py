"""Numbering ids by their hashes, against sorting them."""

import numpy as np
import pytest

from propensity.stats.hashing import numbering


@pytest.mark.parametrize("rows", [1, 1000, 150_000])
@pytest.mark.parametrize("ids", [1, 900, 2048, 2049, 100_000])
@pytest.mark.parametrize("kind", ["shuffled", "sorted", "rare ids", "one slot"])
def test_the_ids_with_the_smallest_hashes_get_codes_of_their_own(rows, ids, kind):
    random = np.random.default_rng(rows + ids)
    known = random.integers(2**40 if kind == "one slot" else 2**64, size=ids, dtype=np.uint64)
    picks = random.zipf(1.5, rows) % ids if kind == "rare ids" else random.integers(ids, size=rows)
    hashes = known[np.sort(picks) if kind == "sorted" else picks]

    codes, kept, examples = numbering(hashes, 2048)

    smallest, counts = (found[:2048] for found in np.unique(hashes, return_counts=True))
    assert hashes[examples].tolist() == smallest.tolist()
    assert codes[examples].tolist() == kept.tolist()
    assert np.bincount(codes)[kept].tolist() == counts.tolist()
    is_kept = hashes <= smallest[-1]
    assert (codes[is_kept] == kept[smallest.searchsorted(hashes[is_kept])]).all()
