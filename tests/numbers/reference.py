"""The methods of docs/intervals.md in plain Python, one decision at a time. Imports none of ours.

A decision is a list of slots, and a slot is a log's row as a dict. A row may also hold what the
reference is to take as given: `theta`, `weight_<name>`, `count` and `user`.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from math import hypot, log, sqrt
from operator import mul, sub

from scipy.optimize import brentq
from scipy.special import gammaincinv, ndtr, ndtri, stdtrit


def mean(values, weights):
    return sum(map(mul, values, weights)) / sum(weights)


def shares(values, weights):
    """Each value's part in the error of the mean."""
    centre, total = mean(values, weights), sum(weights)
    return [a * (x - centre) / total for x, a in zip(values, weights, strict=True)]


def stderr(parts):
    return hypot(*parts) * sqrt(len(parts) / (len(parts) - 1))


def gamma_quantile(centre, deviation, at):
    return centre and gammaincinv((centre / deviation) ** 2, at) * deviation**2 / centre


def gamma_margins(values, weights, ceiling, level, inflation):
    """Below and above the mean of values of one sign."""
    centre, tail, share = mean(values, weights), (1 - level) / 2, max(weights) / sum(weights)
    spread, rise, fall = (
        stderr(shares(values, weights)) * inflation,
        ceiling * share,
        centre * share,
    )
    low = min(gamma_quantile(centre - fall, hypot(spread, fall), tail), centre * tail**share)
    return centre - low, gamma_quantile(centre + rise, hypot(spread, rise), 1 - tail) - centre


def mover(first, second, rho):
    return sqrt(max(first**2 + second**2 - 2 * rho * first * second, 0))


def correlation(first, second):
    products = sum(map(mul, first, second))
    return products and products / hypot(*first) / hypot(*second)


def anytime_level(decisions, horizon, alpha):
    s = decisions / horizon * (-2 * log(alpha) + log(1 - 2 * log(alpha)))
    return 1 - 2 * ndtr(-sqrt((s + 1) / s * log((s + 1) / alpha**2)))


def minus(first, second):
    return list(map(sub, first, second))


@dataclass
class Reference:
    decisions: list
    rewards: tuple = (0, 1)
    outcome: str = "reward"

    def __post_init__(self):
        self.counts = [page[0].get("count", 1) for page in self.decisions]
        self.slots = [slot for page in self.decisions for slot in page]
        self.users = [page[0].get("user") or at for at, page in enumerate(self.decisions)]
        self.has_repeats = len(set(self.users)) < len(self.users)
        for name in (
            "weights",
            "offsets",
            "terms",
            "errors",
            "value",
            "difference",
            "unseen",
            "gaps",
        ):
            setattr(self, name, cache(getattr(self, name)))

    def weight(self, slot, name):
        if name is None:  # logging itself
            return 1
        return slot.get(f"weight_{name}", slot[f"target_{name}"] / slot["propensity"])

    def summed(self, term):
        return [sum(map(term, page)) for page in self.decisions]

    def averaged(self, term):
        """Over each decision's slots, by how much they are looked at."""
        return [mean(map(term, page), [s.get("theta", 1) for s in page]) for page in self.decisions]

    def weights(self, name):
        return self.averaged(lambda slot: self.weight(slot, name))

    def offsets(self, name, estimator):
        def offset(s):
            return s.get("theta", 1) * (s[f"direct_{name}"] - self.weight(s, name) * s["estimate"])

        return self.summed(offset if estimator == "dr" else lambda _: 0)

    def terms(self, name, estimator="ipw"):
        """The values, and the weights, whose mean is the estimate."""
        ipw = self.summed(lambda slot: self.weight(slot, name) * slot[self.outcome])
        if estimator == "snipw":
            rewards = [w and x / w for x, w in zip(ipw, self.weights(name), strict=True)]
            return rewards, [a * w for a, w in zip(self.counts, self.weights(name), strict=True)]
        return list(map(sum, zip(ipw, self.offsets(name, estimator), strict=True))), self.counts

    def by_user(self, parts):
        sums = defaultdict(float)
        for user, part in zip(self.users, parts, strict=True):
            sums[user] += part
        return sums

    def errors(self, name, estimator):
        return list(self.by_user(shares(*self.terms(name, estimator))).values())

    def normal_margin(self, parts, level):
        if not self.has_repeats:
            return ndtri((1 + level) / 2) * stderr(parts)
        effective = (sum(self.counts) / hypot(*self.by_user(self.counts).values())) ** 2
        spread = max(stderr(parts), stderr(list(self.by_user(parts).values())))
        return stdtrit(effective - 1, (1 + level) / 2) * spread

    def missed_user(self, parts):
        """How far one more user might raise the mean: a heavy one as seen, or an unusual one."""
        errors, counts = self.by_user(parts), self.by_user(self.counts)
        total, by_chance = sum(self.counts), stderr(parts) ** 2
        sizes = {u: n / total for u, n in counts.items() if isinstance(u, str)}
        seen = sum(max(errors[user], 0) ** 3 for user in sizes) / hypot(*errors.values()) ** 2
        between = sum(errors[user] ** 2 / sizes[user] - by_chance for user in sizes)
        return max(seen, 2 * sqrt(max(between, 0)) * hypot(*sizes.values()) ** 2)

    def margins(self, values, weights, missed, level):
        """Below and above the mean. `missed` are terms that the log might have had."""
        parts = shares(values, weights)
        inflation = self.normal_margin(parts, level) / ndtri((1 + level) / 2) / stderr(parts)
        sides = []
        for sign in (1, -1):
            ceiling = max(sign * term for term in missed)
            if self.has_repeats:
                step = self.missed_user([sign * part for part in parts])
                ceiling = max(ceiling, step * sum(weights) / max(weights))
            side = [abs(value) if sign * value > 0 else 0 for value in values]
            sides += [
                gamma_margins(side, weights, ceiling, level, inflation),
                shares(side, weights),
            ]
        (gains_down, gains_up), gains, (losses_down, losses_up), losses = sides
        rho = correlation(gains, losses)
        return mover(gains_down, losses_up, rho), mover(gains_up, losses_down, rho)

    def uncovered(self, name):
        return mean(self.averaged(lambda slot: slot.get(f"uncovered_{name}", 0)), self.counts)

    def unseen(self, name, estimator):
        slots = mean(self.summed(lambda slot: slot.get(f"uncovered_{name}", 0)), self.counts)
        low, high = (slots * reward for reward in self.rewards)
        if estimator == "dr":
            return low - high, high - low
        credited = self.uncovered(name) * mean(*self.terms(name, "snipw")) * (estimator == "snipw")
        return low - credited, high - credited

    @property
    def possible(self):
        return [reward * max(map(len, self.decisions)) for reward in self.rewards]

    def value(self, name, estimator="ipw", level=0.95):
        heaviest = max(self.weight(slot, name) for slot in self.slots)
        if estimator != "snipw":
            heaviest = max(heaviest, 1)
        missed = [*(heaviest * reward for reward in self.rewards), *self.terms(name)[0]]
        if estimator == "snipw":
            missed = [term / max(self.weights(name)) for term in missed]
        missed = with_offsets(missed, self.offsets(name, estimator))
        terms = self.terms(name, estimator)
        return described(
            mean(*terms),
            self.errors(name, estimator),
            self.margins(*terms, missed, level),
            self.unseen(name, estimator),
            self.possible,
        )

    def gaps(self, name, baseline, estimator):
        """A difference's terms, their weights, and the terms that might have been missed."""
        gaps = [self.weight(slot, name) - self.weight(slot, baseline) for slot in self.slots]
        either = max(map(abs, gaps))
        extremes = max(*gaps, 0) or either, min(*gaps, 0) or -either
        missed = [gap * reward for gap in extremes for reward in self.rewards]
        missed += minus(self.terms(name)[0], self.terms(baseline)[0])
        offsets = minus(self.offsets(name, estimator), self.offsets(baseline, estimator))
        terms = minus(self.terms(name, estimator)[0], self.terms(baseline, estimator)[0])
        return terms, self.counts, with_offsets(missed, offsets)

    def gap_margins(self, name, baseline, estimator, level):
        return self.margins(*self.gaps(name, baseline, estimator), level)

    def difference(self, name, baseline, estimator="ipw", level=0.95):
        def normal(estimator):
            parts = (shares(*self.terms(each, estimator)) for each in (name, baseline))
            return self.normal_margin(minus(*parts), level)

        if estimator == "snipw":
            weight = min(mean(self.weights(each), self.counts) for each in (name, baseline))
            margins = [
                normal("snipw") + max(margin - normal("ipw"), 0) / weight
                for margin in self.gap_margins(name, baseline, "ipw", level)
            ]
        else:
            margins = self.gap_margins(name, baseline, estimator, level)
        return described(
            mean(*self.terms(name, estimator)) - mean(*self.terms(baseline, estimator)),
            minus(self.errors(name, estimator), self.errors(baseline, estimator)),
            margins,
            minus(self.unseen(name, estimator), self.unseen(baseline, estimator)[::-1]),
            minus(self.possible, self.possible[::-1]),
        )

    def lift(self, name, baseline, estimator="ipw", level=0.95):
        """By search for the R at which the interval of difference − R × |baseline| ends at 0."""
        gap = self.difference(name, baseline, estimator, level)
        base = self.value(baseline, estimator, level)
        if min(end / base["estimate"] for end in base["interval"]) <= 0.1:
            return None
        size, (least, most) = abs(base["estimate"]), sorted(map(abs, base["interval"]))
        theirs = self.errors(baseline, estimator)
        rho = correlation(minus(self.errors(name, estimator), theirs), theirs)
        rho *= size / base["estimate"]

        def end(ratio, side):
            own = abs(gap["interval"][side > 0] - gap["estimate"])
            other = ratio * (size - least if ratio * side > 0 else most - size)
            return gap["estimate"] - ratio * size + side * mover(own, other, rho)

        lift = gap["estimate"] / size
        low, high = (brentq(end, lift, side * 1e9, args=(side,)) for side in (-1, 1))
        return {"estimate": lift, "interval": [low if self.rewards[0] else max(low, -1), high]}

    def diagnostics(self, name):
        weights = self.terms(name, "snipw")[1]
        return {
            "ess": (sum(weights) / hypot(*weights)) ** 2,
            "mean_weight": sum(weights) / sum(self.counts),
            "max_weight": max(self.weight(slot, name) for slot in self.slots),
            "rewarded_rows": sum(self.weight(s, name) * s[self.outcome] != 0 for s in self.slots),
        }


def with_offsets(missed, offsets):
    return min(0, *missed) + min(0, *offsets), max(0, *missed) + max(0, *offsets)


def described(estimate, errors, margins, unseen, possible):
    low, high = estimate - margins[0] + unseen[0], estimate + margins[1] + unseen[1]
    interval = [max(low, possible[0]), min(high, possible[1])]
    return {"estimate": estimate, "stderr": stderr(errors), "interval": interval}
