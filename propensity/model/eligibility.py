"""Which of a context's actions one request allowed, and how the log records that."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Final

import msgspec
import numpy as np

from propensity.model.context import Indices

# The log's `eligibility` column holds one of these words, or an `Eligibility` as JSON.
ALL: Final = "all"  # every action of the stored context
INLINE: Final = "inline"  # the request brought its own actions, which are not kept
UNRECORDED: Final = "unrecorded"  # the request's lists were too long to keep


class Eligibility(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    candidates: Sequence[str] | None = None
    exclude: Sequence[str] = ()

    def indices(self, actions: Sequence[str]) -> Indices:
        """Ascending positions of the eligible ones in sorted `actions`; unknown ids are ignored."""
        if self.candidates is not None:
            kept = set(self.candidates).difference(self.exclude)
            return np.array(sorted(_positions(actions, kept)), dtype=np.intp)
        allowed = np.ones(len(actions), dtype=np.bool_)
        allowed[_positions(actions, self.exclude)] = False
        return allowed.nonzero()[0]

    def to_text(self) -> str:
        return msgspec.json.encode(self).decode()

    @classmethod
    def from_text(cls, text: str) -> "Eligibility | None":
        """Read the log's column. None means that the eligible actions cannot be known."""
        if text == ALL:
            return cls()
        try:
            lists = msgspec.json.decode(text, type=_AsWritten)
        except msgspec.DecodeError:
            return None
        candidates = None if lists.candidates is None else list(map(str, lists.candidates))
        return cls(candidates, list(map(str, lists.exclude or ())))


class _AsWritten(msgspec.Struct, forbid_unknown_fields=True):
    """In a user's log, as in a request, an id may be an integer."""

    candidates: list[str | int] | None = None
    exclude: list[str | int] | None = None


def _positions(actions: Sequence[str], wanted: Iterable[str]) -> list[int]:
    count = len(actions)
    return [
        at for id_ in wanted if (at := bisect_left(actions, id_)) < count and actions[at] == id_
    ]
