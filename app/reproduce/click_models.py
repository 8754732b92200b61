"""What an endless log of pages says of a lift, when users do not follow the click model."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from app.reproduce.pages import DESIGNS, RATES, SLATE, SPEC, rankers
from app.reproduce.results import Finding, Panel, Series, StudyResult
from app.reproduce.world import Run
from propensity.design.slates import allocate_page
from propensity.model.context import Context, Floats, Indices
from propensity.model.spec import Design, Optimal
from propensity.planning.position_fit import completed, likeliest_weights
from propensity.stats.positions import RewardedSlots

_WEIGHTS = np.array(SLATE.weights)
_GRID = 1_000  # pages that stand for the logging distribution

User = Callable[[Floats], Floats]  # from the rates on some pages to each slot's chance of a click


def _until_a_click(chances: Floats) -> Floats:
    reached = np.cumprod(1 - chances, axis=1) / (1 - chances)
    return chances * reached


USERS: dict[str, User] = {
    "true weights 1/j": lambda rates: rates / np.arange(1, SLATE.size + 1),
    "stops at the first click": lambda rates: _until_a_click(rates * _WEIGHTS),
    "reads every slot until a click": _until_a_click,
}


class EndlessLog(NamedTuple):
    """Of one context. The first two are means over its pages, by action and position."""

    placements: Floats
    clicks: Floats
    own_pages: Indices  # of the old and the new ranker
    values: Floats  # what those really earn

    def rewarded_slots(self) -> RewardedSlots:
        actions, positions = self.clicks.nonzero()
        return RewardedSlots(positions, self.clicks[actions, positions], self.placements[actions])

    def read(self, weights: Floats) -> Floats:
        """Both rankers' estimates under the click model `exposure`."""
        rates = (
            self.clicks.sum(axis=1)[self.own_pages] / (self.placements @ weights)[self.own_pages]
        )
        return np.asarray(rates @ weights)


def endless_logs(design: Design, context: Context, users: Sequence[User]) -> list[EndlessLog]:
    allocation = allocate_page(SPEC.model_copy(update={"design": design}), context)
    pages = np.array([allocation.draw((at + 0.5) / _GRID) for at in range(_GRID)])
    own = np.array([target.draw(0) for target in allocation.targets.values()])
    cells = (pages * SLATE.size + np.arange(SLATE.size)).ravel()

    def mean(by_slot: Floats) -> Floats:
        sums = np.bincount(cells, by_slot.ravel() / _GRID, len(RATES) * SLATE.size)
        return sums.reshape(-1, SLATE.size).astype(np.float64)

    placements = mean(np.ones(pages.shape))
    return [
        EndlessLog(placements, mean(user(RATES[pages])), own, user(RATES[own]).sum(axis=1))
        for user in users
    ]


def lifts(logs: Sequence[EndlessLog]) -> Floats:
    """In percent, over equally likely contexts: the true lift, and that read under the default
    weights and under those that `/calibrate` would store.
    """
    fit = likeliest_weights([log.rewarded_slots() for log in logs], _WEIGHTS)
    fitted = np.array(completed(fit, SLATE.weights))
    old, new = np.sum([[log.values, log.read(_WEIGHTS), log.read(fitted)] for log in logs], 0).T
    return np.asarray(100 * (new / old - 1))


def wrong_click_models(run: Run) -> StudyResult:
    contexts = [rankers(run, 0.15) for _ in range(run.trials(150))]
    designs: dict[str, Design] = {**DESIGNS, "on_policy": Optimal(kind="on_policy")}
    logs = {
        name: [endless_logs(design, context, list(USERS.values())) for context in contexts]
        for name, design in designs.items()
    }
    findings, panels = [], []
    for (at, user), name in product(enumerate(USERS), designs):
        own = [by_user[at] for by_user in logs[name]]
        ours = "a lift of {:+.2f}% reads as {:+.2f}%, and fitted as {:+.2f}%".format(*lifts(own))
        findings.append(Finding(f"{user}; {name}; many contexts", ours))
        true, *readings = np.transpose([lifts([log]) for log in own])
        errors = [
            f"{np.median(abs(read - true)):.1f} points ({np.mean(read * true < 0):.0%} wrong sign)"
            for read in readings
        ]
        ours = f"a lift of ±{np.median(np.abs(true)):.1f}% is off by {errors[0]}, and fitted by "
        findings.append(Finding(f"{user}; {name}; one context", ours + errors[1]))
        if name == "contrast":
            series = [
                Series("default weights", true, readings[0], "points", 0),
                Series("fitted weights", true, readings[1], "points", 1),
                Series("the truth", np.sort(true), np.sort(true), colour=2),
            ]
            panels.append(Panel(user, "true lift (%)", "lift as read (%)", series))
    return StudyResult(
        "Logging by contrast, with users who break the click model", findings, [panels]
    )
