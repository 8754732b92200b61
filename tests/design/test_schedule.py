"""Swapping two lanes of a schedule. Eighths make the swap fall on the very end of a piece."""

import random
from itertools import pairwise

from propensity.design.schedule import _cross

SPEEDS = [4.0, 3.0, 2.0, 1.0, 0.0]
MOMENTS = [(n + 0.5) / 8 for n in range(8)]


def lane_of(positions):
    """From its position in each eighth."""
    pairs = enumerate(pairwise([*positions, None]), 1)
    return [(n / 8, here) for n, (here, after) in pairs if here != after]


def positions_of(lane):
    return [next(position for end, position in lane if moment < end) for moment in MOMENTS]


def test_lanes_swap_at_the_end_of_a_piece_and_leave_no_empty_one():
    draw = random.Random(0)
    for _ in range(300):
        fast, slow = draw.choices([0, 1], k=8), draw.choices([2, 3, -1], k=8)
        at = draw.randint(0, 8)
        gain = sum(SPEEDS[a] - SPEEDS[b] for a, b in zip(fast[:at], slow, strict=False)) / 8
        lanes = _cross(lane_of(fast), lane_of(slow), gain, SPEEDS)
        expected = fast[:at] + slow[at:], slow[:at] + fast[at:]
        assert tuple(map(positions_of, lanes)) == expected
        assert lanes == tuple(map(lane_of, expected))
