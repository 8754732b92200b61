"""What analysis and planning need from an experiment, without knowing where it is kept."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from propensity.model.context import Context, Indices
from propensity.model.spec import Spec


class StoredContext(NamedTuple):
    id: str
    digest: str  # the part of a decision's `version` after the hyphen
    context: Context


class SampledRequest(NamedTuple):
    context: Context
    eligible: Indices | None
    size: int | None


class StoredExperiment(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def spec(self) -> Spec: ...

    def past_spec(self, digest: str) -> Spec | None:
        """The spec that the part of a decision's `version` before the hyphen names, if known."""

    def contexts(self, ids: Sequence[str]) -> Iterator[StoredContext]:
        """Those of `ids` that are stored, fetched a few at a time. `*` is an id like any other."""

    def shares(self) -> dict[str, tuple[float, int]]:
        """Each stored context's share and number of actions, without loading its arrays."""

    def recent_requests(self) -> list[SampledRequest]:
        """A sample of up to 256 recent inline requests, newest first."""
