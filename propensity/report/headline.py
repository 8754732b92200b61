"""What a result says first, wherever it is shown. Light enough for any process to import."""

from datetime import date
from typing import NamedTuple

from propensity.evaluation.answers import Evaluation, Needed
from propensity.report.comparisons import ESTIMATORS, Assessment, Estimator, Versus
from propensity.report.numbers import Figure, number, percent, plural, roughly, short_date

__all__ = ["Estimator", "headline"]

NAMES_SHOWN = 3
UNITS_COUNTED_EXACTLY = 4096  # as `Evaluation.units` states


class Point(NamedTuple):
    """A question that the reader has next, with a short answer and the reason."""

    question: str
    answer: str
    reason: str
    is_caution: bool = False


def headline(evaluation: Evaluation, estimator: Estimator = "ipw") -> str:
    """One sentence, such as "new is better than old: +6.3% clicks (+1.9% to +10.8%)"."""
    found = Assessment(evaluation, estimator)
    if not evaluation.rows:
        return "There are no decisions to evaluate"
    if not evaluation.targets:
        return "There is no target to evaluate"
    if (leader := found.leader) is None:
        return _without_comparison(found)
    name, baseline, change = leader.name, found.baseline, _change(found, leader)
    alike = sum(each.standing == leader.standing for each in found.ranked)
    match leader.standing:
        case "better":
            rest = f", the most of {alike} better targets" if alike > 1 else ""
            return f"{name} is better than {baseline}: {change}{rest}"
        case "worse" if alike > 1:
            return f"All {alike} targets are worse than {baseline}; {name} comes nearest: {change}"
        case "worse":
            return f"{name} is worse than {baseline}: {change}"
        case "void":
            return f"No verdict on {name} against {baseline}: a warning voids the comparison"
    if evaluation.looks == "one":
        return f"{name} is not clearly different from {baseline}: {change}"
    if needed := leader.difference.needed:
        return f"Too early to say: about {_more(found, needed)}"
    return f"Too early to say: {name} is at {change} against {baseline}"


def label(found: Assessment) -> str:
    """The headline in a word or two."""
    if found.leader is None:
        return "No comparison" if found.evaluation.rows else "No data"
    undecided = "Too early" if found.evaluation.looks == "many" else "Undecided"
    words = {"better": "Better", "worse": "Worse", "void": "No verdict", "undecided": undecided}
    return words[found.leader.standing]


def basis(found: Assessment) -> list[str]:
    """What the result rests on, as a few short phrases."""
    evaluation, days = found.evaluation, list(found.evaluation.cumulative)
    phrases = [f"Only {found.only_segment}"] if found.only_segment else []
    phrases.append(plural(evaluation.decisions, found.decision_name))
    if evaluation.units is not None:
        unit = evaluation.columns.get("unit", "unit")
        noun = "user" if "user" in unit.lower() else f"{unit} value"
        about = "about " if evaluation.units > UNITS_COUNTED_EXACTLY else ""
        phrases.append(about + plural(evaluation.units, noun))
    if evaluation.skipped:
        phrases.append(f"{plural(evaluation.skipped, 'row')} skipped")
    if days:
        first, last = (date.fromisoformat(days[at]) for at in (0, -1))
        year = "" if first.year == last.year else f" {first.year}"
        start = "" if first == last else f"{short_date(first)}{year} to "
        phrases.append(f"{start}{short_date(last)} {last.year}")
    return [*phrases, f"{ESTIMATORS[found.estimator]}, {percent(evaluation.level, 10)} confidence"]


def points(found: Assessment) -> list[Point]:
    """Whether it is safe to stop, what logging earned, and any reason not to ship a winner."""
    if not found.evaluation.rows:
        return []
    leader = found.leader
    about_leader = [_caution(found, leader), _stopping(found, leader)] if leader else []
    return [point for point in (*about_leader, _earnings(found)) if point]


def missing_lift(found: Assessment) -> str | None:
    """Why the headline gives a difference, where it does."""
    if found.leader is None or found.leader.lift or found.leader.standing == "void":
        return None
    return f"There is no lift in per cent: by this log, {found.baseline} may earn next to nothing."


def _without_comparison(found: Assessment) -> str:
    targets = found.evaluation.targets
    values = {name: value for name in targets if (value := found.value(targets[name]))}
    if not values:
        return f"The log gives no {ESTIMATORS[found.estimator]} estimate"
    name = max(values, key=lambda each: values[each].estimate)
    if any(found.voiding(name)):
        return f"The estimate of {name} cannot be trusted: a warning voids it"
    estimate, interval = Figure(values[name].estimate, values[name].interval).texts()
    earns = f"{name} would earn {estimate} {found.reward_name} a {found.decision_name} ({interval})"
    return earns if len(values) == 1 else f"{earns}, the highest of {len(values)} estimates"


def _change(found: Assessment, comparison: Versus) -> str:
    estimate, interval = comparison.change.texts(signed=True)
    per = "" if comparison.lift else f" a {found.decision_name}"
    return f"{estimate} {found.reward_name}{per} ({interval})"


def _more(found: Assessment, needed: Needed) -> str:
    if needed.days is not None:
        return plural(needed.days, "more day")
    return f"{roughly(needed.decisions)} more {found.decision_name}s"


def _stopping(found: Assessment, leader: Versus) -> Point:
    def point(answer: str, reason: str) -> Point:
        return Point("Safe to stop now?", answer, reason)

    is_anytime = found.evaluation.looks == "many"
    if leader.standing == "void":
        return point("No", "Deal with the warning first.")
    if leader.standing == "undecided":
        reason = "Neither a gain nor a loss is ruled out."
        if needed := leader.difference.needed:
            more = f"{roughly(needed.decisions)} more {found.decision_name}s"
            reason = f"If the estimate holds, {more} give an even chance of a verdict."
        return point("Not yet" if is_anytime else "Not if you need a winner", reason)
    if found.only_segment:
        return point("Not on this alone", "A segment picked after looking can win by chance.")
    if not is_anytime:
        reason = "This verdict is for one look, at a log whose length was fixed beforehand."
        return point("If this is your only look", reason)
    reason = "The verdict holds however often you have looked"
    rests_on_weights = found.evaluation.click_model == "exposure"
    reason += ", if the position weights are right." if rests_on_weights else "."
    if open_ := [each.name for each in found.ranked if each.standing in ("undecided", "void")]:
        reason += f" There is none yet on {_listed(open_)}."
    return point("Yes", reason)


def _earnings(found: Assessment) -> Point:
    ratio, mean = found.evaluation.logging_versus_baseline, number(found.evaluation.logging_value)
    each = f"{mean} {found.reward_name} a {found.decision_name}"
    if ratio is None or found.voiding(None):
        return Point("Logging earned", each, "The mean of the logged rewards.")
    low, high = ratio.interval
    estimate, interval = Figure(100 * ratio.estimate, (100 * low, 100 * high), "%").texts()
    reason = f"From {interval} of what {found.baseline} alone would have earned."
    return Point("Logging earned", f"{estimate} of {found.baseline}", reason)


def _caution(found: Assessment, leader: Versus) -> Point | None:
    evaluation = found.evaluation
    metrics = found.worse_in(leader.name, evaluation.metrics)
    segments = found.worse_in(leader.name, evaluation.segments)
    if leader.standing == "worse" or not metrics + segments:
        return None
    changes = []
    for names, parts in ((metrics, evaluation.metrics), (segments, evaluation.segments)):
        if names and (worse := found.comparison(leader.name, parts[names[0]])):
            estimate, interval = worse.change.texts(signed=True)
            where = f"where {evaluation.by} is {names[0]}"
            what = names[0] if parts is evaluation.metrics else f"{found.reward_name} {where}"
            changes.append(f"{estimate} {what} ({interval})")
    answer = f"Worse on {_listed(metrics + segments)}"
    return Point("Before you ship", answer, f"{'; '.join(changes)}.", is_caution=True)


def _listed(names: list[str]) -> str:
    if len(names) > NAMES_SHOWN:
        names = [*names[: NAMES_SHOWN - 1], f"{len(names) - NAMES_SHOWN + 1} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
