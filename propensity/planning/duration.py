"""How many decisions it takes for a verdict to find a lift."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, exp, isfinite, log, sqrt

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from propensity.design.error import MAX_SAMPLES, Error, ErrorModel
from propensity.model.context import Floats
from propensity.stats.intervals import Interval, signed_interval
from propensity.stats.means import Mean, SignedMean
from propensity.stats.verdicts import Rule

_FEWEST = 2  # decisions that have a standard error


@dataclass(frozen=True, slots=True)
class LiftTest:
    """A verdict on one difference, which is to be found with the chance `power`."""

    gap: float  # the difference to find, in units of reward
    power: float
    rule: Rule

    def _level(self, decisions: float) -> float:
        return float(self.rule.verdict_level(np.array([decisions]))[0])

    def for_arms(self, target: Error, baseline: Error, arms: int) -> int | None:
        """In an A/B test with that many equal arms, which is judged by the normal interval."""
        better, worse = sorted((target, baseline), key=lambda arm: -arm.value)
        if better.value <= 0:
            return None
        variance = better.row_variance * self._growth(better, worse) + worse.row_variance
        deviation = sqrt(arms * variance)

        def below(n: float) -> float:
            return -float(ndtri((1 - self._level(n)) / 2)) * deviation / sqrt(n)

        return self._solve(self.gap, deviation, below)

    def for_log(self, model: ErrorModel, gaps: Floats, most: float, unseen: float) -> int | None:
        """From a log, which is judged by the gamma interval. `gaps` is the target minus the
        baseline, `most` the largest reward, and `unseen` what logging never takes might earn.
        """
        whole = model.error(gaps)
        if whole.value < 0:  # a loss is found as a gain would be
            gaps = -gaps
        gains, losses = (model.error(side.clip(min=0)) for side in (gaps, -gaps))
        if gains.value <= 0:
            return None
        growth = self._growth(gains, losses)
        variance = whole.row_variance + (growth - 1) * gains.row_variance
        gained = growth * gains.value
        if not isfinite(gained + variance):  # the gains are forecast to be as good as none
            return None
        reach = Interval(
            -most * model.max_weight((-gaps).clip(min=0)),
            most * model.max_weight(gaps.clip(min=0)),
        )

        def below(n: float) -> float:
            """From the estimate down to the interval's lower end, in a log of n as forecast."""
            terms = SignedMean(
                _mean(n, gained - losses.value, variance),
                _mean(n, gained, growth * gains.row_variance),
                _mean(n, losses.value, losses.row_variance),
            )
            return (
                gained - losses.value - float(signed_interval(terms, reach, self._level(n)).low[0])
            )

        return self._solve(self.gap - unseen - abs(whole.bias), sqrt(variance), below)

    def _growth(self, larger: Error, smaller: Error) -> float:
        """By what factor the larger side must exceed its forecast for the gap to exist. Its
        variance grows alike, which counts where two policies differ in few actions.
        """
        return max((smaller.value + self.gap) / larger.value, 1.0)

    def _solve(self, room: float, deviation: float, below: Callable[[float], float]) -> int | None:
        """The fewest decisions after which the interval's lower end is above 0 often enough."""
        bad_luck = float(ndtri(self.power)) * deviation

        def slack(log_decisions: float) -> float:
            n = exp(log_decisions)
            return room - below(n) - bad_luck / sqrt(n)

        if not slack(log(MAX_SAMPLES)) > 0:
            return None
        if slack(log(_FEWEST)) >= 0:
            return _FEWEST
        return ceil(exp(brentq(slack, log(_FEWEST), log(MAX_SAMPLES), xtol=1e-9)))


def _mean(n: float, value: float, variance: float) -> Mean:
    """The sums of one group of n equal decisions."""
    return Mean(*np.array([[n, value, n, 1, sqrt(n), value, sqrt(variance) * sqrt(n - 1)]]).T)
