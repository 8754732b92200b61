"""Every Redis key. These names, and `partition_of`, are part of the stored format.

An experiment's data is named by its random uid and a partition number, which together are the
cluster hash tag. Users' text only ever follows the tag, so it cannot move a key to another slot or
reach another experiment, and an experiment made again under an old name starts empty.
"""

from typing import NamedTuple
from zlib import crc32

FORMAT = "propensity:format"
ARCHIVE_ID = "propensity:archive-id"
# By the experiments' format: 0.1.0 takes turns too, but passes over those of format 2.
ARCHIVER_TURNS = {1: "propensity:archiver-turn", 2: "propensity:archiver-turn-2"}
EXPERIMENT_NAMES = "propensity:{registry}:names"
HEARTBEAT = "propensity:{registry}:heartbeat"
# 0.1.0 empties the old trash, and would leave behind the keys that it does not know.
OLD_TRASH = "propensity:{registry}:trash"
TRASH = "propensity:{registry}:trash-2"


def experiment(name: str) -> str:
    return f"propensity:{{registry}}:experiment:{name}"


def outages(name: str | None) -> str:
    """The outages of one experiment, or those of all."""
    return "propensity:{registry}:outages" + ("" if name is None else f":{name}")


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
    def lost(self) -> str:
        """A hash of the number of decisions that Redis evicted, by day."""
        return self._key("lost")

    @property
    def sample(self) -> str:
        """A list of recent inline requests. Only an experiment's first partition has one."""
        return self._key("sample")

    @property
    def context_ids(self) -> str:
        return self._key("contexts")

    def context(self, id_: str) -> str:
        return self._key(f"context:{id_}")

    def _key(self, suffix: str) -> str:
        return f"propensity:{{{self.name}}}:{suffix}"


def partitions(uid: str, count: int) -> tuple[Partition, ...]:
    return tuple(Partition(f"{uid}-{number}") for number in range(count))
