"""The draw: from an event id to an action or a page, and all that the log says about it."""

from bisect import bisect_right
from hashlib import blake2b

import numpy as np

from app.store.codec import TARGET_NUMBERS, Page, Record, pack
from app.store.experiments import Experiment
from propensity.design.allocation import Allocation
from propensity.design.describe import allocate_for
from propensity.design.pages import exposure_of
from propensity.design.slates import PageAllocation
from propensity.model.context import Context, Indices
from propensity.model.eligibility import ALL

# What Python's objects take, for each array, and for each action and each number of a page policy.
ARRAY_BYTES, _ROW_BYTES, _GROUP_BYTES, _NUMBER_BYTES = 250, 90, 400, 130


def unit_draw(hash_key: bytes, event_id: bytes) -> float:
    """A number in [0, 1): the top 53 bits of the event id's keyed BLAKE2b hash."""
    digest = blake2b(event_id, key=hash_key, digest_size=8).digest()
    return (int.from_bytes(digest) >> 11) * 2.0**-53


class Sampler:
    """One version of one distribution. What is drawn, its propensity and the version all come from
    this one object, which never changes, so an update cannot come between them."""

    __slots__ = ("_actions", "_design", "_eligibility", "_eligible", "_source", "_version")

    def __init__(
        self,
        experiment: Experiment,
        id_: str | None,
        context: Context,
        digest: str,
        eligible: Indices | None = None,
        eligibility: str = ALL,
        size: int | None = None,
    ) -> None:
        allocation = allocate_for(id_, experiment.spec, context, eligible, size)
        self._source = (
            _Actions(allocation) if isinstance(allocation, Allocation) else _Pages(allocation)
        )
        self._actions = context.actions
        self._eligible = eligible
        self._eligibility = eligibility
        self._design = allocation.design
        self._version = experiment.version(digest)

    def draw(self, unit: float, context_id: str | None, fallback: bool) -> Record:
        source, actions, eligible = self._source, self._actions, self._eligible
        page = None
        if isinstance(source, _Actions):
            at, propensity, estimate, targets = source.draw(unit)
            action = actions[at if eligible is None else eligible[at]]
        else:
            drawn = source.allocation.draw(unit)
            in_context = drawn if eligible is None else eligible[drawn].tolist()
            page = source.page(drawn, [actions[at] for at in in_context])
            action, propensity, targets = page.actions[0], page.propensities[0], []
            estimate = None if page.estimates is None else page.estimates[0]
        return Record(
            context_id,
            action,
            propensity,
            estimate,
            self._version,
            self._design,
            fallback,
            self._eligibility,
            targets,
            page=page,
        )

    def size_bytes(self) -> int:
        """About how much memory it holds, apart from the context."""
        return self._source.size_bytes()


class _Actions:
    __slots__ = ("_cumulative", "_estimates", "_logging", "_targets")

    def __init__(self, allocation: Allocation) -> None:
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

    def draw(
        self, unit: float
    ) -> tuple[int, float, float | None, list[tuple[str, float, float | None, float]]]:
        """The action's index, its propensity, its estimate, and `Record.targets`."""
        # The first sum above the draw: an action of probability 0 adds nothing, so is never it.
        at = bisect_right(self._cumulative, unit * self._cumulative[-1])
        return (
            at,
            self._logging.item(at),
            None if self._estimates is None else self._estimates.item(at),
            [(name, t.item(at), direct, missed) for name, t, direct, missed in self._targets],
        )

    def size_bytes(self) -> int:
        return (3 + len(self._targets)) * (self._logging.nbytes + ARRAY_BYTES)


class _Pages:
    __slots__ = ("_by_position", "_weighs_pages", "allocation")

    def __init__(self, allocation: PageAllocation) -> None:
        self.allocation = allocation
        self._by_position = np.array([allocation.by_position(name) for name in allocation.targets])
        self._weighs_pages = {
            name: allocation.has_page_weights(name) for name in allocation.targets
        }

    def page(self, drawn: list[int], actions: list[str]) -> Page:
        allocation, size = self.allocation, len(drawn)
        weights, logging, estimates = (
            allocation.position_weights,
            allocation.logging.rows,
            allocation.estimates,
        )
        rows = [logging[action] for action in drawn]
        # Cells are set through flat memoryviews, at a fraction of the cost of NumPy's indexing.
        placements = np.zeros(size * size)
        cells = placements.data
        for slot, row in enumerate(rows):
            for position, probability in row.items():
                cells[slot * size + position] = probability  # type: ignore[call-overload]

        width = size + len(TARGET_NUMBERS)
        targets = np.zeros(len(allocation.targets) * size * width)
        if allocation.targets:
            targets.reshape(-1, size, width)[:, :, size + 1 :] = self._by_position.swapaxes(1, 2)
        cells, start = targets.data, 0
        for target in allocation.targets.values():
            for own in map(target.rows.get, drawn):
                if own is not None:
                    exposure = 0.0
                    for position, probability in own.items():
                        cells[start + position] = probability  # type: ignore[call-overload]
                        exposure += weights[position] * probability
                    cells[start + size] = exposure  # type: ignore[call-overload]
                start += width
        return Page(
            actions,
            weights,
            [row[slot] for slot, row in enumerate(rows)],
            [exposure_of(row, weights) for row in rows],
            None if estimates is None else list(map(estimates.item, drawn)),
            pack(placements),
            list(allocation.targets),
            pack(targets),
            [
                allocation.page_weight(name, drawn) if known else None
                for name, known in self._weighs_pages.items()
            ],
        )

    def size_bytes(self) -> int:
        allocation = self.allocation
        size = 8 * allocation.logging.count + self._by_position.nbytes + 2 * ARRAY_BYTES
        policies = {allocation.logging, *allocation.targets.values()}
        for pages in policies.union(part for p in policies for _, part in p.parts()):
            size += _ROW_BYTES * len(pages.rows)
            size += sum(_GROUP_BYTES + _NUMBER_BYTES * len(row) for _, row in pages.groups)
        return size
