"""Random choices that all follow from one draw."""

import struct
from hashlib import shake_128


class Dice:
    """Many choices from one uniform number, which SHAKE-128 stretches to 128 bits for each."""

    __slots__ = ("_bits",)

    def __init__(self, unit: float, choices: int) -> None:
        self._bits = int.from_bytes(shake_128(struct.pack(">d", unit)).digest(16 * choices))

    def sample(self, count: int, take: int) -> list[int]:
        """`take` different numbers below `count`, by the first steps of a Fisher-Yates shuffle."""
        moved: dict[int, int] = {}
        taken = []
        for step in range(take):
            self._bits, offset = divmod(self._bits, count - step)
            at = step + offset
            taken.append(moved.get(at, at))
            moved[at] = moved.get(step, step)
        return taken
