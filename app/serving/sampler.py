"""The draw: from an event id to an action or a page, and all that the log says about it."""

from bisect import bisect_right
from functools import lru_cache
from hashlib import blake2b
from itertools import count
from typing import Any

import numpy as np

from app.store.codec import TARGET_NUMBERS, Page, Record, pack
from app.store.experiments import Experiment
from propensity.design.allocation import Allocation
from propensity.design.describe import allocate_for
from propensity.design.slates import PageAllocation
from propensity.model.context import Context, Indices
from propensity.model.eligibility import ALL

# What Python's objects take, for each array, and for each action and each number of a page policy.
ARRAY_BYTES, _ROW_BYTES, _GROUP_BYTES, _NUMBER_BYTES = 250, 90, 400, 130
_SLOT_BYTES = 200
RECENT_PAGES_BYTES = 8 << 20


def unit_draw(hash_key: bytes, event_id: bytes) -> float:
    """A number in [0, 1): the top 53 bits of the event id's keyed BLAKE2b hash."""
    digest = blake2b(event_id, key=hash_key, digest_size=8).digest()
    return (int.from_bytes(digest) >> 11) * 2.0**-53


class _RecentPages(dict[tuple[int | None, ...], Page]):
    """By the sampler's number and the actions drawn. An optimal design has few different pages."""

    size_bytes = 0

    def keep(self, key: tuple[int | None, ...], page: Page) -> None:
        if self.size_bytes > RECENT_PAGES_BYTES:
            self.clear()
            self.size_bytes = 0
        self[key] = page
        self.size_bytes += len(page.placements) + len(page.targets) + _SLOT_BYTES * (len(key) + 2)


_recent_pages, _numbers = _RecentPages(), count()


class Sampler:
    """One version of one distribution. What is drawn, its propensity and the version all come from
    this one object, which never changes, so an update cannot come between them."""

    __slots__ = (
        "_actions",
        "_design",
        "_eligibility",
        "_eligible",
        "_number",
        "_source",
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
        size: int | None = None,
        *,
        shared: bool = False,
    ) -> None:
        """A sampler that is `shared` by many requests remembers the pages that it has drawn."""
        self._number = next(_numbers) if shared else None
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
            key = self._number, *drawn
            if (page := _recent_pages.get(key)) is None:
                in_context = drawn if eligible is None else eligible[drawn].tolist()
                page = source.page(drawn, [actions[at] for at in in_context])
                if self._number is not None:
                    _recent_pages.keep(key, page)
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
    __slots__ = ("_blank", "_weighs_pages", "allocation")

    def __init__(self, allocation: PageAllocation) -> None:
        self.allocation = allocation
        size = len(allocation.position_weights)
        width = size + len(TARGET_NUMBERS)
        # `Page.targets` with only the numbers that are the same whatever is drawn.
        self._blank = np.zeros(len(allocation.targets) * size * width)
        numbers: list[float] = []
        self._weighs_pages = []
        for name in allocation.targets:
            for column in allocation.by_position(name):
                numbers += column
            self._weighs_pages.append(allocation.has_page_weights(name))
        self._blank[_position_cells(len(allocation.targets), size)] = numbers

    def page(self, drawn: list[int], actions: list[str]) -> Page:
        allocation, size = self.allocation, len(drawn)
        weights, logging = allocation.position_weights, allocation.logging.rows
        # Cells are set through flat memoryviews, at a fraction of the cost of NumPy's indexing.
        placements, targets = np.zeros(size * size), self._blank.copy()
        cells: Any = placements.data
        propensities, exposures = [], []
        for slot, action in enumerate(drawn):
            row, start, exposure = logging[action], slot * size, 0.0
            for position, probability in row.items():
                cells[start + position] = probability
                exposure += weights[position] * probability
            propensities.append(row[slot])
            exposures.append(exposure)

        cells, start, width = targets.data, 0, size + len(TARGET_NUMBERS)
        page_weights = []
        for (name, target), weighs in zip(
            allocation.targets.items(), self._weighs_pages, strict=True
        ):
            for own in map(target.rows.get, drawn):
                if own is not None:
                    exposure = 0.0
                    for position, probability in own.items():
                        cells[start + position] = probability
                        exposure += weights[position] * probability
                    cells[start + size] = exposure
                start += width
            page_weights.append(allocation.page_weight(name, drawn) if weighs else None)
        estimates = allocation.estimates
        return Page(
            actions,
            weights,
            propensities,
            exposures,
            None if estimates is None else list(map(estimates.item, drawn)),
            pack(placements),
            list(allocation.targets),
            pack(targets),
            page_weights,
        )

    def size_bytes(self) -> int:
        allocation = self.allocation
        size = 8 * allocation.logging.count + self._blank.nbytes + 2 * ARRAY_BYTES
        policies = {allocation.logging, *allocation.targets.values()}
        for pages in policies.union(part for p in policies for _, part in p.parts()):
            size += _ROW_BYTES * len(pages.rows)
            size += sum(_GROUP_BYTES + _NUMBER_BYTES * len(row) for _, row in pages.groups)
        return size


@lru_cache(maxsize=256)
def _position_cells(targets: int, size: int) -> Indices:
    """Where each target's `by_position` goes in the flat `Page.targets`."""
    width = size + len(TARGET_NUMBERS)
    cells = np.arange(targets * size * width).reshape(targets, size, width)
    return cells[:, :, size + 1 :].swapaxes(1, 2).ravel()
