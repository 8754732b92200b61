"""The draw: from an event id to an action, and all that the log says about it."""

from bisect import bisect_right
from hashlib import blake2b

from app.store.codec import Record
from app.store.experiments import Experiment
from propensity.design.allocation import Allocation, allocate
from propensity.model.context import Context, Indices
from propensity.model.eligibility import ALL
from propensity.model.errors import InvalidInput, shown
from propensity.model.spec import Spec


def unit_draw(hash_key: bytes, event_id: bytes) -> float:
    """A number in [0, 1): the top 53 bits of the event id's keyed BLAKE2b hash."""
    digest = blake2b(event_id, key=hash_key, digest_size=8).digest()
    return (int.from_bytes(digest) >> 11) * 2.0**-53


def allocate_for(
    id_: str | None, spec: Spec, context: Context, eligible: Indices | None = None
) -> Allocation:
    """`allocate`, with the context named in its errors."""
    try:
        return allocate(spec, context, eligible)
    except InvalidInput as problem:
        place = "The context" if id_ is None else f"Context {shown(id_)}"
        raise InvalidInput(problem.code, f"{place}: {problem.detail}") from None


class Sampler:
    """One version of one distribution. The action, its propensity and the version all come from
    this one object, which never changes, so an update cannot come between them."""

    __slots__ = (
        "_actions",
        "_cumulative",
        "_design",
        "_eligibility",
        "_eligible",
        "_estimates",
        "_logging",
        "_targets",
        "_version",
    )

    def __init__(
        self,
        experiment: Experiment,
        id_: str | None,
        context: Context,
        digest: str,
        eligible: Indices | None = None,
        eligibility: str = ALL,
    ) -> None:
        allocation = allocate_for(id_, experiment.spec, context, eligible)
        self._actions = context.actions
        self._eligible = eligible
        self._eligibility = eligibility
        self._design = allocation.design
        self._version = experiment.version(digest)
        self._logging = allocation.logging
        self._cumulative = allocation.logging.cumsum().data  # bisect is fastest on a memoryview
        self._estimates = estimates = allocation.estimates
        self._targets = [
            (
                name,
                target,
                None if estimates is None else float(target.dot(estimates)),
                allocation.uncovered_mass(name),
            )
            for name, target in allocation.targets.items()
        ]

    def draw(self, unit: float, context_id: str | None, fallback: bool) -> Record:
        # The first sum above the draw: an action of probability 0 adds nothing, so is never it.
        at = bisect_right(self._cumulative, unit * self._cumulative[-1])
        return Record(
            context_id,
            self._actions[at if self._eligible is None else self._eligible[at]],
            self._logging.item(at),
            None if self._estimates is None else self._estimates.item(at),
            self._version,
            self._design,
            fallback,
            self._eligibility,
            [(name, t.item(at), direct, missed) for name, t, direct, missed in self._targets],
        )
