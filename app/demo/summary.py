"""The demo's result, for a terminal."""

from collections.abc import Iterator

from app.demo.traffic import Served
from app.demo.world import CANDIDATES, SLOTS, World
from propensity.evaluation.answers import Evaluation
from propensity.model.errors import Unavailable
from propensity.report.comparisons import Assessment
from propensity.report.headline import headline
from propensity.report.numbers import roughly


def lines(world: World, evaluation: Evaluation, served: Served) -> Iterator[tuple[str, str]]:
    """Each with its style."""
    size = f"{evaluation.decisions:,} pages of {SLOTS} items"
    yield f"Simulated: {size}, from {CANDIDATES} candidates that two rankers scored.", ""
    yield "", ""
    yield headline(evaluation), "bold"
    yield "", ""
    for label, figure in _figures(world, evaluation, served).items():
        yield f"  {label:<19}{figure}", ""
    yield "", ""
    yield "The simulated users click just as the position weights assume.", "dim"
    yield "About one interval in twenty misses the true lift.", "dim"
    if served.lost_clicks:
        late = f"{served.lost_clicks:,} clicks came too late to count, as this machine is busy."
        yield late, "yellow"


def _figures(world: World, evaluation: Evaluation, served: Served) -> dict[str, str]:
    leader, pages = Assessment(evaluation, "ipw").leader, evaluation.decisions
    if not (leader and leader.lift and leader.difference.stderr):
        raise Unavailable("demo_failed", f"The log gave no lift: {headline(evaluation)}.")
    estimate, interval = leader.lift.texts(signed=True)
    (old, old_variance), (new, new_variance) = map(world.clicks_per_page, ("old", "new"))
    # With half of n pages in each arm, the difference has a variance of 2·(v_old + v_new) / n.
    ab_pages = 2 * (old_variance + new_variance) / leader.difference.stderr**2
    ours, ab, best = served.value_ratio * old, (old + new) / 2, max(old, new)
    return {
        "True lift": f"{new / old - 1:+.1%} (from {old:.3f} to {new:.3f} clicks a page)",
        "Our estimate": f"{estimate} (95% interval: {interval})",
        "An A/B test needs": f"{ab_pages / pages:.1f} times the traffic to be as precise: "
        f"{roughly(ab_pages)} pages",
        "Logging earned": f"{ours / old:.1%} of old's clicks; the A/B test earns {ab / old:.1%}",
        "Reward given up": f"{roughly(pages * (best - ours))} clicks against the better ranker; "
        f"the A/B test {roughly(ab_pages * (best - ab))}",
    }
