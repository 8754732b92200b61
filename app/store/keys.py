"""Every Redis key. These names, and `partition_of`, are part of the stored format.

An experiment's data is named by its random uid and a partition number, which together are the
cluster hash tag. Users' text only ever follows the tag, so it cannot move a key to another slot or
reach another experiment, and an experiment made again under an old name starts empty.
"""

from typing import NamedTuple
from zlib import crc32

FORMAT = "propensity:format"
ARCHIVE_ID = "propensity:archive-id"
ARCHIVER_TURN = "propensity:archiver-turn"
EXPERIMENT_NAMES = "propensity:{registry}:names"
TRASH = "propensity:{registry}:trash"


def experiment(name: str) -> str:
    return f"propensity:{{registry}}:experiment:{name}"


def partition_of(id_: bytes, count: int) -> int:
    return crc32(id_) % count


class Partition(NamedTuple):
    """A share of one experiment's contexts and decisions, all in one cluster slot."""

    name: str

    @property
    def decisions(self) -> tuple[str, str]:
        """A hash of decisions by event id, and a sorted set of them by closing time."""
        return self._key("decisions"), self._key("closing")

    @property
    def context_ids(self) -> str:
        return self._key("contexts")

    def context(self, id_: str) -> str:
        return self._key(f"context:{id_}")

    def _key(self, suffix: str) -> str:
        return f"propensity:{{{self.name}}}:{suffix}"
