"""The shop that the demo makes up: its users, their true click rates, and two rankers."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from propensity.model.context import Context, Floats

SLOTS, CANDIDATES, USERS = 10, 50, 20_000
TASTES = ("books", "cooking", "games", "garden", "music", "sport")
DEVICES = {"mobile": 0.55, "desktop": 0.3, "tablet": 0.15}  # with their shares of the users
# Users look at positions just as the service assumes by default.
ATTENTION = 1 / np.log2(np.arange(SLOTS) + 2)
PURCHASES_PER_CLICK = 0.2

SPEC: dict[str, Any] = {
    "slate": {"size": SLOTS},
    "targets": {
        "old": {"kind": "ranking", "scores": "v1"},
        "new": {"kind": "ranking", "scores": "v2"},
    },
    "baseline": "old",
    "design": {"kind": "contrast", "min_value_ratio": 0.98},
}

# The standard deviation of each model's own error, on a log scale.
ESTIMATE_NOISE, OLD_NOISE, NEW_NOISE = 0.1, 0.4, 0.15
# By device, how much of the old ranker's error the new one has too.
EVERYWHERE_BETTER = {"mobile": 0.55, "desktop": 0.55, "tablet": 0.55}
WORSE_ON_TABLETS = {"mobile": 0.4, "desktop": 0.55, "tablet": 1.6}
HARDLY_BETTER = {"mobile": 0.85, "desktop": 0.85, "tablet": 0.85}


class Audience(NamedTuple):
    """The users of one taste on one device."""

    name: str
    device: str
    share: float
    rates: Floats  # each candidate's chance of a click, if it is looked at
    context: Context  # what the models make of the candidates
    scored: dict[str, Any]  # the same, as a request gives it

    def ranked_by(self, target: str) -> list[str]:
        """The page that this ranker would serve."""
        scores = self.context.scores[SPEC["targets"][target]["scores"]]
        return [ITEMS[at] for at in np.argsort(-scores)[:SLOTS]]

    def chances(self, page: list[str]) -> Floats:
        """Each slot's true chance of a click."""
        chances: Floats = ATTENTION * self.rates[[_NUMBERS[item] for item in page]]
        return chances


class Visit(NamedTuple):
    user: str
    audience: Audience
    luck: Floats  # for each slot, a uniform number that decides the click and the purchase

    def clicks(self, page: list[str]) -> list[int]:
        """The positions, from 1."""
        return self._hits(page, 1.0)

    def purchases(self, page: list[str]) -> list[int]:
        """Some of the positions that were clicked."""
        return self._hits(page, PURCHASES_PER_CLICK)

    def _hits(self, page: list[str], share: float) -> list[int]:
        is_hit = self.luck < share * self.audience.chances(page)
        return [int(at) + 1 for at in np.flatnonzero(is_hit)]


ITEMS = [f"item-{number:02}" for number in range(CANDIDATES)]
_NUMBERS = {item: number for number, item in enumerate(ITEMS)}


class World:
    def __init__(self, seed: int, error_kept: Mapping[str, float] = EVERYWHERE_BETTER) -> None:
        self.random = np.random.default_rng(seed)
        self.audiences = [
            self._audience(taste, device, error_kept[device])
            for taste, device in product(TASTES, DEVICES)
        ]
        self._shares = np.array([audience.share for audience in self.audiences])
        self._audience_of = self.random.choice(len(self.audiences), USERS, p=self._shares)
        activity = self.random.lognormal(0, 1, USERS)  # some users come back often
        # Scaled within each audience, so that its share of the visits is exactly as stated.
        self._visit_shares = (
            activity * (self._shares / np.bincount(self._audience_of, activity))[self._audience_of]
        )

    def visits(self, count: int) -> list[Visit]:
        users = self.random.choice(USERS, count, p=self._visit_shares)
        return [
            Visit(f"user-{user}", self.audiences[self._audience_of[user]], luck)
            for user, luck in zip(users, self.random.random((count, SLOTS)), strict=True)
        ]

    def clicks_per_page(self, target: str) -> tuple[float, float]:
        """The mean and the variance if that ranker served every page. It uses nothing of the
        service, so it is the truth to hold the estimates against."""
        chances = np.array([each.chances(each.ranked_by(target)) for each in self.audiences])
        means, variances = chances.sum(axis=1), (chances * (1 - chances)).sum(axis=1)
        mean = float(self._shares @ means)
        return mean, float(self._shares @ (variances + (means - mean) ** 2))

    def _audience(self, taste: str, device: str, error_kept: float) -> Audience:
        rates = self.random.permutation(0.25 * 0.95 ** np.arange(CANDIDATES))
        error = self.random.normal(0, OLD_NOISE, CANDIDATES)
        estimates = rates * self.random.lognormal(0, ESTIMATE_NOISE, CANDIDATES)
        new_error = error_kept * error + self.random.normal(0, NEW_NOISE, CANDIDATES)
        scores = {"v1": rates * np.exp(error), "v2": rates * np.exp(new_error)}
        share = DEVICES[device] / len(TASTES)
        context = Context(ITEMS, estimates, scores, share)
        lists = {name: values.tolist() for name, values in scores.items()}
        scored = {"actions": ITEMS, "estimates": estimates.tolist(), "scores": lists}
        return Audience(f"{taste}-{device}", device, share, rates, context, scored)
