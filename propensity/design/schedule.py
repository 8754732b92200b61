"""From exposures to pages, by preemptive scheduling (Gonzalez and Sahni, 1978).

Positions are machines whose speeds are their weights, actions are jobs as long as their exposures,
and time is the draw, in [0, 1). The page for a draw is what the machines are running at that time.
Every moment is a multiple of 2⁻⁵², so the placements, which are the lengths of the pieces, are
exactly the probabilities of a 53-bit draw, and no rounding can leave a slot empty.
"""

from bisect import bisect_right
from collections.abc import Sequence
from operator import itemgetter

from propensity.design.block import Block
from propensity.design.pages import CERTAIN, Pages, Row

# A lane covers [0, 1) with pieces: the time at which each ends, and its position.
Lane = list[tuple[float, int]]

_IDLE = -1
_IDLE_LANE: Lane = [(1.0, _IDLE)]
# An exposure this close to a lane's work takes the lane whole, and leaves no sliver.
_SAME_WITHIN = 1e-12
_action_of = itemgetter(3)


class Schedule(Pages):
    """Pages that give each action its exposure."""

    __slots__ = ("_pieces",)

    def __init__(self, count: int, weights: Sequence[float], blocks: Sequence[Block]) -> None:
        speeds = [*weights, 0.0]  # the last is that of `_IDLE`
        best_first = sorted(range(len(weights)), key=weights.__getitem__, reverse=True)
        # For each position: when each of its pieces ends, and the action that runs in it.
        pieces: list[list[tuple[float, int]]] = [[] for _ in weights]
        rows: dict[int, Row] = {}
        for block in blocks:
            if len(block.claims) == 1:
                action, position = block.claims[0][3], best_first[block.start]
                rows[action] = CERTAIN[position]
                pieces[position].append((1.0, action))
                continue
            positions = best_first[block.start : block.stop]
            for action, lane in _lanes_of(block, positions, speeds):
                row: Row = {}
                start = 0.0
                for end, position in lane:
                    if position != _IDLE:
                        row[position] = end - start + row.get(position, 0.0)
                        pieces[position].append((end, action))
                    start = end
                if row:
                    rows[action] = row
            for position in positions:
                pieces[position].sort()
        self.count, self.weights, self.rows, self._pieces = count, weights, rows, pieces

    def draw(self, unit: float) -> list[int]:
        after = unit, self.count
        return [pieces[bisect_right(pieces, after)][1] for pieces in self._pieces]


def _lanes_of(block: Block, positions: list[int], speeds: list[float]) -> list[tuple[int, Lane]]:
    """A lane for each action. The largest exposure comes last, and absorbs the rounding."""
    jobs = sorted(zip(block.exposures, map(_action_of, block.claims), strict=True))
    # The free lanes and the work that each can do, least first. The idle ones are only counted.
    lanes = [[(1.0, position)] for position in reversed(positions)]
    works = [speeds[position] for position in reversed(positions)]
    idle = len(jobs) - len(lanes)
    given = []
    for exposure, action in jobs:
        at = bisect_right(works, exposure * (1 + _SAME_WITHIN))  # the first lane that does more
        if at and (at == len(lanes) or works[at - 1] >= exposure * (1 - _SAME_WITHIN)):
            lane = lanes.pop(at - 1)
            del works[at - 1]
        elif at:
            slower = works.pop(at - 1)
            lane, lanes[at - 1] = _cross(lanes.pop(at), lanes[at - 1], exposure - slower, speeds)
            works[at - 1] += slower - exposure
        elif idle:
            idle -= 1
            lane, lanes[0] = _cross(lanes[0], _IDLE_LANE, exposure, speeds)
            works[0] -= exposure
        else:
            lane = lanes.pop(0)
            del works[0]
        given.append((action, lane))
        if not lanes:
            break
    return given


def _cross(fast: Lane, slow: Lane, gain: float, speeds: list[float]) -> tuple[Lane, Lane]:
    """Swap two lanes at the time by which `fast` has done `gain` more work than `slow`.

    Gives the lane that starts as `fast`, and the one that starts as `slow`.
    """
    i = j = 0
    now = 0.0
    while True:
        (fast_end, fast_position), (slow_end, slow_position) = fast[i], slow[j]
        end = fast_end if fast_end < slow_end else slow_end
        lead = speeds[fast_position] - speeds[slow_position]
        if lead * (end - now) >= gain and lead > 0:
            time = (now + gain / lead + 1.0) - 1.0  # adding 1 rounds it to 2⁻⁵²
            if now < time < end:  # the usual case, in which no piece vanishes
                first, second = fast[:i], slow[:j]
                first.append((time, fast_position))
                second.append((time, slow_position))
                return first + slow[j:], second + fast[i:]
            time = min(time, end)
            return _join(fast, i, time, slow, j), _join(slow, j, time, fast, i)
        if end == 1.0:
            return fast, slow
        gain -= lead * (end - now)
        now = end
        i += fast_end == end
        j += slow_end == end


def _join(first: Lane, i: int, time: float, second: Lane, j: int) -> Lane:
    """`first` until `time`, which is within its piece i, then `second`, from within its piece j."""
    head = first[:i]
    if time > (head[-1][0] if i else 0.0):
        head.append((time, first[i][1]))
    tail = second[j + (second[j][0] == time) :]
    if head and tail and head[-1][1] == tail[0][1]:
        head.pop()
    return head + tail
