"""Whether logging for as long as `/plan` says finds the lift as often as it promises."""

from typing import Any, NamedTuple

import numpy as np

from app.reproduce import world
from app.reproduce.results import Finding, Panel, Series, StudyResult
from app.reproduce.simulation import Simulator
from app.reproduce.world import Run
from propensity.evaluation.answers import Looks
from propensity.model.context import Floats
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.planning.options import PlanRequest
from propensity.planning.plan import plan

LOOKS = 5
_RANKERS = {name: {"kind": "ranking", "scores": name} for name in ("old", "new")}


class Case(NamedTuple):
    """The plan sees `estimates` and is told the lift. Clicks follow `rates`."""

    spec: dict[str, Any]
    estimates: Floats
    rates: Floats
    old: Floats
    new: Floats

    def planned(self, looks: Looks, grid: int) -> tuple[Simulator, int]:
        spec = Spec.model_validate(self.spec | {"baseline": "old"})
        context = world.context(self.estimates, old=self.old, new=self.new)
        truth = world.population(spec, [context], [self.rates])
        lift = truth.gap("new").dot(self.rates) / truth.targets["old"].dot(self.rates)
        scores = {"old": self.old.tolist(), "new": self.new.tolist()}
        body = {"actions": context.actions, "estimates": self.estimates.tolist(), "scores": scores}
        request = {name: value for name, value in self.spec.items() if name != "design"} | {
            "baseline": "old",
            "contexts": {"*": body},
            "designs": [self.spec["design"]],
            "min_lift": float(lift),
            "looks": looks,
        }
        (forecast,) = plan(PlanRequest.model_validate(request), None, Limits()).designs
        assert forecast.decisions_needed is not None
        return Simulator(spec, context, self.rates, grid), forecast.decisions_needed


def cases() -> dict[str, Case]:
    """The new policy is better because the old one leaves out some of the best actions."""
    rates = world.geometric_rates(200, 0.98)
    blind = np.where(np.isin(np.arange(200), [1, 4, 7]), 0, rates)
    top = {"targets": {name: world.top(30, name) for name in ("old", "new")}}
    pages = {"targets": _RANKERS, "slate": {"size": 10}}
    contrast, flat = {"design": {"kind": "contrast"}}, np.full(200, 0.05)
    surprise = np.where(blind == 0, 0.1, flat)
    known = (rates, rates, blind, rates)
    return {
        "top 30, contrast": Case(top | contrast, *known),
        "top 30, on_policy": Case(top | {"design": {"kind": "on_policy"}}, *known),
        "top 30, contrast, a lift that the estimates miss": Case(
            top | contrast, flat, surprise, blind, rates
        ),
        "top 30, contrast, ramp 0.1": Case(top | contrast | {"ramp": 0.1}, *known),
        "ten slots, contrast": Case(pages | contrast, *known),
        "ten slots, contrast at 0.98": Case(
            pages | {"design": {"kind": "contrast", "min_value_ratio": 0.98}}, *known
        ),
    }


def found_by_look(
    case: Case, looks: Looks, logs: int, rng: np.random.Generator, count: int = LOOKS
) -> tuple[int, Floats]:
    """The planned decisions, and for each log and look whether the verdict was `better`."""
    simulator, decisions = case.planned(looks, grid=min(20 * logs, 20_000))
    count = count if looks == "many" else 1
    ends = [decisions * look // count for look in range(1, count + 1)]
    runs = (simulator.differences(rng, "new", ends, looks) for _ in range(logs))
    return decisions, np.array([[gap.verdict == "better" for gap in run] for run in runs], float)


def outcome(name: str, case: Case, logs: int, rng: np.random.Generator) -> tuple[Finding, Floats]:
    """With the share of logs that have named the winner by each of many looks."""
    decisions, found = found_by_look(case, "one", logs, rng)
    ours = f"one look: {found.mean():.0%} in {decisions:,} decisions; "
    decisions, found = found_by_look(case, "many", logs, rng)
    so_far = np.maximum.accumulate(found, axis=1).mean(axis=0)
    ours += f"many: {found[:, -1].mean():.0%} in {decisions:,}, and {so_far[-1]:.0%} at some look"
    return Finding(name, ours), so_far


def planned_power(run: Run) -> StudyResult:
    findings, series, logs = [], [], 2 if run.quick else 400
    for colour, (name, case) in enumerate(cases().items()):
        finding, so_far = outcome(name, case, logs, run.rng.spawn(1)[0])
        findings.append(finding)
        series.append(Series(name, np.arange(1, LOOKS + 1) / LOOKS, so_far, "dots", colour))
    labels = "share of the planned decisions", "logs that have named the winner"
    panel = Panel(f"{LOOKS} looks", *labels, series, {"promised": 0.8})
    return StudyResult("Logging for the planned time", findings, [[panel]])
